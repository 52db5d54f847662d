"""Methods that find single bad cells."""
