"""The records of a ROS 1 bag or an MCAP file in the order written, without the index.

rosbags needs the index, which a recorder writes last, so a crash leaves none.
"""

import bz2
import io
import os
import struct
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO, Any, NamedTuple

from pbkn.common.errors import PbknError, import_extra
from pbkn.data.compression import ZSTD_MODULE

CHUNK_BYTES = 2**29  # unpacked; recorders write chunks of about a megabyte
_ROS1_MESSAGE, _ROS1_CHUNK, _ROS1_CONNECTION = b"\x02", b"\x05", b"\x07"
_SCHEMA, _CHANNEL, _MESSAGE, _CHUNK, _DATA_END = 3, 4, 5, 6, 15


class Channel(NamedTuple):
    topic: str
    type: str
    definition: str  # empty if the file has none
    encoding: str  # of the messages: "ros1" or "cdr"


class Message(NamedTuple):
    channel: Channel
    received: int  # nanoseconds
    data: bytes


class Damage(Exception):
    """Raised once all that can be read has been given."""


def unpacked(compression: str, data: bytes) -> bytes:
    """As much as `data` holds, even if it is cut short."""
    if compression in ("", "none"):
        return data
    if compression == "bz2":
        unpacker: Any = bz2.BZ2Decompressor()
    elif compression == "lz4":
        unpacker = import_extra("lz4.frame", "logs", "Unpacking it").LZ4FrameDecompressor()
    elif compression == "zstd":
        unpacker = import_extra(ZSTD_MODULE, "logs", "Unpacking it").ZstdDecompressor()
    else:
        raise ValueError(f"the compression {compression!r} is unknown")
    return unpacker.decompress(data, CHUNK_BYTES)


@contextmanager
def _skipping(faults: list[Exception]) -> Iterator[None]:
    """Each packer has its own errors for a damaged chunk, and the next one may be whole."""
    try:
        yield
    except (PbknError, MemoryError):
        raise
    except Exception as error:
        faults.append(error)


def _sized(file: IO[bytes], width: int = 4) -> bytes:
    """Bytes that follow their own count."""
    count = file.read(width)
    size = int.from_bytes(count, "little")
    data = file.read(size) if size <= CHUNK_BYTES else b""
    if len(count) < width or len(data) < size:
        raise Damage
    return data


def _header(data: bytes) -> dict[str, bytes]:
    file, entries = io.BytesIO(data), {}
    while file.tell() < len(data):
        name, _, value = _sized(file).partition(b"=")
        entries[name.decode(errors="replace")] = value
    return entries


def _at_end(file: IO[bytes]) -> bool:
    if not file.read(1):
        return True
    file.seek(-1, os.SEEK_CUR)
    return False


def scan_ros1(file: IO[bytes]) -> Iterator[Message]:
    if (version := file.read(13)) != b"#ROSBAG V2.0\n":
        raise PbknError(f"it begins with {version!r}, and only version 2.0 of bags is read")
    first = _header(_sized(file))
    if first.get("encryptor"):
        raise PbknError("it is encrypted")
    _sized(file)
    yield from _ros1_records(file, {})
    raise Damage  # or its index would have served


def _ros1_records(file: IO[bytes], channels: dict[bytes, Channel]) -> Iterator[Message]:
    while not _at_end(file):
        header = _header(_sized(file))
        if header.get("op") == _ROS1_CHUNK:
            compression = header["compression"].decode()
            size = int.from_bytes(file.read(4), "little")
            if compression == "none":  # its records follow; one still open has the size 0
                continue
            data = file.read(min(size or CHUNK_BYTES, CHUNK_BYTES))
            with _skipping([]):
                yield from _ros1_records(io.BytesIO(unpacked(compression, data)), channels)
            continue
        data = _sized(file)
        if header.get("op") == _ROS1_CONNECTION:
            about = {key: value.decode(errors="replace") for key, value in _header(data).items()}
            topic = header["topic"].decode(errors="replace")
            channels[header["conn"]] = Channel(
                topic, about["type"], about["message_definition"], "ros1"
            )
        elif header.get("op") == _ROS1_MESSAGE and header.get("conn") in channels:
            seconds, nanoseconds = struct.unpack("<II", header["time"])
            yield Message(channels[header["conn"]], seconds * 10**9 + nanoseconds, data)


def scan_mcap(file: IO[bytes]) -> Iterator[Message]:
    file.read(8)
    ended = yield from _mcap_records(file, {}, {})
    file.seek(-8, os.SEEK_END)
    if not ended or not file.read().startswith(b"\x89MCAP"):
        raise Damage


def _mcap_records(
    file: IO[bytes], schemas: dict[int, tuple[str, str]], channels: dict[int, Channel]
) -> Any:
    """Yields messages, and returns whether the data came to its proper end undamaged."""
    faults: list[Exception] = []
    while opcode := file.read(1):
        if opcode[0] == _CHUNK:
            size = int.from_bytes(file.read(8), "little")
            record = io.BytesIO(file.read(min(size, CHUNK_BYTES)))
            with _skipping(faults):
                *_, length, checksum = struct.unpack("<QQQI", record.read(28))
                compression = _sized(record).decode()
                data = unpacked(compression, record.read(int.from_bytes(record.read(8), "little")))
                if len(data) == length and checksum and zlib.crc32(data) != checksum:
                    raise Damage
                yield from _mcap_records(io.BytesIO(data), schemas, channels)
            continue
        record = io.BytesIO(_sized(file, 8))
        key = int.from_bytes(record.read(2), "little")
        if opcode[0] == _SCHEMA:
            name, _, definition = (_sized(record).decode(errors="replace") for _ in range(3))
            schemas[key] = name, definition
        elif opcode[0] == _CHANNEL:
            schema = schemas.get(int.from_bytes(record.read(2), "little"), ("", ""))
            topic, encoding = (_sized(record).decode(errors="replace") for _ in range(2))
            channels[key] = Channel(topic, *schema, encoding)
        elif opcode[0] == _MESSAGE and key in channels:
            _, received, _ = struct.unpack("<IQQ", record.read(20))
            yield Message(channels[key], received, record.read())
        elif opcode[0] in (0, _DATA_END):
            return not faults and opcode[0] == _DATA_END
    return False
