"""Warns of data far outside what a filter was fitted on, which mostly means another unit."""

import numpy as np

from pbkn.common.errors import warn
from pbkn.common.outline import Outline
from pbkn.common.packing import Floats, Integers

# Factors on the training data's size. Milliseconds and millimetres give 1,000; noise that is
# 30 dB louder, which the filter follows, gives 32.
FAR_STEP, FAR_CHANGE = 50.0, 150.0
FEWEST = 2  # values, for a median to mean something
MOST_ROWS = 20_000


def warn_if_unfamiliar(outline: Outline, rows: Floats, track: Integers) -> bool:
    """Whether it warned."""
    rows, track = rows[:MOST_ROWS], track[:MOST_ROWS]
    steps = rows[1:, len(outline.observations)][np.diff(track) == 0]
    steps, usual = steps[steps > 0], outline.usual_step
    if len(steps) >= FEWEST and not 1 / FAR_STEP < (step := np.median(steps)) / usual < FAR_STEP:
        warn(
            f"The usual step of this data is {step:g}, but the filter was fitted on steps of "
            f"{usual:g} s. Check that the times are in seconds."
        )
        return True
    for name, size in outline.changes.items():
        i = outline.observations.index(name)
        (known,) = np.isfinite(rows[:, i]).nonzero()
        changes = np.abs(np.diff(rows[known, i]) / np.diff(known))[np.diff(track[known]) == 0]
        if len(changes) <= FEWEST:
            continue
        if (change := np.sort(changes)[len(changes) // 3]) > FAR_CHANGE * size / 2:
            warn(
                f"The observation {name!r} changes by about {change:.3g} in a step, "
                f"but by {size:.3g} in the data that the filter was fitted on. Check its unit."
            )
            return True
    return False
