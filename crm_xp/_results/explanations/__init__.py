"""Why cells are flagged: their causes, a sentence for each, and the table that users get."""
