"""All that the node does between a message's arrival and an estimate, without ROS."""

import math
from collections.abc import Iterator, Mapping, Sequence
from heapq import merge
from typing import TYPE_CHECKING, Any

from pbkn.api.results import unknown_variance
from pbkn.data.geodetic import Origin, map_attrs
from pbkn.data.poses import Pose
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
    def __init__(self, filt: "Filter", request: Request, settings: Mapping[str, Any]) -> None:
        """`settings` are those of `Filter.stream`."""
        self.ss, self._request = filt.ss, request
        self.streams = Streams(_columns(request), request.required, request.origin)
        places = self.streams.places
        axes = {name: places[name][-1] for name in request.names["observed"]}
        self.pose = Pose.of(filt.ss, map_attrs(Origin(0, 0, 0), filt.ss.states, axes))
        self.clock, self.restarts, self._fresh = Clock(), 0, filt.stream(**settings)
        self._sensors, owner = filt.sensors, owners(filt.ss, filt.sensors)
        read = request.names["observed"] + request.names["controls"]
        self._owner = {name: owner[name] or self.streams.topic_of(name) for name in read}
        self._gives_faults = filt._fitted.method.names_faults
        self._unknown = unknown_variance(filt._fitted.method)
        self._start()

    def restart(self) -> None:
        self.restarts += 1
        self._start()

    def _start(self) -> None:
        streams = {name: place[0] for name, place in self.streams.places.items()}
        self._replay = Replay(self._fresh, self.ss.dt, self._request.names, streams)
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
        waits = self.streams.level is None and any(
            "east" in at for at in self.streams.places.values()
        )
        return bool(self.streams.origin and self.pose.position and not waits)

    def take(
        self, queues: Sequence[Sequence[Reading]], clock: float, period: float
    ) -> Iterator[Checkpoint]:
        """The estimates that each topic's new readings give: one a `period`, and one a fix."""
        readings = list(merge(*queues, key=lambda reading: reading.time))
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
        now, patience = self.clock.estimated(clock), max(_SILENCE[0], _SILENCE[1] * self.fastest)
        if not (self.clock.is_live and patience < now - self.clock.now < LONGEST_GAP):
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
                yield found  # REP 105 leaves the map detached until the robot is localised
