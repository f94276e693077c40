"""Models that are put together from a motion and a list of sensors."""
