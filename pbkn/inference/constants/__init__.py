"""Fits the few constants of a Kalman filter: over whole tracks, by Gauss-Newton steps."""
