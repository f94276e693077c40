"""Steps of a track that no body could have made. A smoother would spread them over sound points.

Where the track comes back soon after a leap, the points between are spikes. Where it does not, it
has jumped for good, and goes on as another run.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pbkn.common.packing import Floats

SIDE = 5  # steps, whose median is the velocity on one side of a step
WINDOW = 31  # steps, over which the noise is measured
ERRORS = 6.0  # the least leap, in the points' own errors
ACCELERATION, WALKING = 3.0, 1.0  # m/s²; and the m/s at which even a body at rest may set off
LONGEST_SPIKE, LONGEST_AT_AN_END = 30, 3  # points


class Leaps(NamedTuple):
    is_spike: NDArray[np.bool_]
    run: NDArray[np.int64]
    error: Floats  # of each point along one axis: the stated one, or more where they scatter


def _median_before(velocity: Floats) -> NDArray[np.complex128]:
    """Over the `SIDE` steps before each, as a point of the complex plane."""
    median = pd.DataFrame(velocity).rolling(SIDE, min_periods=1).median()
    return median.shift(1).fillna(0).to_numpy() @ [1, 1j]


def leaps(time: Floats, points: Floats, accuracy: float) -> Leaps:
    """`points` (row, 2) are in metres, in the order of their times."""
    seconds = np.maximum(np.diff(time), 1e-3)
    velocity = np.diff(points, axis=0) / seconds[:, None]
    before, after = _median_before(velocity), _median_before(velocity[::-1])[::-1]
    place = points @ [1, 1j]

    def miss(a: NDArray | int, b: NDArray | int) -> Floats:
        """Of the move from one point to another, beyond what a turn or a stop could explain."""
        span = np.maximum(time[b] - time[a], 1e-3)
        u, v = before[a], after[b - 1]
        plausible = (u, v, (u + v) / 2, 0 * u)
        off = np.min([abs(place[b] - place[a] - own * span) for own in plausible], axis=0)
        speed = np.maximum(abs(u), abs(v)).clip(min=WALKING)
        return off - np.minimum(ACCELERATION * span / 2, 2 * speed) * span

    steps = np.arange(len(seconds))
    missed = miss(steps, steps + 1)
    # The median length of a difference of two Gaussian errors in the plane is 1.67 deviations.
    scatter = pd.Series(missed).rolling(WINDOW, center=True, min_periods=1).median() / 1.67
    error = np.maximum(accuracy, scatter.to_numpy())
    is_spike, is_break = np.zeros((2, len(time)), bool)
    done = 0  # the first point after the last spike
    for step in np.flatnonzero(missed > ERRORS * error).tolist():
        if step < done:
            continue
        # The way back may be a little shorter than a leap, if the way out was only just one.
        later = steps[step + 1 : step + 1 + LONGEST_SPIKE]
        later = later[missed[later] > ERRORS * error[later] / 2]
        later = later[miss(step, later + 1) < np.minimum(ERRORS * error[step], missed[step] / 2)]
        earlier = (
            step - 1 >= done
            and missed[step - 1] > ERRORS * error[step] / 2
            and miss(step - 1, step + 1) < missed[step] / 2
        )
        if earlier or len(later):
            first, done = (step, step + 1) if earlier else (step + 1, later[0] + 1)
            is_spike[first:done] = True
        elif min(step + 1, len(time) - step - 1) <= LONGEST_AT_AN_END < len(time) / 4:
            is_spike[: step + 1] |= step < LONGEST_AT_AN_END
            is_spike[step + 1 :] |= step >= LONGEST_AT_AN_END
        else:
            is_break[step + 1] = True
    return Leaps(is_spike, is_break.cumsum(), np.append(error, error[-1]))


def spread(time: Floats, points: Floats) -> Floats:
    """Times at which points that share a whole second were taken, evenly through it."""
    is_new = np.r_[True, (np.diff(time) > 0) | np.diff(points, axis=0).any(axis=1)]
    second = pd.Series(is_new).groupby(time)
    rank, count = second.cumsum().to_numpy() - 1, second.transform("sum").to_numpy()
    if (time % 1).any() or (usual := np.median(count)) < 2:
        return time
    # The first second may have begun before the log did, and the last is cut short.
    rank = rank + (time == time[0]) * np.maximum(usual - count, 0)
    is_partial = (time == time[0]) | (time == time[-1])
    return time + rank / np.where(is_partial, np.maximum(count, usual), count)
