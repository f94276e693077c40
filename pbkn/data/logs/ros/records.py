"""The records of a ROS 1 bag or an MCAP file in the order written, without the index.

rosbags needs the index, which a recorder writes last, so a crash leaves none.
"""

import bz2
import io
import os
import struct
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from typing import IO, Any, NamedTuple

from pbkn.common.errors import PbknError, import_extra
from pbkn.data.compression import ZSTD_MODULE

CHUNK_BYTES = 2**29  # unpacked; recorders write chunks of about a megabyte
_ROS1_MESSAGE, _ROS1_CHUNK, _ROS1_CONNECTION = b"\x02", b"\x05", b"\x07"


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


def _sized(file: IO[bytes]) -> bytes:
    """Bytes that follow their own count."""
    count = file.read(4)
    size = int.from_bytes(count, "little")
    data = file.read(size) if size <= CHUNK_BYTES else b""
    if len(count) < 4 or len(data) < size:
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
            kind, definition = about["type"], about["message_definition"]
            channels[header["conn"]] = Channel(topic, kind, definition, "ros1")
        elif header.get("op") == _ROS1_MESSAGE and header.get("conn") in channels:
            seconds, nanoseconds = struct.unpack("<II", header["time"])
            yield Message(channels[header["conn"]], seconds * 10**9 + nanoseconds, data)


class _Whole(io.BytesIO):
    """mcap would take a record that is cut short for a whole one."""

    def read(self, size: int | None = -1) -> bytes:
        return data if len(data := super().read(size)) == size else b""


class _Lenient:
    """mcap would drop a chunk that is cut short, when it finds no padding after it."""

    def __init__(self, file: IO[bytes]) -> None:
        self.file, self.has_ended = file, False

    def read(self, size: int) -> bytes:
        if (data := self.file.read(size)) or self.has_ended:
            return data
        self.has_ended = True
        return b"\0"


def scan_mcap(file: IO[bytes]) -> Iterator[Message]:
    """The chunks are unpacked here, since mcap gives up at a damaged one, or one cut short."""
    mcap = import_extra("mcap.records", "logs", "Reading an MCAP file without its index")
    Reader = import_module("mcap.stream_reader").StreamReader
    schemas, channels = dict[int, tuple[str, str]](), dict[int, Channel]()
    source, faults = _Lenient(file), list[Exception]()

    def messages(records: Iterator[Any]) -> Iterator[Message]:
        for own in records:
            if isinstance(own, mcap.Chunk):
                with _skipping(faults):
                    data = unpacked(own.compression, own.data)
                    is_whole = len(data) == own.uncompressed_size
                    if is_whole and own.uncompressed_crc not in (0, zlib.crc32(data)):
                        raise Damage
                    with suppress(import_module("mcap.exceptions").EndOfFile):
                        yield from messages(Reader(_Whole(data), skip_magic=True).records)
            elif isinstance(own, mcap.Schema):
                schemas[own.id] = own.name, own.data.decode(errors="replace")
            elif isinstance(own, mcap.Channel):
                schema = schemas.get(own.schema_id, ("", ""))
                channels[own.id] = Channel(own.topic, *schema, own.message_encoding)
            elif isinstance(own, mcap.Message) and own.channel_id in channels:
                yield Message(channels[own.channel_id], own.log_time, own.data)

    with _skipping(faults):
        every = Reader(source, emit_chunks=True, record_size_limit=None).records
        yield from messages(r for r in every if isinstance(r, mcap.Chunk) or not source.has_ended)
    if faults:
        raise Damage
