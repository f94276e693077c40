"""What every format's reader gives."""

from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn

from pbkn.common.errors import PbknError, warn
from pbkn.data.geodetic import GEODETIC, LOCAL, Origin, on_ellipsoid

Wanted = Collection[str] | None  # the streams to decode; None for all
_MOST_ZEROS = 1024  # bytes; a whole message may end in fewer
_BAR_FROM_BYTES = 50 * 2**20  # smaller files take a few seconds at most


@dataclass
class Log:
    source: str
    format: str
    streams: dict[str, pd.DataFrame] = field(default_factory=dict)  # in the file's order
    kinds: dict[str, str] = field(default_factory=dict)  # message types, of undecoded streams too
    frames: dict[str, tuple[str, str]] = field(default_factory=dict)  # frame_id, child_frame_id
    unread: dict[str, str] = field(default_factory=dict)  # why a stream is not in `streams`
    faults: dict[str, PbknError] = field(default_factory=dict)  # of a table's other columns
    losses: list[str] = field(default_factory=list)  # why columns of numbers are among those
    receivers: list[str] = field(default_factory=list)  # the streams of raw fixes, best first

    def warn_of_losses(self) -> None:
        for cause in dict.fromkeys(self.losses):
            warn(f"{cause} Until then that column is left out, with the fields that need it.")

    def first_fix(self) -> Origin | None:
        for name in (*self.receivers, *self.streams):
            frame = self.streams.get(name)
            if frame is not None and has_fixes(frame):
                stated = Origin.in_attrs(frame.attrs)
                fixes = on_ellipsoid(frame)[np.argsort(frame["time"], kind="stable")]
                if origin := stated or Origin.first_of(fixes):
                    return origin
        return None


def is_in_namespace(topic: str, name: str) -> bool:
    """Whether `topic` is `name` with something in front, as /rover/odom is /odom."""
    return topic.endswith("/" + name.lstrip("/"))


def has_fixes(frame: pd.DataFrame) -> bool:
    """Whether east, north and up are pbkn's to give: a table's own columns stay as they are."""
    own = "east" in frame and Origin.in_attrs(frame.attrs) is None
    return not own and all(name in frame for name in GEODETIC)


def with_local(frame: pd.DataFrame, origin: Origin | None) -> pd.DataFrame:
    """A stream of fixes with east, north and up."""
    if not has_fixes(frame) or (origin and Origin.in_attrs(frame.attrs) == origin):
        return frame
    fixes = on_ellipsoid(frame)
    local = origin.to_local(fixes) if origin else np.full_like(fixes, np.nan)
    frame = frame.copy()
    after = list(frame).index("altitude") + 1
    for axis, name in enumerate(LOCAL):
        if name in frame:  # from another origin; what the user has blanked stays so
            frame[name] = np.where(frame[name].isna(), np.nan, local[:, axis])
        else:
            frame.insert(min(after + axis, frame.shape[1]), name, local[:, axis])
    frame.attrs = origin.as_attrs() if origin else {}
    return frame


def end_of_data(path: Path) -> int:
    """The file's size, less the zeros that a loss of power leaves where data was never written."""
    size = end = path.stat().st_size
    with path.open("rb") as file:
        while end:
            start = file.seek(max(end - 2**20, 0))
            if data := file.read(end - start).rstrip(b"\0"):
                end = start + len(data)
                break
            end = start
    return end if size - end >= _MOST_ZEROS else size


def warn_of_damage(source: str, lines: list[int], total: int) -> None:
    if lines:
        warn(
            f"{source}: {len(lines):,} of {total:,} lines are damaged or cut short, and what "
            f"is not whole in them was skipped. The first is line {lines[0]}."
        )


@contextmanager
def progress_bar(name: str, size: int) -> Iterator[Callable[[float], None]]:
    """Yields a function that takes the share that is done."""
    title = TextColumn("Reading {task.description}", markup=False)
    columns = title, BarColumn(), TaskProgressColumn(), TimeRemainingColumn()
    if size < _BAR_FROM_BYTES:
        yield lambda share: None
        return
    with Progress(*columns, console=Console(stderr=True), refresh_per_second=4) as bar:
        task = bar.add_task(name, total=1)
        yield lambda share: bar.update(task, completed=share)
        bar.update(task, completed=1)
