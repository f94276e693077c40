"""ROS messages as rows of numbers, under the dotted names that `rostopic echo` shows."""

import re
from array import array
from collections.abc import Callable
from functools import cache
from importlib import import_module
from typing import Any

import numpy as np
import pandas as pd

from pbkn.common import limits
from pbkn.common.errors import listing, warn
from pbkn.data.compression import ZSTD
from pbkn.data.logs import fields
from pbkn.data.logs.ros.known import known
from pbkn.data.logs.ros.records import Channel, Message, unpacked

LONGEST_ARRAY, LONGEST_LIST = 64, 16  # of numbers and of messages; longer ones are left out
_MOST_FIELDS = 1024


class _Buffer:
    """One stream. Messages whose arrays have the same lengths share their names."""

    def __init__(self, kind: str) -> None:
        self.kind, self.count = kind, 0
        self.frames: dict[tuple[str, str], int] = {}  # numbered as they come
        self.blocks: dict[tuple[int, ...], tuple[list[str], array[float]]] = {}

    def add(self, message: Any, received: int) -> None:
        frame = self.frames.setdefault(frame_ids(message), len(self.frames))
        values = [self.count, frame, stamp_of(message), received / 10**9]
        lengths: list[int] = []
        _flatten(message, values, lengths)
        if (shape := tuple(lengths)) not in self.blocks:
            names: list[str] = []
            _flatten(message, [], [], names)
            self.blocks[shape] = ["#", "#frame", "#sent", "receive_time", *names], array("d")
        self.blocks[shape][1].extend(values)
        self.count += 1
        if not self.count % 2**16:
            what, way_out = f"A stream of {self.kind}", "Split the bag, or name fewer streams."
            limits.check_memory(what, self.count * len(values), way_out)

    def by_frame(self) -> dict[tuple[str, str], pd.DataFrame]:
        """The most frequent first. Messages that name no frame go with those."""
        own: dict[str, Any] = {}
        while self.blocks:
            names, values = self.blocks.pop(next(iter(self.blocks)))
            block = np.frombuffer(values).reshape(-1, len(names))
            rows = block[:, 0].astype(int)
            for name, column in zip(names[1:], block.T[1:], strict=True):
                if name not in own and len(own) < _MOST_FIELDS:
                    own[name] = np.full(self.count, np.nan)
                if name in own:
                    own[name][rows] = column
        numbers = own.pop("#frame").astype(int)
        counts = np.bincount(numbers)
        named = [ids for ids in self.frames if any(ids)]
        named = named if len(named) <= fields.MOST_FRAMES else []
        main, *others = sorted(named, key=lambda ids: -counts[self.frames[ids]]) or [("", "")]
        parts = {ids: numbers == self.frames[ids] for ids in others}
        parts = {main: ~np.any([*parts.values(), numbers < 0], axis=0)} | parts
        return {
            ids: _stream(self.kind, {k: v[rows] for k, v in own.items()} if others else own, ids)
            for ids, rows in parts.items()
        }


def stamp_of(message: Any) -> float:
    """Zero if it has none."""
    stamp: Any = getattr(getattr(message, "header", message), "stamp", None)
    return stamp.sec + stamp.nanosec / 1e9 if hasattr(stamp, "nanosec") else 0.0


def parts_of(topic: str, kind: str, message: Any) -> list[tuple[str, Any]]:
    """With their streams. Transforms have one for each pair of frames."""
    if not kind.lower().endswith("/tfmessage"):
        return [(topic, message)]
    return [(":".join([topic, *frame_ids(each)]), each) for each in message.transforms]


def fields_of(kind: str, message: Any) -> dict[str, float]:
    """One live message's row, as its stream would have it."""
    names: list[str] = []
    values: list[Any] = []
    _flatten(message, values, [], names)
    own = dict(zip(names, np.array(values, float)[:, None], strict=True))
    with np.errstate(all="ignore"):
        standard = known(kind, own, frame_ids(message))
    raw = {f"raw.{name}": own[name] for name in standard if name in own}
    derived = {name: float(value[0]) for name, value in (raw | standard).items()}
    return dict(zip(names, map(float, values), strict=True)) | derived


def frame_ids(message: Any) -> tuple[str, str]:
    frame = getattr(getattr(message, "header", None), "frame_id", "")
    return str(frame).lstrip("/"), str(getattr(message, "child_frame_id", "")).lstrip("/")


def _stream(kind: str, own: dict[str, Any], ids: tuple[str, str]) -> pd.DataFrame:
    sent, received = own.pop("#sent"), own["receive_time"]
    time = received
    if (stamped := sent != 0).any():
        # A stamp of zero was left unset, unless a simulation's clock starts there.
        guess = np.maximum(received + np.median((sent - received)[stamped]), 0)
        time = np.where(stamped | (guess < 1), sent, guess)
    return fields.stream(time, known(kind, own, ids), own)


@cache
def _members(kind: Any) -> list[str]:
    """Without the type's constants."""
    if hasattr(kind, "get_fields_and_field_types"):  # rclpy's classes
        return list(kind.get_fields_and_field_types())
    declared = kind.__dataclass_fields__.values()
    names = [each.name for each in declared if "ClassVar" not in str(each.type)]
    return [name for name in names if not name.startswith(("__", "structure_needs"))]


def _flatten(
    message: Any,
    values: list[Any],
    lengths: list[int],
    names: list[str] | None = None,
    prefix: str = "",
    in_list: bool = False,
) -> None:
    """Append the numbers, the lengths of the arrays, and (only if asked) the names."""
    kind: Any = type(message)
    for member in _members(kind):
        value = getattr(message, member)
        name = "" if names is None else prefix + member
        value = value[0] if isinstance(value, bytes) else value  # rclpy's form of an octet
        if isinstance(value, int | float):
            values.append(value)
            if names is not None:
                names.append(name)
        elif isinstance(value, np.ndarray | array):
            lengths.append(len(value) if len(value) <= LONGEST_ARRAY else 0)
            values += value[: lengths[-1]].tolist()
            if names is not None:
                names += [f"{name}[{index}]" for index in range(lengths[-1])]
        elif isinstance(value, list):
            fits = not in_list and 0 < len(value) <= LONGEST_LIST
            fits = fits and not isinstance(value[0], str | bytes | bool)
            lengths.append(len(value) if fits else 0)
            for index in range(lengths[-1]):
                _flatten(value[index], values, lengths, names, f"{name}[{index}].", True)
        elif not isinstance(value, str):
            _flatten(value, values, lengths, names, f"{name}.", in_list)


class Decoder:
    """Takes a bag's messages, and gives its streams."""

    def __init__(self) -> None:
        self.failures: dict[str, tuple[int, str]] = {}  # by topic: how many, and why
        self.topic_of: dict[str, str] = {}
        self.frames: dict[str, tuple[str, str]] = {}
        self._buffers: dict[str, _Buffer] = {}
        self._parsers: dict[tuple[str, ...], Callable[[bytes], Any] | str] = {}

    def add(self, message: Message) -> None:
        channel, received, data = message
        if (parser := self._parsers.get(channel[1:])) is None:
            parser = self._parsers[channel[1:]] = _parser(channel)
        try:
            if isinstance(parser, str):
                raise LookupError(parser)
            decoded = parser(unpacked("zstd", data) if data[:4] == ZSTD else data)
        except Exception as error:  # rosbags passes on whatever a damaged message causes
            reason = parser if isinstance(parser, str) else f"damaged, {type(error).__name__}"
            self.failures[channel.topic] = self.failures.get(channel.topic, (0,))[0] + 1, reason
            return
        for name, part in parts_of(channel.topic, channel.type, decoded):
            if name not in self._buffers:
                self._buffers[name] = _Buffer(channel.type)
                self.topic_of[name] = channel.topic
            self._buffers[name].add(part, received)

    def streams(self, source: str) -> dict[str, pd.DataFrame]:
        """Messages of one topic in several frames are of several sensors, and stay apart."""
        streams = {}
        for name in sorted(self._buffers):
            (main, streams[name]), *rest = self._buffers.pop(name).by_frame().items()
            others = {":".join(filter(None, [name, *ids])): frame for ids, frame in rest}
            streams |= others
            self.frames |= dict(zip([name, *others], [main, *dict(rest)], strict=True))
            self.topic_of |= dict.fromkeys(others, self.topic_of[name])
            if others:
                warn(
                    f"{source}: {name} has messages in several frames. That stream holds those in "
                    f"{':'.join(filter(None, main))!r}; the others are in {listing(others)}."
                )
        return streams


def _parser(channel: Channel) -> Callable[[bytes], Any] | str:
    """By the bag's own definition, or else the standard one; or why there is none."""
    if channel.encoding not in ("ros1", "cdr"):
        return f"the encoding {channel.encoding!r} is not that of ROS"
    typesys, is_ros1 = import_module("rosbags.typesys"), channel.encoding == "ros1"
    kind = channel.type if channel.type.count("/") > 1 else channel.type.replace("/", "/msg/")
    try:
        store = typesys.get_typestore(typesys.Stores.EMPTY)
        idl = re.split(r"={80}\nIDL: .*\n", channel.definition)
        if len(idl) > 1 or re.search(r"^\s*module \w+", channel.definition, re.MULTILINE):
            parts = [typesys.get_types_from_idl(part) for part in idl if part.strip()]
            store.register({name: held for part in parts for name, held in part.items()})
        elif channel.definition.strip():
            store.register(typesys.get_types_from_msg(channel.definition, kind))
        store.get_msgdef(kind)
    except Exception:  # absent, incomplete or malformed
        store = typesys.get_typestore(typesys.Stores["ROS1_NOETIC" if is_ros1 else "LATEST"])
        if kind not in store.types:
            return "the bag has no usable definition of this type"
    decode = store.deserialize_ros1 if is_ros1 else store.deserialize_cdr
    return lambda data: decode(data, kind)
