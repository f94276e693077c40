"""Tune a filterpy filter: pbkn learns Q and R from logs, and the filter takes them."""

import numpy as np
from filterpy.kalman import KalmanFilter

import pbkn

kf = KalmanFilter(dim_x=2, dim_z=1)
kf.F, kf.H = np.array([[1.0, 1], [0, 1]]), np.array([[1.0, 0]])

names = {"states": ["x", "v"], "observations": ["x"]}
ss = pbkn.StateSpace.from_numpy(kf.F, kf.H, **names, Q=kf.Q, R=kf.R)
logs = pbkn.simulate(ss, trajectories=30, steps=100, Q=[0, 0.01], R=4.0)  # yours go here

table = pbkn.compare(ss, logs, {"by hand": "ekf", "tuned": "ekf_tuned"})
print(table[["rmse", "nll", "coverage"]].to_dataframe(), table.attrs["summary"], sep="\n")

noise = pbkn.fit(ss, logs, method="ekf_tuned").noise
kf.Q, kf.R = noise["Q"].values, noise["R"].values
print(f"Q =\n{kf.Q.round(4)}\nR = {kf.R.round(2)}")
