"""Where a bag's static transforms put each sensor on the robot."""

import numpy as np
from scipy.spatial.transform import Rotation

from pbkn.common.packing import Floats
from pbkn.data.logs.fields import POSITION, QUATERNION
from pbkn.data.logs.log import Log
from pbkn.statespace.rigs.mountings.mounting import Z_DOWN

Placement = tuple[Floats, Rotation]  # of a frame: its origin and its axes


class StaticFrames:
    """`base` is the body's frame: base_link, or else the one whose motion odometry reports."""

    def __init__(self, log: Log) -> None:
        self.log = log
        self._parents: dict[str, tuple[str, Placement]] = {}
        for stream, (parent, child) in log.frames.items():
            last = log.streams[stream].iloc[-1]
            is_static = stream.partition(":")[0].endswith("tf_static")
            if is_static and np.isfinite(last.get("qw", np.nan)):
                shift = last[list(POSITION)].to_numpy(float, copy=True)
                q = last[list(QUATERNION)].to_numpy(float, copy=True)
                self._parents[child] = parent, (shift, Rotation.from_quat(q, scalar_first=True))
        known = [*self._parents, *(parent for parent, _ in self._parents.values())]
        moving = [child for stream, (_, child) in log.frames.items() if "vx" in log.streams[stream]]
        names = ("base_link", *moving, "base_footprint")
        bases = (own for name in names for own in known if name in (own, own.rpartition("/")[2]))
        self.base = next(bases, "")

    def _in_root(self, frame: str) -> tuple[str, Placement]:
        origin, axes = np.zeros(3), Rotation.identity()
        for _ in self._parents:  # which also ends a circle of frames
            if frame in self._parents:
                frame, (shift, turn) = self._parents[frame]
                origin, axes = shift + turn.apply(origin), turn * axes
        return frame, (origin, axes)

    def placement(self, stream: str) -> Placement | None:
        """In the body's frame, for the axes that the stream's standard fields have."""
        frame, child = self.log.frames.get(stream, ("", ""))
        if "x" in self.log.streams[stream] and not child:  # that frame is the world's
            return None
        root, (origin, axes) = self._in_root(child or frame)
        other, (centre, body) = self._in_root(self.base)
        if not self.base or root != other:
            return None
        if (child or frame).endswith(("_ned", "_frd")):  # reading has turned those
            axes = axes * Z_DOWN
        return body.inv().apply(origin - centre), body.inv() * axes
