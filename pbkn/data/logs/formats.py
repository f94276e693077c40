"""Which format a file is in, by its content; and the reader for each."""

import gzip
import io
import os
import re
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import yaml

from pbkn.common.errors import PbknError, import_extra, listing, warn
from pbkn.common.files import PathLike
from pbkn.data.compression import GZIP, ZSTD, ZSTD_MODULE
from pbkn.data.logs import gpx, nmea, px4, trajectories
from pbkn.data.logs.log import Log, Wanted
from pbkn.data.logs.ros.bags import STORAGES, read_bag
from pbkn.data.logs.sensors import read_sensor
from pbkn.data.tables.decoding import unicode_encoding
from pbkn.data.tables.sources import content_of, unpacking

_HEAD_BYTES = 2**16
_BINARY_TABLES = (b"PK\x03\x04", b"PAR1", b"\x89HDF", b"CDF")


def format_of(source: PathLike) -> str | None:
    """None for what is no log: perhaps a table, perhaps nothing that can be read."""
    path = Path(source).expanduser()
    if os.path.isdir(path):
        return "ros" if _bag_files(path) else None
    head = _head(path)
    if head.startswith((*STORAGES, b"rosbag2_bagfile_information")):
        return "ros"
    if head.startswith(b"ULog\x01\x12\x35"):
        return "ulog"
    if head.startswith(_BINARY_TABLES):
        return None
    text = _as_text(head)
    if re.search(r"<(\w+:)?gpx[\s>]", text[:4000]):
        return "gpx"
    lines = text.splitlines()
    if any(re.match(r"\W*\$[A-Z]{5},", line) for line in lines) or _has_checksums(text):
        return "nmea"
    return "trajectory" if trajectories.layout_of(lines[:200]) else None


def _has_checksums(text: str) -> bool:
    return sum(bool(checksum) for _, checksum in nmea.SENTENCE.findall(text)) > 1


def first_lines(source: PathLike) -> list[str]:
    return _as_text(_head(Path(source).expanduser())).splitlines()[:200]


def open_log(source: PathLike, kind: str, wanted: Wanted) -> Log:
    name, path = os.fspath(source), Path(source).expanduser()
    with unpacking(name, "a log"), ExitStack() as stack:
        if kind == "ros":
            whole = path.is_dir() or _head(path).startswith(b"rosbag2")
            files = _listed(path if path.is_dir() else path.parent) if whole else [path]
            return read_bag(name, [stack.enter_context(_unpacked(file)) for file in files], wanted)
        if kind == "ulog":
            return px4.read_ulog(name, stack.enter_context(_unpacked(path)), wanted)
        text = _as_text(text_of(path))
        if kind == "gpx":
            return gpx.read_gpx(name, text)
        if kind == "nmea":
            return nmea.read_nmea(name, text)
        layout = trajectories.layout_of(first_lines(source))
        assert layout is not None
        if not layout.columns:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", ".*read as Unix time in nanoseconds")  # EuRoC's
                return trajectories.as_euroc(read_sensor(name, source, None))
        return trajectories.read_trajectory(name, text, layout)


def text_of(path: Path) -> bytes:
    with _unpacked(path) as plain:
        return content_of(str(plain))


def _bag_files(folder: Path) -> list[Path]:
    """The parts of a bag, in order. Its metadata.yaml is not needed: a crash leaves none."""
    files = [file for file in folder.glob("*") if _head(file).startswith(tuple(STORAGES))]
    files = [file for file in files if file.with_suffix("") not in files]  # a packed copy
    return sorted(files, key=lambda file: re.sub(r"\d+", lambda n: n[0].zfill(20), file.name))


def _listed(folder: Path) -> list[Path]:
    """The parts that the bag's metadata.yaml lists; all of them, if it cannot say."""
    files = _bag_files(folder)
    try:
        about = yaml.safe_load((folder / "metadata.yaml").read_bytes())
        paths = about["rosbag2_bagfile_information"]["relative_file_paths"]
        names = {Path(path).name.removesuffix(".zstd") for path in paths}
    except (OSError, yaml.YAMLError, LookupError, TypeError):
        return files
    listed = [file for file in files if file.name.removesuffix(".zstd") in names]
    if listed and (stray := [file.name for file in files if file not in listed]):
        warn(f"{folder}: its metadata.yaml does not list {listing(stray)}, which is left out.")
    if listed and (lost := names - {file.name.removesuffix(".zstd") for file in listed}):
        warn(f"{folder} lacks {listing(sorted(lost))}, which its metadata.yaml lists.")
    return listed or files


def _open(path: Path) -> Any:
    with path.open("rb") as file:
        magic = file.read(4)
    if magic == ZSTD:
        return import_extra(ZSTD_MODULE, "logs", f"Unpacking {path}").open(path)
    return gzip.open(path) if magic.startswith(GZIP) else path.open("rb")


def _head(path: Path) -> bytes:
    """Empty for a pipe, which can be read only once, and for an unreadable file."""
    if not os.path.isfile(path):
        return b""
    head = b""
    try:
        with _open(path) as file:
            while len(head) < _HEAD_BYTES and (block := file.read1(_HEAD_BYTES)):
                head += block
    except PbknError:
        raise
    except Exception:  # each packer has its own; the reader that follows names the fault
        pass
    return head


@contextmanager
def _unpacked(path: Path) -> Iterator[Path]:
    with _open(path) as packed:
        if isinstance(packed, io.BufferedReader):
            yield path
            return
        with tempfile.TemporaryDirectory(prefix="pbkn-") as folder:
            with (plain := Path(folder, path.stem)).open("wb") as file:
                try:
                    while block := packed.read1(2**20):
                        file.write(block)
                except EOFError:
                    warn(f"{path} is cut short. It was unpacked as far as it goes.")
            yield plain


def _as_text(content: bytes) -> str:
    """Only ASCII matters in these formats, and a damaged byte spoils no more than its line."""
    text = content.decode(unicode_encoding(content), "replace")
    return re.sub("[\x0b\x0c\x1c-\x1e\x85\u2028\u2029]", "?", text.replace("\ufeff", ""))
