"""The cell model: the odds that each cell of a table is bad, with no response."""
