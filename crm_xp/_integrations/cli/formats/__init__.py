"""One module for each kind of file, which reads it and writes it back with a few changes."""
