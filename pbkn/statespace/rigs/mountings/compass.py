"""A magnetometer's mounting is the one in which its field keeps still in the world."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.optimize import minimize
from scipy.spatial.transform import Rotation

from pbkn.common.packing import Floats
from pbkn.statespace.rigs.mountings.mounting import TOLD, Mounting, angle_between, yawed
from pbkn.statespace.rigs.mountings.survey import STEP, Survey, in_plane, slope, smoothed

CLEARLY = 2.0  # times as good a fit, for a less simple mounting to be chosen


def compass_mounting(survey: Survey, field: Floats, has_course: bool) -> Mounting:
    """The IMU's own axes are preferred, then a square turn from them or from the body's."""
    near = Rotation.identity() if survey.imu is None else survey.imu
    ways = _square_turns(near) + _square_turns(Rotation.identity())
    turns = partial(_against_turns, field, survey.rate)
    if has_course:
        course = survey.facing(survey.velocity, 2.0)
        compared = partial(_against_course, smoothed(field, 2.0), course)
        has_turns = np.isfinite(turns(near))
        way = _fitting(ways, lambda w: compared(w)[1] ** 2 * (turns(w) if has_turns else 1))[0]
        yaw, error = compared(way)
        if error < TOLD:
            return Mounting(yawed(way, yaw), "found from the course")
    way, *others = _fitting(ways, turns)
    if all((way * other.inv()).magnitude() < 1 for other in others):
        return Mounting(way, "found from the turns")
    if way is ways[0]:
        whose = "the body's" if survey.imu is None else "the IMU's"
        note = f"it cannot be told from this data, so its axes are taken as {whose}"
        return Mounting(way, note, ())
    return Mounting(way, "found from the turns; its yaw cannot be told", ("roll", "pitch"))


def _square_turns(near: Rotation) -> list[Rotation]:
    """The 24 ways to lay one set of axes on another, from `near` itself to the farthest."""
    group = Rotation.create_group("O")
    return [near * group[int(i)] for i in np.argsort(group.magnitude(), kind="stable")]


def _fitting(ways: list[Rotation], misfit: Callable[[Rotation], float]) -> list[Rotation]:
    """Those that fit about as well as the best, in order; or an oblique one that beats all."""
    misfits = np.array([misfit(way) for way in ways])
    best, least = ways[int(misfits.argmin())], misfits.min()
    if 0 < least < np.inf:
        found = minimize(
            lambda turn: misfit(Rotation.from_rotvec(turn) * best) / least, np.zeros(3)
        )
        if CLEARLY * found.fun < 1:
            oblique = Rotation.from_rotvec(found.x) * best
            rivals = (yawed(oblique, np.pi / 2 * quarters) for quarters in (1, 2, 3))
            return [oblique, *(way for way in rivals if misfit(way) <= CLEARLY * found.fun * least)]
    return [way for way, own in zip(ways, misfits, strict=True) if own <= CLEARLY * least]


def _against_course(field: Floats, course: np.ndarray, way: Rotation) -> tuple[float, float]:
    """The yaw that makes the field point north, and its standard error."""
    return angle_between(in_plane(way.apply(field)) * course, 1j * np.abs(course), STEP / 4)


def _against_turns(field: Floats, rate: Floats, way: Rotation) -> float:
    """The mean square of the field's change that the gyroscope's rates do not explain."""
    turned = way.apply(field)
    misfit = (smoothed(slope(turned) + np.cross(rate, turned), 1.0) ** 2).sum(axis=1)
    return float(np.nanmean(misfit)) if np.isfinite(misfit).any() else np.inf
