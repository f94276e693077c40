"""A stream whose clock cannot be right."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from pbkn.common.errors import warn
from pbkn.common.packing import Floats
from pbkn.data.tables.plausibility import restart

_LEAST_CLASHES = 3
_STRAY = 600.0, 100  # one stamp this far from both neighbours: seconds, and usual steps

# Seconds by which a stream's stamps may lead those of the others, or lag them, at the same time of
# receipt. A late message is common, and one from the future is not.
MOST_LEAD, MOST_LAG = 1.5, 5.0


def clock_offsets(frames: Mapping[str, pd.DataFrame]) -> dict[str, float]:
    """The streams of a bag that another clock has stamped, and by how much that is ahead."""
    received = {name: own["receive_time"].to_numpy() for name, own in frames.items()}
    leads = {name: own["time"].to_numpy() - received[name] for name, own in frames.items()}
    if len(leads) < 2:
        return {}
    # The one to go by keeps the recorder's time, if any does, and is the busiest.
    main = max(leads, key=lambda name: (abs(np.median(leads[name])) < MOST_LEAD, len(leads[name])))
    order, found = np.argsort(received[main]), {}
    for name, lead in leads.items():
        apart = lead - np.interp(received[name], received[main][order], leads[main][order])
        low, offset, high = np.quantile(apart, [0.1, 0.5, 0.9])
        if not -MOST_LAG < offset < MOST_LEAD and high - low < MOST_LEAD:
            found[name] = float(offset)
            side = "ahead of" if offset > 0 else "behind"
            warn(
                f"The stamps of {name!r} are {abs(offset):,.1f} s {side} "
                f"those of {main!r} at the same time of receipt, so another clock sets them. They "
                "were moved by that much. To keep them as they are, map time to 'time'."
            )
    return found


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
