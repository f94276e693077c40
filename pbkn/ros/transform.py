"""The transform of REP 105, where tf2 is installed."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from builtin_interfaces.msg import Time as Stamp
from geometry_msgs.msg import TransformStamped
from rclpy.time import Time
from scipy.spatial.transform import Rotation

from pbkn.ros.motion import Kinematics


def fill(target: Any, parts: Iterable[str], values: Any) -> None:
    for part, value in zip(parts, values, strict=True):
        setattr(target, part, float(value))


def as_stamp(seconds: float) -> Stamp:
    whole, nanoseconds = divmod(int(seconds) * 10**9 + round(seconds % 1 * 1e9), 10**9)
    return Stamp(sec=whole, nanosec=nanoseconds)


class Transform:
    """From `world` to `base`; or, where another node gives `odom` to `base`, to `odom`."""

    def __init__(
        self, tf2: Any, node: Any, world: str, odom: str, base: str, offset: float
    ) -> None:
        """`offset` is added to each stamp, so that a transform holds until the next one."""
        self._offset = offset
        self._tf2, self._logger, self._world, self._base = tf2, node.get_logger(), world, base
        self._odom = "" if odom == world else odom
        self._broadcaster = tf2.TransformBroadcaster(node)
        if self._odom:
            self._buffer = tf2.Buffer()
            self._listener = tf2.TransformListener(self._buffer, node)

    def clear(self) -> None:
        """After the clock has gone back, tf2 would ignore all that is older than the last run."""
        if self._odom:
            self._buffer.clear()

    def send(self, time: float, motion: Kinematics) -> None:
        stamp = as_stamp(time)
        position, turn = motion.position, Rotation.from_quat(motion.quaternion, scalar_first=True)
        if self._odom:
            if (known := self._base_in_odom(stamp)) is None:
                return
            q, t = known.rotation, known.translation
            turn = turn * Rotation.from_quat([q.x, q.y, q.z, q.w]).inv()
            position = position - turn.apply(np.array([t.x, t.y, t.z]))
        message = TransformStamped(child_frame_id=self._odom or self._base)
        message.header.stamp = as_stamp(max(time + self._offset, 0))
        message.header.frame_id = self._world
        fill(message.transform.translation, "xyz", position)
        fill(message.transform.rotation, "xyzw", turn.as_quat())
        self._broadcaster.sendTransform(message)

    def _base_in_odom(self, stamp: Any) -> Any:
        """At the estimate's time, or else the latest."""
        for time in (Time.from_msg(stamp), Time()):
            try:
                return self._buffer.lookup_transform(self._odom, self._base, time).transform
            except self._tf2.TransformException:
                continue
        self._logger.warning(
            f"No transform from {self._odom} to {self._base}, so none from {self._world} is sent. "
            "Let the wheels' driver give it, or a second node whose filter reads no position.",
            throttle_duration_sec=30,
        )
        return None
