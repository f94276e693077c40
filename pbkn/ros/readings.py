"""A live message as a filter's columns, by the code that reads the same message from a bag."""

import re
from collections import Counter, deque
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from pbkn.common.errors import PbknError, listing
from pbkn.data.geodetic import GEODETIC, LOCAL, SEPARATION, Origin
from pbkn.data.logs import fields
from pbkn.data.logs.clocks import MOST_LEAD
from pbkn.data.logs.ros.messages import fields_of, frame_ids, parts_of, stamp_of

_STEADY_LEADS = 3  # messages that must agree on how far their clock is ahead
_LARGEST = 1e9  # a larger reading is a damaged one, in any unit that ROS allows


class Reading(NamedTuple):
    stream: str
    time: float
    values: dict[str, float]  # by column
    mean_over: float = 0.0  # seconds
    fix: tuple[float, ...] = ()  # GEODETIC, which `Streams.placed` turns into the values


class Streams:
    """`columns` maps the filter's columns to ``stream:field``."""

    def __init__(
        self, columns: Mapping[str, str], required: Sequence[str], origin: Origin | None
    ) -> None:
        self.places = {
            name: tuple(at.rsplit(":", 1)) for name, at in columns.items() if at[:1] == "/"
        }
        self.reads_fixes = any("east" in place for place in self.places.values())
        self.required, self.origin = set(required), origin
        if lost := [name for name in required if not re.match("/.+:", columns.get(name, ""))]:
            raise PbknError(
                f"The filter remembers no topic for {listing(lost)}. Fit it on a ROS bag, or say "
                f"where each is, as in --column {lost[0]}=/TOPIC:FIELD."
            )
        self.level: float | None = None  # the altitude of the last fix
        self._frames: dict[str, Counter[tuple[str, str]]] = {}
        self.offsets: dict[str, float] = {}  # of the streams that another clock stamps
        self._leads: dict[str, deque[float]] = {}
        self._lead = 0.0  # of the stamps over the node's clock

    @property
    def height(self) -> float:
        """The altitude at which a planar filter's positions lie."""
        assert self.origin is not None
        return self.origin.altitude if self.level is None else self.level

    def topic_of(self, column: str) -> str:
        return self.places[column][0].partition(":")[0]

    @property
    def topics(self) -> list[str]:
        return list(dict.fromkeys(map(self.topic_of, self.places)))

    def read(self, topic: str, kind: str, message: Any, received: float) -> list[Reading]:
        """`received` is on the node's clock. It times a message that has no stamp."""
        readings = []
        for stream, part in parts_of(topic, kind, message):
            stream = self._in_frame(stream, frame_ids(part))
            wanted = {name: at[-1] for name, at in self.places.items() if at[0] == stream}
            if not wanted:
                continue
            found = fields_of(kind, part)
            fix = tuple(found[name] for name in GEODETIC if "latitude" in found)
            if fix:
                fix = (*fix[:2], fix[2] + np.nan_to_num(found.get(SEPARATION, 0.0)))
                found |= dict.fromkeys(LOCAL, np.nan)
            if absent := [f for n, f in wanted.items() if n in self.required and f not in found]:
                raise PbknError(f"a message of the type {kind} has no field {absent[0]!r}")
            if (stamp := stamp_of(part)) < 0:
                raise PbknError("a message has a stamp before 1970")
            if stamp:
                stamp -= self._offset(stream, stamp - received)
                self._lead = stamp - received
            values = {name: found.get(field, np.nan) for name, field in wanted.items()}
            values = {
                name: value if abs(value) < _LARGEST or name not in self.required else np.nan
                for name, value in values.items()
            }
            period = found.get(fields.MEAN_OVER, 0.0)
            time = stamp or max(received + self._lead, 0.0)
            readings.append(Reading(stream, time, values, period if period > 0 else 0.0, fix))
        return readings

    def _offset(self, stream: str, lead: float) -> float:
        """How far the stream's own clock is ahead, if the others keep the node's time."""
        (own := self._leads.setdefault(stream, deque(maxlen=_STEADY_LEADS))).append(lead)
        is_apart = len(own) == _STEADY_LEADS and MOST_LEAD < min(own) > max(own) - MOST_LEAD
        if is_apart and any(abs(others[-1]) < MOST_LEAD for others in self._leads.values()):
            self.offsets.setdefault(stream, max(own))
        elif lead < MOST_LEAD:
            self.offsets.pop(stream, None)
        return self.offsets.get(stream, 0.0)

    def _in_frame(self, stream: str, ids: tuple[str, str]) -> str:
        """As in a bag, a topic's own name stands for its most frequent frame."""
        counts = self._frames.setdefault(stream, Counter())
        if not any(ids):
            return stream
        counts[ids] += 1
        if len(counts) > fields.MOST_FRAMES:
            del counts[counts.most_common()[-1][0]]
        apart = ":".join(filter(None, [stream, *ids]))
        is_named = any(at[0] == apart for at in self.places.values())
        return apart if is_named or counts[ids] < max(counts.values()) else stream

    def placed(self, reading: Reading) -> Reading:
        """With east, north and up. Only a fix whose stamp is believed may become the origin."""
        if not reading.fix or np.isnan(reading.fix[0]):
            return reading
        fix = np.array([reading.fix])
        fix[0, 2] = fix[0, 2] if abs(fix[0, 2]) < _LARGEST else np.nan
        origin = self.origin = self.origin or Origin.first_of(fix)
        assert origin is not None
        self.level = float(np.nan_to_num(fix[0, 2], nan=origin.altitude))
        local = dict(zip(LOCAL, origin.to_local(fix)[0].tolist(), strict=True))
        values = {n: local.get(self.places[n][-1], value) for n, value in reading.values.items()}
        return reading._replace(values=values)
