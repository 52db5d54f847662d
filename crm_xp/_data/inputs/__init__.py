"""Arrays and data frames in: checked, described and standardised."""
