"""The regression problem in standardised units, which every fit starts from."""
