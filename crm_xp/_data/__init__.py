"""From the user's table to checked, standardised rows."""
