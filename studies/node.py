"""The ROS 2 node's share of a core with a 200 Hz IMU, and its memory over an hour of messages.

Run it as `make test-ros` runs the tests, in a network namespace of its own:

    unshare -rn sh -c 'ip link set lo up &&
        ROS_AUTOMATIC_DISCOVERY_RANGE=OFF .venv-ros/bin/python studies/node.py inertial 20'

The first 20 s come in real time, and give the share of a core. The rest comes as fast as the node
takes it, with the IMU at 50 Hz. Further arguments go to `pbkn ros`. The publisher shares the
process, so only the node's own thread is timed.
"""

import sys
import tempfile
import threading
import time
from pathlib import Path

import numpy as np
import pandas as pd
import rclpy
from nav_msgs.msg import Odometry
from rclpy.executors import SingleThreadedExecutor
from sensor_msgs.msg import Imu, NavSatFix

import pbkn
from pbkn import sensors
from pbkn.cli import main

RATE, REAL_TIME, START = 200, 20, 1_700_000_000
EVERY = {"/imu": 1, "/odom": 10, "/fix": 40}  # ticks
KINDS = {"/imu": Imu, "/odom": Odometry, "/fix": NavSatFix}


def drive(seconds: float) -> pd.DataFrame:
    """Slaloms round a circle, as each sensor reads them."""
    rng, t = np.random.default_rng(0), np.arange(0, seconds, 1 / RATE)
    speed, turn = 3 + np.sin(t / 3), 0.05 + 0.3 * np.sin(t / 2)
    path = np.cumsum(speed * np.exp(1j * np.cumsum(turn) / RATE)) / RATE
    exact = {"ax": np.cos(t / 3) / 3, "ay": speed * turn, "az": 9.81 + 0 * t, "gx": 0, "gy": 0}
    exact |= {"gz": turn, "vx": speed, "east": path.real, "north": path.imag, "up": 0}
    noise = {"a": 0.05, "g": 0.005, "v": 0.03}
    read = {k: v + rng.normal(0, noise.get(k[0], 1.0), len(t)) for k, v in exact.items()}
    return pd.DataFrame({"time": START + t} | read)


def fitted(motion: str) -> pbkn.Filter:
    rig = {"imu": sensors.imu(source="/imu"), "gps": sensors.gps(source="/fix")}
    ss = pbkn.rig(motion, rig | {"wheels": sensors.wheels(source="/odom")})
    log = {topic: drive(40)[::every] for topic, every in EVERY.items()}
    return pbkn.fit(ss, pbkn.read_table(log, ss), steps=5, progress=False)


def message(topic: str, tick: int, row):
    found = KINDS[topic]()
    found.header.stamp.sec = START + tick // RATE
    found.header.stamp.nanosec = tick % RATE * 5_000_000
    if topic == "/imu":
        force, rate = found.linear_acceleration, found.angular_velocity
        force.x, force.y, force.z, rate.x, rate.y, rate.z = row[1:7]
    elif topic == "/odom":
        found.twist.twist.linear.x = row.vx
    else:
        found.latitude, found.longitude = 45 + row.north / 111_132, 7 + row.east / 78_847
        found.altitude, found.status.status = row.up, 0
    return found


def megabytes() -> float:
    return int(Path("/proc/self/statm").read_text().split()[1]) * 4096 / 2**20


def study(motion: str, seconds: int, path: str) -> None:
    fitted(motion).save(path)
    rclpy.init()
    peer, executor, heard = rclpy.create_node("peer"), SingleThreadedExecutor(), [0]
    executor.add_node(peer)

    def listen(estimate: Odometry) -> None:
        heard[0] = estimate.header.stamp.sec - START

    peer.create_subscription(Odometry, "odometry/filtered", listen, 1)
    publishers = {topic: peer.create_publisher(kind, topic, 1000) for topic, kind in KINDS.items()}
    (
        node := threading.Thread(target=main, args=(["ros", path, *sys.argv[3:]],), daemon=True)
    ).start()
    while not all(each.get_subscription_count() for each in publishers.values()):
        time.sleep(0.1)
    clock, began = time.pthread_getcpuclockid(node.ident), time.monotonic()
    for tick, row in enumerate(drive(seconds + 1).itertuples(index=False)):
        second, part = divmod(tick, RATE)
        for topic in (topic for topic, every in EVERY.items() if not tick % every):
            if topic != "/imu" or second < REAL_TIME or not tick % 4:
                publishers[topic].publish(message(topic, tick, row))
        if second < REAL_TIME:
            time.sleep(max(began + tick / RATE - time.monotonic(), 0))
        while not part and heard[0] < second - 2:
            executor.spin_once(0.1)
            time.sleep(0.02)
        if not part and second == 5:  # the first rows load the kernel
            used, began = time.clock_gettime(clock), time.monotonic() - 5
        if not part and second == REAL_TIME:
            share = (time.clock_gettime(clock) - used) / (REAL_TIME - 5)
            print(f"{motion}: {share:.0%} of a core in real time", flush=True)
        if not part and second >= REAL_TIME and (second == 60 or not second % 600):
            print(f"after {second} s: {megabytes():.1f} MB", flush=True)
    rclpy.shutdown()
    node.join()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        study(sys.argv[1], int(sys.argv[2]), f"{folder}/filter")
