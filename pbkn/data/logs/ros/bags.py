"""From a bag's files to its streams, a message at a time, so that memory follows the numbers."""

import mmap
import re
import sqlite3
import struct
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import closing
from importlib import import_module
from pathlib import Path
from typing import IO, cast

from pbkn.common.errors import PbknError, import_extra, warn
from pbkn.data.logs.log import Log, Wanted, end_of_data, is_in_namespace, progress_bar
from pbkn.data.logs.ros import records
from pbkn.data.logs.ros.messages import Decoder
from pbkn.data.logs.ros.records import Channel, Damage, Message
from pbkn.data.logs.ros.sqlite import read_sqlite

STORAGES = {
    b"#ROSBAG V": "ROS 1 bag",
    b"\x89MCAP0\r\n": "ROS 2 bag (MCAP)",
    b"SQLite format 3\0": "ROS 2 bag (SQLite)",
}
_BULK = re.compile(
    r"/(\w*Image|\w*Video|PointCloud2?|OccupancyGrid\w*|Costmap\w*|Octomap\w*|Marker\w*|Path|Log"
    r"|\w*Packet\w*|VelodyneScan)$"
)
_READ = mmap.ACCESS_READ
IsWanted = Callable[[Channel], bool]
Show = Callable[[float], None]


def read_bag(source: str, files: list[Path], wanted: Wanted) -> Log:
    import_extra("rosbags", "logs", f"Reading the ROS bag {source}")
    log, decoder = Log(source, "ROS bag"), Decoder()
    damaged = []

    def is_wanted(channel: Channel) -> bool:
        topic, kind = channel.topic, channel.type.replace("/msg/", "/")
        log.kinds[topic] = kind
        if wanted is not None:
            asked = any(name == topic or name.startswith(f"{topic}:") for name in wanted)
            asked |= any(is_in_namespace(topic, name) for name in wanted)
            return asked or kind.endswith("/NavSatFix")  # which may hold the origin
        if _BULK.search(kind):
            log.unread[topic] = "images, maps, point clouds and the like are read only by name"
        return topic not in log.unread

    sizes = [file.stat().st_size for file in files]
    with progress_bar(Path(source).name, sum(sizes)) as show:
        for number, file in enumerate(files):

            def show_part(share: float, number: int = number) -> None:
                show((sum(sizes[:number]) + share * sizes[number]) / sum(sizes))

            with file.open("rb") as opened:
                head = opened.read(16)
            log.format = next(kind for magic, kind in STORAGES.items() if head.startswith(magic))
            try:
                for message in _messages(file, log.format, is_wanted, show_part):
                    decoder.add(message)
            except (Damage, sqlite3.DatabaseError, struct.error, KeyError, UnicodeError):
                damaged.append(source if len(files) == 1 else f"{file.name} in {source}")
            except PbknError as error:
                raise PbknError(f"Cannot read {source}: {error}.") from error
    log.streams, log.frames = decoder.streams(source), decoder.frames
    log.kinds |= {name: log.kinds[topic] for name, topic in decoder.topic_of.items()}
    fixes = [name for name in log.streams if log.kinds[name].endswith("/NavSatFix")]
    first = {n: log.streams[n]["time"][log.streams[n]["latitude"].notna()].min() for n in fixes}
    log.receivers = sorted((name for name in fixes if first[name] >= 0), key=first.__getitem__)
    for name in damaged:
        warn(f"{name} is cut short or damaged. Its whole messages were read.")
    _tell_of_failures(log, decoder)
    return log


def _tell_of_failures(log: Log, decoder: Decoder) -> None:
    notes = []
    for topic, (count, reason) in decoder.failures.items():
        notes.append(f"{count:,} of {topic} ({log.kinds[topic]}: {reason})")
        if topic not in decoder.topic_of.values():
            log.unread[topic] = f"its {count:,} messages cannot be decoded: {reason}"
    if notes:
        warn(f"{log.source}: messages that cannot be decoded were skipped: {'; '.join(notes)}.")


def _messages(path: Path, storage: str, is_wanted: IsWanted, show: Show) -> Iterator[Message]:
    if "SQLite" in storage:
        yield from read_sqlite(path, is_wanted, show)
        return
    is_ros1 = storage.startswith("ROS 1")
    given = Counter[str]()
    try:
        for message in _by_index(path, is_ros1, is_wanted, show):
            given[message.channel.topic] += 1
            yield message
    except MemoryError:
        raise
    except Exception:  # whatever keeps rosbags from the rest, a scan gets what there is
        size = end_of_data(path)
        with path.open("rb") as whole, mmap.mmap(whole.fileno(), size, access=_READ) as data:
            file = cast(IO[bytes], data)
            for message in (records.scan_ros1 if is_ros1 else records.scan_mcap)(file):
                if given[message.channel.topic]:
                    given[message.channel.topic] -= 1
                elif is_wanted(message.channel):
                    show(file.tell() / size)
                    yield message


def _by_index(path: Path, is_ros1: bool, is_wanted: IsWanted, show: Show) -> Iterator[Message]:
    """Chunks without a wanted message are never unpacked."""
    if is_ros1:
        reader = import_module("rosbags.rosbag1").Reader(path)
    else:
        reader = import_module("rosbags.rosbag2.storage_mcap").McapReader(path)
    reader.open()
    with closing(reader):
        channels = {}
        for each in reader.connections:
            encoding = "ros1" if is_ros1 else each.ext.serialization_format
            channels[each.id] = Channel(each.topic, each.msgtype, each.msgdef.data, encoding)
        chosen = [each for each in reader.connections if is_wanted(channels[each.id])]
        total, count = sum(each.msgcount for each in chosen), 0
        for connection, received, data in reader.messages(chosen) if chosen else ():
            count += 1
            if not count % 256:
                show(count / max(total, count))
            yield Message(channels[connection.id], received, data)
        if count < total or not channels:
            raise Damage  # the index is not complete
