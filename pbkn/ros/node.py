"""The node: subscriptions, publishers and parameters around a `Localizer`."""

import importlib
import math
import time
import traceback
from collections.abc import Iterable, Sequence
from contextlib import suppress
from functools import partial
from itertools import islice
from typing import Any

import numpy as np
import rclpy
from builtin_interfaces.msg import Time
from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus, KeyValue
from nav_msgs.msg import Odometry
from rcl_interfaces.msg import ParameterDescriptor
from rclpy.clock import Clock, ClockType
from rclpy.executors import SingleThreadedExecutor
from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy
from sensor_msgs.msg import NavSatFix

from pbkn.common.errors import PbknError
from pbkn.ros.localizer import Localizer
from pbkn.ros.motion import DeadReckoning, Kinematics, motion_of
from pbkn.ros.readings import Reading
from pbkn.ros.replay import Checkpoint
from pbkn.ros.services import Services
from pbkn.ros.transform import Transform, as_stamp, fill

_QUEUE = 5000  # messages of a topic: 25 s of a fast IMU
_MOST_ROUNDS = 200  # of taking messages, before the filter gets its turn
_TIMEOUT = 0.05  # seconds after which the node sees to its other work, if no message comes
_LEVELS = {
    "sound": DiagnosticStatus.OK,
    "faulty": DiagnosticStatus.ERROR,
    "silent": DiagnosticStatus.STALE,
}


class LocalizationNode(Node):
    def __init__(self, localizer: Localizer, arguments: Sequence[str]) -> None:
        super().__init__("pbkn", cli_args=list(arguments))
        self._period = 1 / self._setting("frequency", 30.0)
        own = self._localizer = localizer
        own.clock.history = self._setting("history_length", own.clock.history)
        map_frame, odom = self._setting("map_frame", "map"), self._setting("odom_frame", "odom")
        self._world = self._setting("world_frame", map_frame if own.is_absolute else odom)
        self._reckoned = DeadReckoning() if own.is_absolute and self._world == odom else None
        Services(self, own, map_frame if self._reckoned else self._world)
        self._base = self._setting("base_link_frame", "base_link")
        self._transform = None
        offset = self._setting("transform_time_offset", 0.0, above=-math.inf)
        if self._setting("publish_tf", True):
            try:
                tf2 = importlib.import_module("tf2_ros")
                self._transform = Transform(tf2, self, self._world, odom, self._base, offset)
            except ImportError:
                self.get_logger().warning("tf2_ros is not installed, so no transform is sent.")
        self._odometry = self.create_publisher(Odometry, "odometry/filtered", 100)
        self._fix = self.create_publisher(NavSatFix, "gps/filtered", 100)
        self._diagnostics = self.create_publisher(DiagnosticArray, "/diagnostics", 10)
        # It wakes the executor, also while simulated time stands still.
        steady = Clock(clock_type=ClockType.STEADY_TIME)
        self.create_timer(_TIMEOUT, lambda: None, clock=steady)
        self._inbox: dict[str, list[Reading]] = {}
        self._waiting = own.streams.topics  # for a publisher
        self._problems = dict.fromkeys(own.streams.topics, "")
        self._latched: set[str] = set()
        self._restarts = 0
        self._heard = self._searched = self._told = self._told_at = -math.inf

    def _setting(self, name: str, default: Any, above: float = 0.0) -> Any:
        about = ParameterDescriptor(read_only=True, dynamic_typing=True)
        value = self.declare_parameter(name, default, about).value
        if isinstance(default, float) and type(value) in (int, float) and above < value < math.inf:
            return float(value)
        if isinstance(default, float) or type(value) is not type(default):
            number = "a positive number" if above == 0 else "a number"
            kind = {float: number, str: "a name", bool: "true or false"}[type(default)]
            raise PbknError(f"The parameter {name} must be {kind}, not {value!r}.")
        return value

    def _now(self) -> float:
        return self.get_clock().now().nanoseconds / 1e9

    def _subscribe(self) -> None:
        """A topic's type is its publisher's, so a subscription waits for one."""
        for topic in self._waiting.copy():
            found = self.get_publishers_info_by_topic(self.resolve_topic_name(topic))
            if not found:
                continue
            self._waiting.remove(topic)
            package, _, name = (kind := found[0].topic_type).split("/")
            try:
                form = getattr(importlib.import_module(f"{package}.msg"), name)
            except (ImportError, AttributeError):
                self._complain(topic, f"its type {kind} is not installed")
                continue
            # Only a best-effort subscription hears every kind of publisher.
            quality = QoSProfile(depth=_QUEUE, reliability=ReliabilityPolicy.BEST_EFFORT)
            # AMCL's pose is latched, and is sent only when the robot moves.
            durabilities = (each.qos_profile.durability for each in found)
            if all(own == DurabilityPolicy.TRANSIENT_LOCAL for own in durabilities):
                self._latched.add(topic)
                quality = QoSProfile(
                    depth=_QUEUE,
                    durability=DurabilityPolicy.TRANSIENT_LOCAL,
                    reliability=found[0].qos_profile.reliability,
                )
            self.create_subscription(form, topic, partial(self._receive, topic, kind), quality)
            self.get_logger().info(f"Reading {self.resolve_topic_name(topic)} ({kind}).")

    def _receive(self, topic: str, kind: str, message: Any) -> None:
        try:
            readings = self._localizer.streams.read(topic, kind, message, self._now())
        except Exception as error:  # a robot is better off without one message than the node
            self._complain(topic, str(error))
        else:
            if topic in self._latched:
                self._latched.remove(topic)
                readings = self._localizer.latch(readings)
            self._inbox.setdefault(topic, []).extend(readings)

    def _complain(self, topic: str, problem: str) -> None:
        if self._problems[topic] != problem:
            self.get_logger().error(f"{topic} cannot be used: {problem}.", throttle_duration_sec=1)
        self._problems[topic] = problem

    def work(self, executor: Any) -> None:
        """Take all messages that wait, so that a backlog is filtered in the order of its stamps."""
        executor.spin_once()
        # While one topic is emptied, another may get a message with an earlier stamp.
        for _ in range(_MOST_ROUNDS):
            if not sum(map(_emptied, list(self.subscriptions))):
                break
        own, clock, wall = self._localizer, self._now(), time.monotonic()
        if queues := list(self._inbox.values()):
            self._inbox, self._heard = {}, wall
            if self._publish(own.take(queues, clock, self._period)):
                # Waking the executor costs more than a filter's step, so a fast sensor's messages
                # are left to gather until the next estimate is nearly due.
                pause = min(self._period - own.fastest, _TIMEOUT) - (time.monotonic() - wall)
                time.sleep(max(pause, 0.0))
        elif wall > self._heard + self._period:
            self._publish(own.idle(clock, self._period))
        if self._waiting and wall > self._searched + _TIMEOUT:
            self._searched = wall
            self._subscribe()
        if wall > self._told + 1:
            self._tell()

    def _publish(self, states: Iterable[Checkpoint]) -> bool:
        own, state = self._localizer, None
        for state in states:
            if own.restarts > self._restarts:
                self._restarts = own.restarts
                self.get_logger().warning("The clock jumped or the estimate was lost: restarted.")
                if self._transform:
                    self._transform.clear()
            motion, stamp = motion_of(own.ss, own.pose, state), as_stamp(state.time)
            if own.is_on_map and self._fix.get_subscription_count():
                self._fix.publish(self._as_fix(stamp, motion))
            motion = self._reckoned(state.time, motion) if self._reckoned else motion
            self._odometry.publish(self._as_odometry(stamp, motion))
            if self._transform:
                self._transform.send(state.time, motion)
            if not 0 <= state.time - self._told_at < 1:  # a replay may outrun the wall's clock
                self._told_at = state.time
                self._tell()
        return state is not None

    def _as_odometry(self, stamp: Time, motion: Kinematics) -> Odometry:
        message = Odometry(child_frame_id=self._base)
        message.header.stamp, message.header.frame_id = stamp, self._world
        fill(message.pose.pose.position, "xyz", motion.position)
        fill(message.pose.pose.orientation, "wxyz", motion.quaternion)
        fill(message.twist.twist.linear, "xyz", motion.twist[:3])
        fill(message.twist.twist.angular, "xyz", motion.twist[3:])
        message.pose.covariance[:] = motion.pose_covariance.ravel()
        message.twist.covariance[:] = motion.twist_covariance.ravel()
        return message

    def _as_fix(self, stamp: Time, motion: Kinematics) -> NavSatFix:
        fix = self._localizer.geodetic(motion.position)
        message = NavSatFix(position_covariance_type=NavSatFix.COVARIANCE_TYPE_KNOWN)
        message.header.stamp, message.header.frame_id = stamp, self._base
        message.latitude, message.longitude, message.altitude = fix.tolist()
        message.status.status = message.status.STATUS_FIX
        message.position_covariance[:] = motion.pose_covariance[:3, :3].ravel()
        return message

    def _tell(self) -> None:
        own = self._localizer
        self._told = time.monotonic()
        message = DiagnosticArray()
        message.header.stamp = self.get_clock().now().to_msg()
        for sensor, health in own.health.items():
            word, detail = health.state(own.clock.estimated(self._now()))
            if word == "silent":
                detail = self._problems[health.topic] or detail
            values: dict[str, float] = {"dropped messages": own.clock.dropped[health.topic]}
            if offset := own.streams.offsets.get(health.topic):
                values["seconds by which its clock is ahead"] = round(offset, 2)
            if not np.isnan(health.probability):
                values["fault probability"] = round(health.probability, 3)
            status = DiagnosticStatus(
                level=_LEVELS[word],
                name=f"{self.get_name()}: {sensor}",
                message=f"{word}: {detail}",
                hardware_id=self.resolve_topic_name(health.topic),
                values=[KeyValue(key=key, value=str(value)) for key, value in values.items()],
            )
            message.status.append(status)
        self._diagnostics.publish(message)


def _emptied(subscription: Any) -> int:
    """The executor hands out one message of each topic in turn, however far behind one is."""
    with subscription.handle:
        take = partial(subscription.handle.take_message, subscription.msg_type, False)
        messages = [message for message, _ in islice(iter(take, None), _QUEUE)]
    for message in messages:
        subscription.callback(message)
    return len(messages)


def run(localizer: Localizer, arguments: Sequence[str]) -> None:
    """Until ROS shuts down. A process that has started ROS itself keeps its context."""
    is_own = not rclpy.ok()
    localizer.warm_up()
    try:
        try:
            if is_own:
                rclpy.init(args=["pbkn", *arguments])  # logging is set up from these
            node = LocalizationNode(localizer, arguments)
        except RuntimeError as error:
            raise PbknError(f"ROS cannot start the node: {error}") from error
        executor = SingleThreadedExecutor()
        executor.add_node(node)
        with suppress(KeyboardInterrupt):
            while rclpy.ok():
                try:
                    node.work(executor)
                except Exception:  # a robot must not be left without a position for good
                    if rclpy.ok():  # a shutdown makes whatever call is under way fail
                        node.get_logger().error(traceback.format_exc(), throttle_duration_sec=1)
                        localizer.restart()
        node.destroy_node()
    finally:
        if is_own:
            rclpy.try_shutdown()
