"""What robot_localization's nodes offer besides their estimates, under the same names."""

import importlib
from contextlib import suppress
from typing import Any

import numpy as np
from geometry_msgs.msg import PoseWithCovarianceStamped

from pbkn.ros.localizer import Localizer
from pbkn.ros.transform import fill


class Services:
    """`frame` is the one that the filter's own estimate is in."""

    def __init__(self, node: Any, localizer: Localizer, frame: str) -> None:
        self._logger, self._localizer, self._frame = node.get_logger(), localizer, frame
        node.create_subscription(PoseWithCovarianceStamped, "set_pose", self._set_pose, 10)
        if localizer.is_absolute:  # RViz's pose is on the map, and must not make odom jump
            node.create_subscription(PoseWithCovarianceStamped, "initialpose", self._set_pose, 10)
        with suppress(ImportError):
            kinds = importlib.import_module("robot_localization.srv")
            node.create_service(kinds.SetPose, "set_pose", self._answer_set_pose)
            if localizer.streams.reads_fixes:
                node.create_service(kinds.FromLL, "fromLL", self._from_geodetic)
                node.create_service(kinds.ToLL, "toLL", self._to_geodetic)

    def _set_pose(self, message: Any) -> None:
        p = message.pose.pose.position
        q = message.pose.pose.orientation
        frame = message.header.frame_id
        position, turn = np.array([p.x, p.y, p.z]), np.array([q.w, q.x, q.y, q.z])
        if frame.lstrip("/") not in ("", self._frame):
            self._logger.warning(f"A pose in {frame!r} was ignored. Give it in {self._frame!r}.")
        elif not (np.isfinite([*position, *turn]).all() and turn.any()):
            self._logger.warning("A pose was ignored. Give finite numbers, and a unit quaternion.")
        else:
            self._localizer.set_pose(position, turn / np.linalg.norm(turn))
            self._logger.info(f"The pose was set to {p.x:.2f}, {p.y:.2f}.")

    def _answer_set_pose(self, request: Any, response: Any) -> Any:
        self._set_pose(request.pose)
        return response

    def _from_geodetic(self, request: Any, response: Any) -> Any:
        """A waypoint's altitude is often left at zero, so a planar filter takes its own."""
        own, point = self._localizer, request.ll_point
        found = np.full(3, np.nan)
        if (origin := self._origin()) is not None:
            has_height = len(own.pose.position) == 3
            altitude = point.altitude if has_height else own.streams.height
            (found,) = origin.to_local(np.array([[point.latitude, point.longitude, altitude]]))
            found[2] *= has_height
        fill(response.map_point, "xyz", found)
        return response

    def _to_geodetic(self, request: Any, response: Any) -> Any:
        point, found = request.map_point, np.full(3, np.nan)
        if self._origin() is not None:
            found = self._localizer.geodetic(np.array([point.x, point.y, point.z]))
        fill(response.ll_point, ("latitude", "longitude", "altitude"), found)
        return response

    def _origin(self) -> Any:
        if (origin := self._localizer.streams.origin) is None:
            self._logger.warning("There is no origin before the first fix, so the answer is NaN.")
        return origin
