"""A rover's messages, and filters for them."""

import numpy as np

import pbkn
from tests.data.logs.writers import EAST, LATITUDE, LONGITUDE, NORTH, START, stamp

FIX, ODOMETRY = "sensor_msgs/msg/NavSatFix", "nav_msgs/msg/Odometry"
COLUMNS = {"obs_x": "/fix:east", "obs_y": "/fix:north"}
COLUMNS |= {"u_speed": "/odom:vx", "u_turn_rate": "/odom:gz"}


def messages(seconds, start=START, outage=(0, 0)):
    """Round a circle of 10 m at 1 m/s, with fixes at about 2 Hz and wheels at 20 Hz."""
    rng, found = np.random.default_rng(0), []
    for t in np.arange(0, seconds, 0.05):
        speed, turn = rng.normal([1, 0.1], 0.01)
        twist = {"twist.twist.linear.x": speed, "twist.twist.angular.z": turn}
        found.append(("/odom", ODOMETRY, start + t, stamp(start + t) | twist))
    for t in np.arange(0.013, seconds, 0.47):
        east, north = 10 * np.array([np.sin(t / 10), 1 - np.cos(t / 10)]) + rng.normal(0, 0.2, 2)
        fix = {"latitude": LATITUDE + north / NORTH, "longitude": LONGITUDE + east / EAST}
        fix |= {"altitude": 200.0, "status.status": 0}
        if not outage[0] < t < outage[1]:
            found.append(("/fix", FIX, start + t, stamp(start + t) | fix))
    return sorted(found, key=lambda each: each[2])


def fitted(bag):
    ss = pbkn.models.odometry(dt=0.1)
    data = pbkn.read_table(bag, ss, columns=COLUMNS)
    stated = {"x": 0.2, "y": 0.2}
    filt = pbkn.fit(ss, data, method="ekf_tuned", accuracy=stated, progress=False)
    return filt._with(columns=COLUMNS)
