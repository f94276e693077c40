"""The default Bayesian KalmanNet. `step` has the equations, and each part of them has a file."""
