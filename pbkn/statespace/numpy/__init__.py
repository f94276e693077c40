"""Models that are written in NumPy, for one state, as torch functions."""
