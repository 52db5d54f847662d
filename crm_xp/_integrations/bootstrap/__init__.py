"""Standard errors and the stability of flags, by resampling rows."""
