"""One recording, perhaps in several files, and the field that each ``stream:field`` names."""

import os
from collections.abc import Collection, Container, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from pbkn.common.errors import PbknError, warn
from pbkn.common.packing import Floats
from pbkn.data.geodetic import LOCAL, Origin
from pbkn.data.logs import fields
from pbkn.data.logs.clocks import check_clock, clock_offsets
from pbkn.data.logs.formats import format_of
from pbkn.data.logs.log import Log, has_fixes, is_in_namespace, with_local
from pbkn.data.logs.reading import any_log, nearest, no_such_stream
from pbkn.data.logs.rows import Series
from pbkn.data.logs.sensors import read_sensor
from pbkn.data.tables.naming import fold, how_to_map, listing

_MOST_COMPARED = 16  # fields, to tell two rows apart; the standard ones come first
_BOOKKEEPING = ("time", "receive_time", "header.seq", "segment", fields.TRACK)


@dataclass
class Recording:
    name: str
    clock: str | None  # the mapping's entry for the time
    logs: list[Log] = field(default_factory=list)
    places: dict[str, tuple[Log, str]] = field(default_factory=dict)  # by each name of a stream
    offsets: dict[str, float] = field(default_factory=dict)  # of the streams' clocks
    _ordered: dict[str, tuple[Any, Any]] = field(default_factory=dict)

    @classmethod
    def open(cls, name: str, files: Mapping[str, Any], columns: Mapping[str, str]) -> "Recording":
        """Only what `columns` may name is decoded. A log by itself has the key ''."""
        clock = next((column for key, column in columns.items() if fold(key) == "time"), None)
        named = {column.rpartition(":")[0] for column in columns.values()} - {""}
        bare = any(":" not in column for key, column in columns.items() if fold(key) != "time")
        recording = cls(name, clock)
        for key, file in files.items():
            if not isinstance(key, str) or not isinstance(file, str | os.PathLike | pd.DataFrame):
                raise PbknError(
                    f"A recording maps names to paths or DataFrames, as in {{'gps': 'gps.csv'}}, "
                    f"not {key!r} to {type(file).__name__}. For arrays use pbkn.dataset."
                )
            stream, _, column = (clock or "").rpartition(":")
            own_clock = column if stream in ("", key) and column else None
            if isinstance(file, pd.DataFrame) or not format_of(file):
                try:
                    log = read_sensor(key, file, own_clock)
                except PbknError:
                    if key in named or bare or not named:
                        raise
                    continue  # no column is read from it
            else:
                wanted = named | {stream.removeprefix(f"{key}:") for stream in named}
                log = any_log(file, None if bare or not named or key in named else wanted)
            recording._add(key, log, files)
        for short in sorted(named - recording.places.keys()):
            topics = [t for log in recording.logs for t in log.kinds if is_in_namespace(t, short)]
            if len(topics) == 1 and topics[0] in recording.places:
                warn(f"There is no stream {short!r}. The one that ends so is read: {topics[0]!r}.")
                recording.places[short] = recording.places[topics[0]]
        return recording

    def _add(self, key: str, log: Log, keys: Container[str]) -> None:
        for stream in log.streams:
            # A name that two files share needs its file's key in front.
            if stream not in keys and any(stream in other.streams for other in self.logs):
                self.places.pop(stream, None)
            elif stream not in keys:
                self.places[stream] = log, stream
            if key and key != stream:
                self.places[f"{key}:{stream}"] = log, stream
        if key and len(log.streams) == 1:
            self.places[key] = log, next(iter(log.streams))
        self.logs.append(log)

    def find(self, column: str) -> tuple[str, str] | None:
        """The stream and the field. A field that only one stream has needs no stream."""
        stream, colon, name = (part.strip() for part in column.rpartition(":"))
        candidates = [stream] if colon else self.streams()
        found = [
            (candidate, match)
            for candidate in candidates
            if candidate in self.places and (match := _spelled(name, self._fields(candidate)))
        ]
        if len(found) > 1:
            options = listing(f"{stream}:{name}" for stream, name in found)
            raise PbknError(f"Several streams have the field {name!r}. Choose one of: {options}.")
        return found[0] if found else None

    def missing(self, name: str, column: str) -> PbknError:
        """Why `find` does not find the column for the model's `name`."""
        stream, colon, part = (part.strip() for part in column.rpartition(":"))
        if colon and stream not in self.places:
            return no_such_stream(stream, self.logs, self.streams())
        if colon:
            known = self._fields(stream)
            return PbknError(
                f"The stream {stream!r} has no field {part!r}.{nearest(part, known)} Its fields "
                f"are: {listing(known)}."
            )
        streams = dict.fromkeys([*self.streams(), *(n for log in self.logs for n in log.kinds)])
        return PbknError(
            f"No stream has a field {part!r}. Say where {name} is, with "
            f"{how_to_map(name, 'STREAM:FIELD')}. The streams are: {listing(streams)}. "
            "'pbkn inspect' lists their fields."
        )

    def is_local(self, stream: str, name: str) -> bool:
        """Whether the field is in metres from an origin that pbkn sets."""
        return name in LOCAL and has_fixes(self.frame(stream))

    def has_column(self, stream: str, name: str) -> bool:
        """Whether the user's own table has such a column of numbers."""
        return self.places[stream][0].format == "table" and bool(_spelled(name, self.frame(stream)))

    def frame(self, stream: str) -> pd.DataFrame:
        log, own = self.places[stream]
        return log.streams[own]

    def tracks(self, stream: str) -> dict[str, "Recording"]:
        """The recording once for each track of a stream that has several, such as GPX's."""
        log, own = self.places[stream]
        if fields.TRACK not in log.streams[own]:
            return {}
        found = {}
        for number, frame in log.streams[own].groupby(fields.TRACK):
            part = replace(log, streams=log.streams | {own: frame})
            places = {k: (part if v[0] is log else v[0], v[1]) for k, v in self.places.items()}
            found[f"{number:g}"] = replace(self, places=places, _ordered={})
        return found if len(found) > 1 else {}

    def first_fix(self, stream: str) -> Origin | None:
        return self.places[stream][0].first_fix()

    def align_clocks(self, streams: Collection[str]) -> None:
        """Among the streams of each bag, unless the user has said which time to take."""
        if self.clock is not None:
            return
        for bag in (log for log in self.logs if log.frames):
            own = {name: self.frame(name) for name in streams if self.places[name][0] is bag}
            self.offsets |= clock_offsets(own)

    def stamps(self, stream: str) -> Floats:
        """In the file's order."""
        where, _, clock = (self.clock or "").rpartition(":")
        is_own = self.places[stream][0].format != "table" and where in ("", stream)
        frame = self.frame(stream)
        time = frame[clock if is_own and clock in frame else "time"].to_numpy()
        return time - self.offsets.get(stream, 0.0)

    def has_value(self, stream: str, name: str) -> bool:
        frame = self.frame(stream)
        name = "latitude" if self.is_local(stream, name) else name
        return name in frame and bool(frame[name].notna().any())

    def series(self, stream: str, name: str, origin: Origin | None) -> Series:
        log, own = self.places[stream]
        if name in log.faults:
            raise log.faults[name]
        frame = log.streams[own]
        frame = with_local(frame, origin) if self.is_local(stream, name) else frame
        if stream not in self._ordered:
            time = self.stamps(stream)
            compared = [n for n in frame if n not in _BOOKKEEPING][:_MOST_COMPARED]
            check_clock(stream, time, frame[compared].to_numpy(float))
            order = np.argsort(time, kind="stable")[: np.count_nonzero(~np.isnan(time))]
            self._ordered[stream] = time[order], order
        time, order = self._ordered[stream]
        return Series(stream, time, frame[name].to_numpy(float)[order])

    @property
    def header(self) -> list[str]:
        """The fields of all streams."""
        return [name for stream in self.streams() for name in self._fields(stream)]

    def streams(self) -> list[str]:
        """One name for each stream: the file's key, or else its own."""
        names: dict[tuple[int, str], str] = {}
        for name, (log, own) in self.places.items():
            if (id(log), own) not in names or not name.endswith(f":{own}"):
                names[id(log), own] = name
        return list(names.values())

    def _fields(self, stream: str) -> list[str]:
        log, own = self.places[stream]
        frame = log.streams[own]
        return list(dict.fromkeys([*(LOCAL if has_fixes(frame) else ()), *frame, *log.faults]))


def _spelled(name: str, known: Iterable[str]) -> str | None:
    names = list(known)
    return name if name in names else next((n for n in names if fold(n) == fold(name)), None)
