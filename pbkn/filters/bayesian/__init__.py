"""`bkn`: the layers that it puts on `ekf_robust`, which have weights of their own."""
