"""``pbkn inspect``: a log's streams and their fields."""

import re
import textwrap
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from pbkn.cli.messages import printable
from pbkn.common.errors import PbknError
from pbkn.data.logs.formats import format_of
from pbkn.data.logs.log import Log, with_local
from pbkn.data.logs.reading import any_log
from pbkn.data.tables.naming import Naming
from pbkn.data.tables.sources import open_source

_WIDTH = 100


def inspect(path: Path) -> None:
    try:
        lines = list(_described(any_log(path, None)))
    except PbknError:
        # A table of several tracks, or without times, is no stream; but it has columns to show.
        content = None if format_of(path) else open_source(path, Naming((), None))
        if isinstance(content, xr.Dataset):
            lines = [f"{path}: a Dataset", *_wrapped(list(map(str, content)))]
        elif content is not None and len(content.header) > 1 and content.delimiter != " ":
            lines = [f"{path}: a table", *_wrapped(list(content.header))]
        else:
            raise
    for line in lines:
        print(printable(line))


def _described(log: Log) -> Iterator[str]:
    log.warn_of_losses()
    count, origin = len(log.streams), log.first_fix()
    yield f"{log.source}: {log.format}, {count:,} stream{'s' * (count != 1)}"
    if origin:
        latitude, longitude, altitude = origin
        yield f"Origin of east, north and up: {latitude:.8f}, {longitude:.8f}, {altitude:.2f} m"
    for name, frame in log.streams.items():
        yield ""
        yield "  ".join(filter(None, [name, log.kinds.get(name), _extent(frame)]))
        yield from _wrapped(list(with_local(frame, origin)))
    topics = {name.partition(":")[0] for name in log.streams}
    if rest := [name for name in log.kinds if name not in log.streams and name not in topics]:
        yield from ("", "Not read:")
        for name in rest:
            yield f"{name}  {log.kinds[name]}  {log.unread.get(name, 'no messages')}"
    yield from ("", "Name a field as --column obs_x=STREAM:FIELD.")


def _extent(frame: pd.DataFrame) -> str:
    time = np.sort(frame["time"].to_numpy())
    parts = [f"{len(time):,} row{'s' * (len(time) != 1)}"]
    if "latitude" in frame and (fixes := frame["latitude"].count()) < len(time):
        parts.append(f"{fixes:,} with a fix")
    parts.append(f"{time[0]:.3f} to {time[-1]:.3f} s")
    if len(steps := np.diff(np.unique(time))):
        parts.append(f"{1 / np.median(steps):.3g} Hz")
    return ", ".join(parts)


def _wrapped(names: list[str]) -> list[str]:
    """The entries of an array go as one name, such as ``covariance[0..35]``."""
    last: dict[str, str] = {}
    for name in names:
        entry = re.fullmatch(r"(.*)\[(\d+)\]", name)
        if entry and entry[2] != "0" and f"{entry[1]}[0]" in last:
            last[f"{entry[1]}[0]"] = f"{entry[1]}[0..{entry[2]}]"
        else:
            last[name] = name
    indent = "    "
    return textwrap.wrap(
        ", ".join(last.values()),
        _WIDTH,
        initial_indent=indent,
        subsequent_indent=indent,
        break_long_words=False,
        break_on_hyphens=False,
    )
