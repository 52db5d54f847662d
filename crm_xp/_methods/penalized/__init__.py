"""The cellwise lasso, elastic net and ridge, for any shape of X."""
