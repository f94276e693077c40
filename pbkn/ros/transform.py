"""The transform of REP 105, where tf2 is installed."""

from typing import Any

import numpy as np
from geometry_msgs.msg import TransformStamped
from rclpy.time import Time
from scipy.spatial.transform import Rotation

from pbkn.ros.motion import Motion


def fill(target: Any, parts: str, values: Any) -> None:
    for part, value in zip(parts, values, strict=True):
        setattr(target, part, float(value))


class Transform:
    """From `world` to `base`; or, where another node gives `odom` to `base`, to `odom`."""

    def __init__(self, tf2: Any, node: Any, world: str, odom: str, base: str) -> None:
        self._tf2, self._logger, self._world, self._base = tf2, node.get_logger(), world, base
        self._odom = "" if odom == world else odom
        self._broadcaster = tf2.TransformBroadcaster(node)
        if self._odom:
            self._buffer = tf2.Buffer()
            self._listener = tf2.TransformListener(self._buffer, node)

    def send(self, stamp: Any, motion: Motion) -> None:
        position, turn = motion.position, Rotation.from_quat(motion.quaternion, scalar_first=True)
        if self._odom:
            if (known := self._base_in_odom(stamp)) is None:
                return
            q, t = known.rotation, known.translation
            turn = turn * Rotation.from_quat([q.x, q.y, q.z, q.w]).inv()
            position = position - turn.apply(np.array([t.x, t.y, t.z]))
        message = TransformStamped(child_frame_id=self._odom or self._base)
        message.header.stamp, message.header.frame_id = stamp, self._world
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
            f"If no other node gives it, set world_frame:={self._odom}.",
            throttle_duration_sec=30,
        )
        return None
