"""A node and its peer in one process, since discovery is off."""

import importlib
import os
import threading
import time
from collections import defaultdict
from pathlib import Path

import numpy as np
import pytest

from pbkn.cli import main

OUTPUTS = {
    "/odometry/filtered": "nav_msgs/msg/Odometry",
    "/gps/filtered": "sensor_msgs/msg/NavSatFix",
    "/diagnostics": "diagnostic_msgs/msg/DiagnosticArray",
}


def type_of(kind):
    package, _, name = kind.split("/")
    return getattr(importlib.import_module(f"{package}.msg"), name)


class Peer:
    """Starts `pbkn ros`, publishes to it, and keeps what it publishes."""

    def __init__(self, rclpy):
        self.rclpy, self.node = rclpy, rclpy.create_node("peer")
        self.executor = rclpy.executors.SingleThreadedExecutor()
        self.executor.add_node(self.node)
        self.heard, self.publishers, self.codes = defaultdict(list), {}, []
        self.threads = []

    def start(self, *arguments, outputs=OUTPUTS):
        def run():
            with pytest.raises(SystemExit) as ended:
                main(["ros", *map(str, arguments)])
            self.codes.append(ended.value.code or 0)

        self.thread = threading.Thread(target=run, daemon=True)
        self.thread.start()
        self.threads.append(self.thread)
        for topic, kind in outputs.items():
            self.node.create_subscription(type_of(kind), topic, self.heard[topic].append, 5000)
        self.wait(lambda: self.codes or self.heard["/diagnostics"])

    def wait(self, condition):
        deadline = time.monotonic() + 60
        while not condition():
            assert time.monotonic() < deadline
            self.executor.spin_once(0.01)

    def connect(self, kinds, quality=5000):
        for topic in kinds.keys() - self.publishers.keys():
            publisher = self.node.create_publisher(type_of(kinds[topic]), topic, quality)
            self.publishers[topic] = publisher
            self.wait(publisher.get_subscription_count)

    def send(self, messages, quality=5000):
        self.connect({topic: kind for topic, kind, *_ in messages}, quality)
        for topic, kind, _, values in messages:
            message = type_of(kind)()
            for name, value in values.items():
                *path, last = name.split(".")
                target = message
                for part in path:
                    target = getattr(target, part)
                setattr(target, last, value.item() if isinstance(value, np.floating) else value)
            self.publishers[topic].publish(message)

    def reached(self, seconds, topic="/odometry/filtered"):
        """The first estimate from now on that is stamped at that time."""
        heard = self.heard[topic]
        self.wait(lambda: heard and abs(self.time_of(heard[-1]) - seconds) < 1e-6)
        return heard[-1]

    @staticmethod
    def time_of(message):
        return message.header.stamp.sec + message.header.stamp.nanosec / 1e9

    def states(self):
        return {s.name: s.message.partition(":")[0] for s in self.heard["/diagnostics"][-1].status}


@pytest.fixture
def peer(capfd):
    routes = Path("/proc/net/route")
    if not routes.exists() or len(routes.read_text().splitlines()) > 1:
        pytest.skip("ROS runs only in a network namespace without routes: see `make test-ros`")
    if os.environ.get("ROS_AUTOMATIC_DISCOVERY_RANGE") != "OFF":
        pytest.skip("ROS runs only with discovery off: see `make test-ros`")
    rclpy = importlib.import_module("rclpy")
    importlib.import_module("rclpy.executors")
    rclpy.init()
    yield (own := Peer(rclpy))
    was_running = own.thread.is_alive()
    rclpy.shutdown()
    for thread in own.threads:
        thread.join(10)
    assert "Traceback" not in capfd.readouterr().err
    assert own.codes == [0 if was_running else 1] * len(own.threads)
