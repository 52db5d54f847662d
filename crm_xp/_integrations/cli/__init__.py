"""The command line. Only `main` and what it imports at once work without the extra."""
