"""Warnings about a stream whose clock cannot be right."""

import numpy as np

from pbkn.common.errors import warn
from pbkn.data.tables.plausibility import restart
from pbkn.data.values import Floats

_LEAST_CLASHES = 3
_STRAY = 600.0, 100  # one stamp this far from both neighbours: seconds, and usual steps


def check_clock(stream: str, time: Floats, values: Floats) -> None:
    """`time` and `values` (row, field) are in the file's order."""
    if len(time) < 3:
        return
    if rows := restart(time, np.zeros(len(time), np.intp), np.ones((len(time), 1))):
        warn(
            f"The time of {stream!r} goes back from {time[rows[0]]:,.3f} to "
            f"{time[rows[1]]:,.3f} s at its row {rows[1]:,}, as if the clock restarted. "
            "Sorting interleaves the two runs: cut the log there."
        )
    elif clashes := _clashes(time, values):
        warn(
            f"{clashes:,} of the {len(time):,} rows of {stream!r} have the time of another row, "
            "but other values. Either two runs share a clock, and are now interleaved; or the "
            "clock stands still or lacks digits. Give each run by itself, with its full times."
        )
    elif (row := _stray(time)) is not None:
        warn(
            f"The time of {stream!r} jumps to {time[row]:,.3f} s and back at its row {row:,}. "
            "That row is sorted to where its time puts it: delete it if the time is wrong."
        )


def _clashes(time: Floats, values: Floats) -> int:
    """How many rows contradict another of their time, unless they are a stray few."""
    order = np.argsort(time, kind="stable")
    clashing = np.diff(time[order]) == 0
    first, second = values[order[:-1][clashing]], values[order[1:][clashing]]
    clashing[clashing] = ((first < second) | (first > second)).any(axis=1)
    count, apart = int(clashing.sum()), np.diff(order)[clashing] >= _LEAST_CLASHES
    is_common = count >= _LEAST_CLASHES and 3 * count >= len(time)
    return count if is_common or apart.sum() >= _LEAST_CLASHES else 0


def _stray(time: Floats) -> int | None:
    steps = np.diff(time)
    far = max(_STRAY[0], _STRAY[1] * float(np.median(np.abs(steps))))
    there_and_back = (np.abs(steps[:-1]) > far) & (np.abs(steps[:-1] + steps[1:]) < far / 2)
    return int(there_and_back.argmax()) + 1 if there_and_back.any() else None
