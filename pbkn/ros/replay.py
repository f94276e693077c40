"""A filter over readings that come in any order: it goes back to before a late one, and on."""

import copy
import math
from contextlib import suppress
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from pbkn.common.errors import PbknError
from pbkn.common.timeline import Timeline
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


class _Samples(Timeline[float]):
    """One column. One that is held keeps only its known values, and never loses the last."""

    def __init__(self, stream: str, is_held: bool) -> None:
        super().__init__()
        self.stream, self.is_held = stream, is_held

    def add(self, time: float, item: float) -> None:
        is_stuck = self.until(time) - self.before(time) >= _MOST_AT_ONE_TIME
        if not (is_stuck or (self.is_held and math.isnan(item))):
            super().add(time, item)

    def _start(self, time: float) -> int:
        return max(self.until(time) - self.is_held, 0)

    def after(self, time: float) -> Series:
        start = self._start(time)
        return Series(self.stream, np.array(self.times[start:]), np.array(self.items[start:]))

    def forget(self, time: float) -> None:
        self.drop(0, self._start(time))


class Replay:
    """`names` are the columns of each of the Dataset's variables, and `streams` say whose.

    A tracker that `has_start` needs no observation to begin with.
    """

    def __init__(
        self,
        tracker: "Tracker",
        dt: float,
        names: dict[str, list[str]],
        streams: dict[str, str],
        has_start: bool,
    ) -> None:
        self._dt, self._names, self._has_start = dt, names, has_start
        own = {*names["observed"]} | {
            variance
            for variance, channel in zip(names["variance"], names["observed"], strict=True)
            if streams.get(variance) == streams[channel]
        }
        self._samples = {name: _Samples(each, name not in own) for name, each in streams.items()}
        self._checkpoints = Timeline[Checkpoint]()
        self._checkpoints.add(-math.inf, Checkpoint(-math.inf, tracker, None, None, True))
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
        if self._has_start and not is_observation:
            kept.times[0], kept.items[0] = start, kept.items[0]._replace(time=start)
        self._has_start = False
        kept.drop(max(kept.before(start), 1))
        if is_observation:
            self._observed = max(self._observed, reading.time)

    def at(self, time: float) -> Checkpoint | None:
        """The state at the latest time. None until it has a start, and every input."""
        kept = self._checkpoints
        if not all(self._samples[name].times for name in self._names["controls"]):
            return None
        final = self._last_final(len(kept.items))
        if self._observed > kept.times[final]:
            kept.drop(final + 1)
            new = self._advanced(kept.items[-1], None)
            kept.add(new.time, new)
        last = kept.items[-1]
        if last.time == -math.inf:
            return None
        if (step := time - last.time) > 0:
            last = self._advanced(last, time)
            if step > 0.9 * self._dt:  # shorter steps are not built upon, as a log has none
                kept.add(last.time, last)
        return last if last.result and np.isfinite(last.result.estimate).all() else None

    def forget(self, time: float) -> None:
        """Give up going back to before `time`."""
        kept = self._checkpoints
        if len(kept.items) == 1 and kept.items[0].result is None:  # it waits for an input
            self._observed = self._observed if self._observed > time else -math.inf
        else:
            last = max(kept.until(time), 1) - 1
            base = self._last_final(last + 1)
            if kept.items[base].result and kept.times[last] - kept.times[base] > _LONGEST_OUTAGE:
                base = last
                kept.items[base] = kept.items[base]._replace(is_final=True)
            kept.drop(base + 1, last)
            kept.drop(0, base)
            time = kept.times[0]
        self._horizon = max(self._horizon, time)
        for samples in self._samples.values():
            samples.forget(self._horizon)

    def _last_final(self, count: int) -> int:
        """Among so many of the first checkpoints."""
        return next(i for i in reversed(range(count)) if self._checkpoints.items[i].is_final)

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
        tracker, result = copy.copy(start.tracker), start.result
        time, observed = found.pop("time"), found.pop("observed")[:, 1:]
        steps = np.diff(time, prepend=time[0] - self._dt)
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
