"""`ekf_tuned` and `ekf_robust`: an extended Kalman filter, and the layers that it can take."""
