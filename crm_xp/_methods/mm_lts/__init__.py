"""Regressions that weigh whole rows: MM and LTS, and the search that they share."""
