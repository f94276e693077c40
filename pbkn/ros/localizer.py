"""All that the node does between a message's arrival and an estimate, without ROS."""

import math
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from functools import partial
from heapq import merge
from itertools import combinations, product
from typing import TYPE_CHECKING, Any

import numpy as np

from pbkn.api.results import unknown_variance
from pbkn.common.errors import PbknError
from pbkn.common.packing import Floats
from pbkn.data.geodetic import Origin, map_attrs
from pbkn.data.poses import PoseStates
from pbkn.data.tables.headers import mapping
from pbkn.data.tables.request import Request
from pbkn.ros.clock import LONGEST_GAP, Clock
from pbkn.ros.health import Health
from pbkn.ros.readings import Reading, Streams
from pbkn.ros.replay import Checkpoint, Replay
from pbkn.statespace.grouping import owners
from pbkn.statespace.model import system_of

if TYPE_CHECKING:
    from pbkn.api.filter import Filter

_MOST_REFUSED = 50  # rows, after which the estimate is taken to be lost
_MOST_SETS = 32  # of sensors, for which the step is compiled beforehand
_SILENCE = 1.0, 3  # of all sensors, after which the estimate coasts: seconds, and usual steps


def _columns(request: Request) -> dict[str, str]:
    """``stream:field`` for what the filter reads. A rig's variances lie beside their fields."""
    given, remembered = mapping(request.naming, ["time", *request.mappable])
    columns = {n: n for n in request.naming.context} | remembered | given
    for variance, channel in zip(request.names["variance"], request.names["observed"], strict=True):
        if channel in system_of(request.ss).columns:
            columns.setdefault(variance, ":var_".join(columns[channel].rsplit(":", 1)))
    return {n: columns[n] for n in (*request.required, *request.variances) if n in columns}


class Localizer:
    health: dict[str, Health]
    _given: float

    def __init__(self, filt: "Filter", request: Request, settings: Mapping[str, Any]) -> None:
        """`settings` are those of `Filter.stream`."""
        self.ss, self._request = filt.ss, request
        self.streams = Streams(_columns(request), request.required, request.origin)
        places = self.streams.places
        axes = {name: places[name][-1] for name in request.names["observed"]}
        self.pose = PoseStates.of(filt.ss, map_attrs(Origin(0, 0, 0), filt.ss.states, axes))
        self.clock = Clock()
        self.restarts = 0
        self._stream = partial(filt.stream, **settings)
        # Fixes and poses make the estimate jump, which REP 105 allows only in the map's frame.
        reads_position = any(place[-1] in ("east", "x") for place in places.values())
        self.is_absolute = reads_position and not filt.ss.deviations.keys() >= {"x", "y"}
        self._last: Checkpoint | None = None
        self._latched: list[Reading] = []
        self._scales = filt._fitted.method.scales
        self._sensors = filt.sensors
        owner = owners(filt.ss, filt.sensors)
        read = request.names["observed"] + request.names["controls"]
        self._owner = {name: owner[name] or self.streams.topic_of(name) for name in read}
        self._gives_faults = filt._fitted.method.names_faults
        self._unknown = unknown_variance(filt._fitted.method)
        self._start()

    def restart(self) -> None:
        """An estimate that no sensor ties to a map goes on from its pose, and never jumps."""
        self.restarts += 1
        self._start(None if self.is_absolute or self._last is None else self._latest())

    def set_pose(self, position: Floats, quaternion: Floats) -> None:
        """Start again from this pose. The quaternion has its scalar first."""
        x, pose = self._latest(), self.pose
        x[pose.position] = position[: len(pose.position)]
        w, i, j, k = quaternion
        heading = math.atan2(2 * (w * k + i * j), w * w + i * i - j * j - k * k)
        x[pose.rotation] = quaternion if len(pose.rotation) == 4 else heading
        given, health = self._given, self.health
        self._start(x)
        self._given, self.health = given, health

    def _latest(self) -> Floats:
        """The states that a start needs: the last estimate's, or else those of a body at rest."""
        count = len(system_of(self.ss).required_start)
        if self._last is not None and self._last.result is not None:
            return np.array(self._last.result.estimate[:count])
        scalar_parts = [parts[0] for parts in self.ss.rotations]
        return np.isin(self.ss.states[:count], scalar_parts).astype(float)

    def warm_up(self) -> None:
        """Compile the step for the sets of sensors that can share a row."""
        names, places, scales = self._request.names, self.streams.places, self._scales
        sources = [places[name][0] for name in names["observed"]]
        y = scales.channel_centre.numpy()[: len(sources)]
        u, context = np.split(scales.side_centre.numpy(), [len(self.ss.inputs)])
        tracker, streams = self._stream(), dict.fromkeys(sources)
        sets = [own for k in range(len(streams), -1, -1) for own in combinations(streams, k)]
        for own, reports in product(sets[-_MOST_SETS:], (True, False)):
            is_read = np.where(np.isin(sources, own), 1.0, np.nan)
            given: dict[str, Any] = {"controls": u, "context": context}
            given = {name: value for name, value in given.items() if value.size}
            with suppress(PbknError), warnings.catch_warnings(action="ignore"):
                tracker.step(y * is_read, variance=is_read if reports else None, **given)

    def latch(self, readings: list[Reading]) -> list[Reading]:
        """A latched message may be old, yet still hold. It takes the next reading's time."""
        if len(self.streams.topics) == 1:
            return readings
        self._latched += readings
        return []

    def _start(self, initial_state: Floats | None = None) -> None:
        streams = {name: place[0] for name, place in self.streams.places.items()}
        tracker, has_start = self._stream(initial_state=initial_state), initial_state is not None
        self._replay = Replay(tracker, self.ss.dt, self._request.names, streams, has_start)
        self.health = {own: Health(self.streams.topic_of(n)) for n, own in self._owner.items()}
        self._given = self._tidied = -math.inf
        self._has_fix = False

    @property
    def fastest(self) -> float:
        """The shortest of the sensors' usual steps."""
        return min((own.period for own in self.health.values() if own.period), default=math.inf)

    @property
    def is_on_map(self) -> bool:
        """A filter that reads fixes knows where it is only after the first."""
        waits = self.streams.reads_fixes and self.streams.level is None
        return bool(self.streams.origin and self.pose.position and not waits)

    def geodetic(self, position: Floats) -> Floats:
        origin = self.streams.origin
        assert origin is not None
        east, north, up = position[:, None]
        has_height = len(self.pose.position) == 3
        return origin.to_geodetic(east, north, up if has_height else None, self.streams.height)[0]

    def take(
        self, queues: Sequence[Sequence[Reading]], clock: float, period: float
    ) -> Iterator[Checkpoint]:
        """The estimates that each topic's new readings give: one a `period`, and one a fix."""
        readings = list(merge(*queues, key=lambda reading: reading.time))
        if readings and self._latched:
            first = readings[0].time
            readings[1:1] = [own._replace(time=max(own.time, first)) for own in self._latched]
            self._latched = []
        for reading, following in zip(readings, [*readings[1:], None], strict=False):
            restarts, admitted = self.clock.admit(reading, clock)
            if restarts or self._replay.refused > _MOST_REFUSED:
                self.restart()
            for each in admitted:
                self._add(self.streams.placed(each))
            is_due = self._has_fix or self.clock.now >= self._given + 0.9 * period
            if is_due and not (following and following.time == reading.time):
                yield from self._estimate(self.clock.now)
                self._tidy(self.clock.now)

    def idle(self, clock: float, period: float) -> Iterator[Checkpoint]:
        """What is still owed when no message waits; and forecasts, once all sensors are silent."""
        now = self.clock.estimated(clock)
        timeout = max(_SILENCE[0], _SILENCE[1] * self.fastest)
        if not (self.clock.is_live and timeout < now - self.clock.now < LONGEST_GAP):
            yield from self._estimate(self.clock.now)
        elif now >= self._given + period:
            self._tidy(now)
            yield from self._estimate(now)

    def _tidy(self, now: float) -> None:
        if now > self._tidied + 1:
            self._replay.forget(now - self.clock.history)
            self._tidied = now

    def _add(self, reading: Reading) -> None:
        self._replay.add(reading)
        known = [name for name, value in reading.values.items() if not math.isnan(value)]
        self._has_fix |= any(self.streams.places[name][-1] == "east" for name in known)
        heard = set(map(self._owner.get, known))
        for sensor in {self._owner[name] for name in reading.values if name in self._owner}:
            self.health[sensor].is_void = sensor not in heard
            if sensor in heard:
                self.health[sensor].heard(reading.time)

    def _estimate(self, time: float) -> Iterator[Checkpoint]:
        """Stamps only ever rise, unless the filter starts again."""
        self._has_fix = False
        if time > self._given and (found := self._replay.at(time)) and found.result:
            faults = found.result.fault.tolist() if self._gives_faults else []
            for sensor, fault in zip(self._sensors, faults, strict=False):
                if sensor in self.health:
                    self.health[sensor].judged(fault, min(time - self._given, 1.0))
            self._given = time
            if not (found.result.covariance.diagonal() > self._unknown).any():
                self._last = found
                yield found  # REP 105 leaves the map detached until the robot is localised
