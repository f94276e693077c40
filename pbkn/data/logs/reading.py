"""`read_log`: a log's streams, as they are."""

import difflib
import os
from collections.abc import Iterable, Sequence
from pathlib import Path

import pandas as pd

from pbkn.common.errors import PbknError
from pbkn.common.files import PathLike
from pbkn.data.geodetic import Origin
from pbkn.data.logs.formats import format_of, open_log
from pbkn.data.logs.log import Log, Wanted, with_local
from pbkn.data.logs.sensors import read_sensor
from pbkn.data.tables.naming import listing
from pbkn.statespace import checks


def read_log(
    path: PathLike,
    *,
    origin: Sequence[float] | None = None,
    streams: Sequence[str] | None = None,
) -> dict[str, pd.DataFrame]:
    """Read a log's streams. To filter them, give the log to `read_table` instead.

    Parameters
    ----------
    path
        A ROS 1 bag, a ROS 2 bag (its folder, or an MCAP or SQLite file), a PX4 ULog, a GPX or
        NMEA file, a TUM or EuRoC trajectory, or one sensor's table. The content decides.
    origin
        Latitude and longitude in degrees and altitude in metres, from which ``east``, ``north``
        and ``up`` are measured. The default is the log's first fix.
    streams
        Only these. The default is all but images, maps and point clouds.

    Returns
    -------
    dict of str to pandas.DataFrame
        Each has ``time`` in seconds and the messages' numeric fields. Fixes, IMUs, poses and
        twists also get standard names such as ``east``, ``ax``, ``qw`` and ``vx``. A stream of
        fixes has the origin in its ``attrs``.

    Examples
    --------
    >>> import pathlib, tempfile, pbkn
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "poses.txt")
    ...     _ = path.write_text("0.5 1 2 3 0 0 0 1")
    ...     pbkn.read_log(path)["pose"][["time", "x", "qw", "heading"]].values
    array([[0.5, 1. , 1. , 0. ]])
    """
    if not isinstance(path, str | os.PathLike):
        raise PbknError(f"The log must be a path, not {type(path).__name__}.")
    start = Origin.given(origin)
    wanted = None if streams is None else checks.names("streams", streams, 1)
    log = any_log(path, wanted)
    log.warn_of_losses()
    start = start or log.first_fix()
    names = list(log.streams)
    if wanted is not None:
        under = {w: [n for n in names if n == w or n.startswith(f"{w}:")] for w in wanted}
        if absent := [name for name, found in under.items() if not found]:
            raise no_such_stream(absent[0], [log], names)
        names = [name for found in under.values() for name in found]
    return {name: with_local(log.streams[name], start) for name in names}


def any_log(path: PathLike, wanted: Wanted, clock: str | None = None) -> Log:
    """A table's one stream is named after the file. `clock` may name its time column."""
    kind = format_of(path)
    log = open_log(path, kind, wanted) if kind else read_sensor(stem(path), path, clock)
    if not log.streams and (wanted is None or not log.kinds):
        topics = f" Its topics are: {listing(log.kinds)}." if log.kinds else ""
        raise PbknError(f"{log.source} holds no message that can be used.{topics} Record it again.")
    return log


def stem(path: PathLike) -> str:
    whole = Path(os.path.abspath(path))
    return whole.name if whole.is_dir() else Path(whole.name.removesuffix(".gz")).stem


def nearest(name: str, known: Iterable[str]) -> str:
    """' Did you mean ...?' with up to three names, or nothing."""
    names = list(known)
    part = name.lower().strip("/")
    holding = sorted((other for other in names if part and part in other.lower()), key=len)
    close = list(dict.fromkeys(holding[:3] + difflib.get_close_matches(name, names)))[:3]
    return f" Did you mean {' or '.join(map(repr, close))}?" if close else ""


def no_such_stream(name: str, logs: Sequence[Log], names: Iterable[str]) -> PbknError:
    known = list(dict.fromkeys([*names, *(other for log in logs for other in log.kinds)]))
    for log in logs:
        if name in log.kinds and not any(other.startswith(f"{name}:") for other in known):
            reason = log.unread.get(name, "it has no messages")
            return PbknError(f"{log.source}: {name!r} gives nothing, as {reason}. Choose another.")
    known = [other for other in known if other != name]
    where = logs[0].source if len(logs) == 1 else "The recording"
    return PbknError(
        f"{where} has no stream {name!r}.{nearest(name, known)} Its streams are: "
        f"{listing(known)}. 'pbkn inspect' lists them with their fields."
    )
