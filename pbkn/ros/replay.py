"""A filter over readings that come in any order: it goes back to before a late one, and on."""

import copy
import math
from bisect import bisect_left, bisect_right
from contextlib import suppress
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from pbkn.common.errors import PbknError
from pbkn.data.logs import rows
from pbkn.data.logs.rows import Series
from pbkn.ros.readings import Reading

if TYPE_CHECKING:
    from pbkn.runtime.step import Step
    from pbkn.runtime.stream import Tracker

_MOST_AT_ONE_TIME = 100  # samples, so that a clock that stands still fills no memory
_LONGEST_OUTAGE = 60.0  # seconds that are filtered anew when an observation ends them


class Checkpoint(NamedTuple):
    time: float
    tracker: "Tracker"
    result: "Step | None"
    controls: Any
    # A log's rows divide the time between two observations evenly. So the rows since the last
    # one are provisional, until the next one is known.
    is_final: bool


class _Samples:
    """One column. One that is held keeps only its known values, and never loses the last."""

    def __init__(self, stream: str, is_held: bool) -> None:
        self.stream, self.is_held = stream, is_held
        self.times: list[float] = []
        self.values: list[float] = []

    def add(self, time: float, value: float) -> None:
        place = bisect_right(self.times, time)
        is_stuck = place - bisect_left(self.times, time) >= _MOST_AT_ONE_TIME
        if not (is_stuck or (self.is_held and math.isnan(value))):
            self.times.insert(place, time)
            self.values.insert(place, value)

    def _start(self, time: float) -> int:
        return max(bisect_right(self.times, time) - self.is_held, 0)

    def after(self, time: float) -> Series:
        start = self._start(time)
        return Series(self.stream, np.array(self.times[start:]), np.array(self.values[start:]))

    def forget(self, time: float) -> None:
        del self.values[: (start := self._start(time))], self.times[:start]


class Replay:
    """`names` are the columns of each of the Dataset's variables, and `streams` say whose."""

    def __init__(
        self, tracker: "Tracker", dt: float, names: dict[str, list[str]], streams: dict[str, str]
    ) -> None:
        self._dt, self._names = dt, names
        own = {*names["observed"]} | {
            variance
            for variance, channel in zip(names["variance"], names["observed"], strict=True)
            if streams.get(variance) == streams[channel]
        }
        self._samples = {name: _Samples(each, name not in own) for name, each in streams.items()}
        self._checkpoints = [Checkpoint(-math.inf, tracker, None, None, True)]
        self._observed = -math.inf  # the time of the latest observation
        self._horizon = -math.inf  # nothing up to it can be changed
        self.refused = 0  # rows since the last one that the filter could take

    def add(self, reading: Reading) -> None:
        is_observation = not reading.values.keys().isdisjoint(self._names["observed"])
        is_input = not reading.values.keys().isdisjoint(self._names["controls"])
        start = reading.time - reading.mean_over * is_input
        for name, value in reading.values.items():
            samples = self._samples[name]
            if samples.is_held or reading.time > self._horizon:
                samples.add(start if name in self._names["controls"] else reading.time, value)
        kept = self._checkpoints
        del kept[max(bisect_left(kept, start, key=lambda each: each.time), 1) :]
        if is_observation:
            self._observed = max(self._observed, reading.time)

    def at(self, time: float) -> Checkpoint | None:
        """The state at the latest time. None until there is an observation, and every input."""
        kept = self._checkpoints
        if not all(self._samples[name].times for name in self._names["controls"]):
            return None
        if self._observed > next(each.time for each in reversed(kept) if each.is_final):
            while not kept[-1].is_final:
                kept.pop()
            kept.append(self._advanced(kept[-1], None))
        last = kept[-1]
        if last.result is None:
            return None
        if (step := time - last.time) > 0:
            last = self._advanced(last, time)
            if step > 0.9 * self._dt:  # shorter steps are not built upon, as a log has none
                kept.append(last)
        return last if last.result and np.isfinite(last.result.estimate).all() else None

    def forget(self, time: float) -> None:
        """Give up going back to before `time`."""
        kept = self._checkpoints
        if len(kept) == 1 and kept[0].result is None:  # it waits for an input
            self._observed = self._observed if self._observed > time else -math.inf
        else:
            old = kept[: max(bisect_right(kept, time, key=lambda each: each.time), 1)]
            base = next(each for each in reversed(old) if each.is_final)
            if base.result is not None and old[-1].time - base.time > _LONGEST_OUTAGE:
                base = old[-1] = old[-1]._replace(is_final=True)
            kept[: len(old)] = [base] if old[-1] is base else [base, old[-1]]
            time = base.time
        self._horizon = max(self._horizon, time)
        for samples in self._samples.values():
            samples.forget(self._horizon)

    def _advanced(self, start: Checkpoint, end: float | None) -> Checkpoint:
        """Through the observations after `start`; or without any, to `end`."""

        def series(what: str) -> list[Any]:
            known = self._samples
            return [known[n].after(start.time) if n in known else None for n in self._names[what]]

        # A channel of its own makes a row at each of these times.
        marks = np.array([time for time in (start.time, end) if time not in (None, -math.inf)])
        channels = [Series("", marks, marks), *series("observed") * (end is None)]
        variances = [None, *series("variance") * (end is None)]
        found = rows.in_rows(
            channels, variances, series("controls"), series("context"), self._dt, self._dt
        )
        time, tracker, result = found.pop("time"), copy.copy(start.tracker), start.result
        steps, observed = np.diff(time, prepend=time[0] - self._dt), found.pop("observed")[:, 1:]
        if "variance" in found:
            found["variance"] = found["variance"][:, 1:]
        for row in range(int(start.time > -math.inf), len(time)):
            given = {name: values[row] for name, values in found.items()}
            self.refused += 1
            for y in (observed[row], None) if end is None else (None,):
                with suppress(PbknError):  # a tracker that refuses a row stays as it was
                    result, self.refused = tracker.step(y, dt=steps[row], **given), 0
                    break
        controls = found["controls"][-1] if "controls" in found else None
        return Checkpoint(float(time[-1]), tracker, result, controls, end is None)
