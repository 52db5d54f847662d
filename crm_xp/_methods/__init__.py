"""The statistical methods, one in each package, and the pipeline that they share."""
