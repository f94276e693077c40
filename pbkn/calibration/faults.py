"""Episodes: the spells in which a filter took a sensor to be faulty, without the flicker."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from pbkn.calibration.matching import ROW, names, optional
from pbkn.common.errors import PbknWarning, warn

FAULTY = 0.5  # the probability above which a row counts
# A fault lasts if it holds on most rows for this long. Anything shorter is an outlier or two.
LASTING_SECONDS, LASTING_ROWS = 5.0, 7
SCORED_FIELDS = ("sensor", "trajectory", "start", "end", "text")  # of an episode
_CALENDAR = 1e6  # seconds: a clock beyond this tells a date, and says little to a reader
_MOST_NAMED = 5


class FaultWarning(PbknWarning):
    """Commands that list the episodes themselves silence this one."""


class Episode(NamedTuple):
    sensor: str
    trajectory: Any
    start: float  # on the data's clock; in rows, if it has none
    end: float
    first_step: int
    last_step: int
    text: str  # "wheels: faulty from 203 to 260 s"


def probabilities(estimates: xr.Dataset) -> dict[str, np.ndarray]:
    """Each sensor's `fault` (trajectory, step). Other libraries may use that name otherwise."""
    if "fault" not in estimates or set(estimates["fault"].dims) != {*ROW, "sensor"}:
        return {}
    fault = estimates["fault"].transpose("sensor", *ROW).to_numpy()
    return dict(zip(names(estimates, "sensor"), fault, strict=True))


def clock_zero(time: np.ndarray) -> float:
    """What is taken off a trajectory's times for a reader."""
    return float(time[0]) if time[0] > _CALENDAR else 0.0


def runs(flags: np.ndarray) -> np.ndarray:
    """The (start, stop) of each run of True."""
    return np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2)


def episodes(batches: Sequence[xr.Dataset]) -> list[Episode]:
    """The lasting faults in a filter's results, by trajectory and then by time."""
    found = []
    several = sum(batch.sizes["trajectory"] for batch in batches) > 1
    for batch in batches:
        if not (faults := probabilities(batch)):
            continue
        times, labels = optional(batch, "time", ROW), batch["trajectory"].values.tolist()
        suspect = sum((each > FAULTY).sum(axis=1) for each in faults.values()) > LASTING_ROWS / 2
        for index in np.flatnonzero(suspect):
            time = times[index][~np.isnan(times[index])]
            unit, time = ("s", time) if len(time) else ("rows", np.arange(times.shape[1]))
            own = []
            for sensor, fault in faults.items():
                for first, last in _lasting(fault[index, : len(time)] > FAULTY, time):
                    start, end = float(time[first]), float(time[last])
                    text = f"{sensor}: faulty {_span(start, end, clock_zero(time), unit)}"
                    text += f" in track {str(labels[index])!r}" * several
                    own.append(Episode(sensor, labels[index], start, end, first, last, text))
            found += sorted(own, key=lambda episode: episode.start)
    return found


def _lasting(flagged: np.ndarray, time: np.ndarray) -> list[tuple[int, int]]:
    """First and last rows. A running majority drops stray alarms, and bridges short lulls.

    Each row counts for its own step, up to a share that takes `LASTING_ROWS` to add up. A pause
    counts as a sound spell.
    """
    if len(time) < 2:
        return []
    longest, steps = LASTING_SECONDS / LASTING_ROWS, np.diff(time)
    is_pause = steps > max(LASTING_SECONDS, LASTING_ROWS * np.median(steps))
    spans = np.minimum(np.append(steps, np.median(steps)), longest)
    ends = np.cumsum(spans + LASTING_SECONDS * np.append(False, is_pause))
    edges = np.column_stack([ends - spans, ends]).ravel()
    faulty = np.cumsum(np.column_stack([0 * spans, spans * flagged]))
    before, after = (
        np.interp(ends - (spans + side * LASTING_SECONDS) / 2, edges, faulty) for side in (1, -1)
    )
    spells: list[tuple[int, int]] = []
    for start, stop in runs(after - before > LASTING_SECONDS / 2):
        for own in np.split(np.arange(start, stop), is_pause[start : stop - 1].nonzero()[0] + 1):
            lull = edges[2 * own[0]] - ends[spells[-1][1]] if spells else np.inf
            is_soon = lull < LASTING_SECONDS + spans[own[0]] / 2
            joins = is_soon and not is_pause[spells[-1][1] : own[0]].any()
            spells.append((spells.pop()[0] if joins else int(own[0]), int(own[-1])))
    least = LASTING_SECONDS - 1e-9
    return [(a, b) for a, b in spells if ends[b] - ends[a] + spans[a] + spans[b] >= least]


def _span(start: float, end: float, zero: float, unit: str) -> str:
    digits = 0 if end - start >= 10 else 1
    return f"from {start - zero:.{digits}f} to {end - zero:.{digits}f} {unit}"


def sentence(found: Sequence[Episode]) -> str:
    """It names every sensor, however many episodes there are."""
    rest = found[_MOST_NAMED:]
    others = ", ".join(dict.fromkeys(episode.sensor for episode in rest))
    more = [f"and {len(rest):,} more, of {others}"] if rest else []
    listed = "; ".join([*(episode.text for episode in found[:_MOST_NAMED]), *more])
    what = "lasting faults" if len(found) > 1 else "a lasting fault"
    return f"The filter found {what} ({listed})."


def warn_of_faults(estimates: xr.Dataset) -> None:
    if found := episodes([estimates]):
        advice = "It relied on the rest meanwhile; the result's 'fault' has each row's probability."
        warn(f"{sentence(found)} {advice}", FaultWarning)


def as_variables(found: Sequence[Episode]) -> xr.Dataset:
    """For the scores. Without an episode there is no such dimension."""
    if not found:
        return xr.Dataset()
    columns = {f"episode_{name}": [getattr(each, name) for each in found] for name in SCORED_FIELDS}
    variables = {name: ("episode", values) for name, values in columns.items()}
    return xr.Dataset(variables, {"episode": np.arange(len(found))})
