"""Formulas: their text, their terms, and the tables that they are read from."""
