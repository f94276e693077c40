"""What draws the figures of `pbkn.calibration`: the panels of the plots, and the report."""
