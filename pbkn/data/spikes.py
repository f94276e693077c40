"""Fixes that leap off a path and back. Unlike a filter, this sees what came after them."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pbkn.data.values import Floats

LEAST_LEAP = 15.0  # metres: nearer points are left to the smoother
_LONGEST = 5  # points in one spike
_WINDOW = 21  # points, whose median says what is usual here
_TIMES_USUAL = 3.5  # a Gaussian miss in the plane exceeds its median so much once in 5,000
_TIMES_STEP = 1.5  # a path that turns back strays by one step
_CORNER = 0.4  # of its leap: a point this near to where the path was heading is a corner


def spikes(time: Floats, points: Floats) -> NDArray[np.bool_]:
    """Which of `points` (row, 2), in metres and in order of time, are spikes."""
    found = np.zeros(len(time), bool)
    while len(kept := np.flatnonzero(~found)) > 3:
        # Equal stamps are taken a millisecond apart, so that a line through them has a slope.
        stamps = time[kept] - time[0] + 1e-3 * np.arange(len(kept))
        lengths = range(1, min(_LONGEST, len(kept) // 3) + 1)
        leaps = np.array([_leaps(stamps, points[kept], length) for length in lengths])
        touched = np.zeros(len(kept), bool)
        # A spike makes its neighbours look wrong, so those wait for the next round.
        for extra, first in sorted(
            np.argwhere(leaps), key=lambda at: -leaps[*at] / (1 + at[0]) ** 2
        ):
            if not touched[max(first - 2, 0) : first + extra + 3].any():
                touched[first : first + extra + 1] = True
        if not touched.any():
            break
        found[kept[touched]] = True
    return found


def _usual(values: Floats) -> Floats:
    return pd.Series(values).rolling(_WINDOW, center=True, min_periods=1).median().to_numpy()


def _miss(time: Floats, points: Floats, at: NDArray, a: NDArray, b: NDArray) -> Floats:
    """The distance from steady motion through points a and b; NaN where the path lacks them."""
    inside = (np.minimum(a, b) >= 0) & (np.maximum(a, b) < len(time))
    a, b = np.where(inside, a, 0), np.where(inside, b, 1)
    share = ((time[at] - time[a]) / (time[b] - time[a]))[:, None]
    miss = np.linalg.norm(points[at] - points[a] - share * (points[b] - points[a]), axis=1)
    return np.where(inside, miss, np.nan)


def _spread(time: Floats, at: NDArray, a: NDArray, b: NDArray) -> Floats:
    """How such a miss grows with the steps, if the acceleration is white noise."""
    near, far = np.sort([np.abs(time[at] - time[a]), np.abs(time[at] - time[b])], axis=0)
    return np.where((a < at) == (at < b), near * far / np.sqrt(near + far), near * np.sqrt(far))


def _leaps(time: Floats, points: Floats, length: int) -> Floats:
    """For the run of `length` points from each row: the least of their leaps; 0 if sound."""
    count = len(time)
    rows = np.arange(count)
    step = _usual(np.linalg.norm(np.diff(points, axis=0, append=points[-2:-1]), axis=1))
    pair = _neighbours(rows, 1, count)
    spread = _spread(time, rows, *pair)
    usual = _TIMES_USUAL * spread * _usual(_miss(time, points, rows, *pair) / spread)

    first = rows[: count - length + 1]
    a, b = _neighbours(first, length, count)
    is_inner, chord = (a < first) & (first < b), points[b] - points[a]
    leaps = np.zeros(count)
    leaps[first] = np.inf
    for at in (first + offset for offset in range(length)):
        leap = _miss(time, points, at, a, b)
        # Across a pause the times say little, and then the distance from the chord tells.
        along = ((points[at] - points[a]) * chord).sum(1) / ((chord**2).sum(1) + 1e-9)
        aside = points[at] - points[a] - np.clip(along, 0, 1)[:, None] * chord
        reach = np.maximum(_TIMES_STEP * length**0.5 * step[at], np.linalg.norm(chord, axis=1) / 2)
        is_far = leap > np.maximum(usual[at] * np.where(is_inner, 1, length), LEAST_LEAP)
        is_far |= is_inner & (np.linalg.norm(aside, axis=1) > np.maximum(reach, LEAST_LEAP))
        heading = np.fmin(
            _miss(time, points, at, first - 2, first - 1),
            _miss(time, points, at, first + length, first + length + 1),
        )
        is_far &= ~(heading < _CORNER * leap)
        leaps[first] = np.minimum(leaps[first], is_far * np.fmin(leap, heading))
    # Beyond the two points that it is drawn through, a line magnifies their own errors.
    share = (time[first] - time[a]) / (time[b] - time[a])
    leaps[first] /= np.abs(share) + np.abs(1 - share)
    return leaps


def _neighbours(first: NDArray, length: int, count: int) -> tuple[NDArray, NDArray]:
    """The points on both sides of a run; at an end of the path, the two on its other side."""
    before, after = first - 1, first + length
    return np.where(before < 0, after + 1, before), np.where(after >= count, before - 1, after)
