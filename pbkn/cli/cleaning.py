"""``pbkn clean``: a log's own points, with better positions."""

import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

import pbkn
from pbkn.cli import inputs
from pbkn.cli.paths import GpxTrack, save_gpx
from pbkn.common.errors import PbknError, PbknWarning
from pbkn.common.files import replacing
from pbkn.common.packing import Floats
from pbkn.data.geodetic import GEODETIC, Origin
from pbkn.data.leaps import leaps, spread
from pbkn.data.logs import rewriting
from pbkn.data.logs.fields import TRACK
from pbkn.data.logs.formats import text_of
from pbkn.data.logs.log import Log, has_fixes
from pbkn.data.logs.reading import any_log
from pbkn.data.tables.decoding import unicode_encoding

_LEAST_POINTS, _LEAST_IN_A_RUN = 10, 4
_FAR_APART = 100.0  # metres, for two fixes of one instant
_FARTHEST_MOVE = 3.5  # of a sound point, in its own errors
# Of the smoother's move. That keeps nine tenths of its gain, and halves what it loses at corners.
_SHARE = 0.7


class _Piece(NamedTuple):
    """A part of a run in which nothing jumps for good."""

    time: Floats
    points: Floats
    is_spike: NDArray[np.bool_]
    error: Floats


def clean(source: Path, output: Path, accuracy: float) -> None:
    if not 0 < accuracy < np.inf:
        raise PbknError(
            f"--accuracy is {accuracy:g}. Give the receiver's RMS error in metres, above zero."
        )
    inputs.check_output(output, None, source)
    log = any_log(source, None)
    ending = output.suffix.lower()
    if ending not in (".gpx", ".csv") and log.format != "NMEA":
        raise PbknError(f"Cannot tell the format of {output}. End its name in .gpx or .csv.")
    frame = _fixes(log)
    degrees, spikes = _cleaned(frame, accuracy)
    moved = frame.assign(latitude=degrees[:, 0], longitude=degrees[:, 1])
    moved = moved.fillna(frame[list(GEODETIC)]).dropna(subset="latitude")
    if ending == ".csv":
        with replacing(output) as scratch:
            moved.filter([TRACK, "segment", "time", *GEODETIC]).to_csv(scratch, index=False)
    elif ending == ".gpx" and log.format != "GPX":
        parts = (own for _, own in moved.groupby(_run_numbers(moved)))
        tracks = (GpxTrack(source.stem, p["time"], p[list(GEODETIC)].to_numpy()) for p in parts)
        save_gpx(tracks, output)
    else:
        _rewrite(log, source, output, frame["time"].to_numpy(), degrees)
    print(f"Smoothed {len(moved):,} points, of which {spikes:,} were spikes.\nWrote {output}")


def _fixes(log: Log) -> pd.DataFrame:
    log.warn_of_losses()
    frames = (log.streams[name] for name in (*log.receivers, *log.streams) if name in log.streams)
    frame = next((f for f in frames if has_fixes(f) and f["latitude"].notna().any()), None)
    if frame is None:
        raise PbknError(f"{log.source} has no latitude and longitude, so no track to clean.")
    return frame.reset_index(drop=True)


def _run_numbers(fixes: pd.DataFrame) -> pd.Series:
    """A clock that goes far back starts another run, as a new segment does."""
    is_new = (fixes.filter([TRACK, "segment"]).diff() > 0).any(axis=1)
    return (is_new | (fixes["time"].diff() < -60)).cumsum()


def _cleaned(frame: pd.DataFrame, accuracy: float) -> tuple[Floats, int]:
    """Latitude and longitude by row, or NaN where they stay; and the number of spikes."""
    fixes = frame.dropna(subset=["latitude", "time"]).assign(altitude=0.0)
    runs = [run.sort_values("time", kind="stable") for _, run in fixes.groupby(_run_numbers(fixes))]
    runs = [run for run in runs if len(run) >= _LEAST_IN_A_RUN]
    if sum(run["time"].nunique() - 1 for run in runs) < _LEAST_POINTS:
        raise PbknError(
            f"The log has {len(fixes):,} fixes, too few to tell the motion from the noise. That "
            f"needs more than {_LEAST_POINTS} at different times."
        )
    pieces, owners = [], []
    for run in runs:
        time = run["time"].to_numpy()
        origin = Origin(*run[list(GEODETIC)].sort_values("longitude").iloc[len(run) // 2])
        points = origin.to_local(run[list(GEODETIC)].to_numpy())[:, :2]
        is_far = np.linalg.norm(np.diff(points, axis=0), axis=1) > _FAR_APART
        if (is_far & (np.diff(time) == 0)).sum() >= _LEAST_IN_A_RUN:
            raise PbknError(
                "The log has fixes that share their times but lie far apart, as if it held two "
                "runs. Put each run into a file of its own."
            )
        time = spread(time, points)
        found = leaps(time, points, accuracy)
        for own in (found.run == number for number in np.unique(found.run)):
            if (~found.is_spike[own]).sum() >= _LEAST_IN_A_RUN:
                pieces.append(_Piece(time[own], points[own], found.is_spike[own], found.error[own]))
                owners.append((run.index[own], origin))
    degrees = np.full((len(frame), 2), np.nan)
    for (rows, origin), path in zip(owners, _smoothed(pieces), strict=True):
        degrees[rows] = origin.to_geodetic(path[:, 0], path[:, 1], None, 0.0)[:, :2]
    return degrees, sum(int(piece.is_spike.sum()) for piece in pieces)


def _smoothed(pieces: list[_Piece]) -> Iterator[Floats]:
    """A sound point moves by no more than it could be wrong, whatever the model makes of a turn."""
    if not pieces:
        return
    steps = np.concatenate([np.diff(piece.time) for piece in pieces])
    ss = pbkn.models.constant_velocity(["x", "y"], dt=float(np.median(steps[steps > 0])))
    runs = []
    for piece in pieces:
        sound = np.where(piece.is_spike[:, None], np.nan, piece.points)
        runs.append(pbkn.dataset(ss, observed=sound, time=piece.time))
    # No accuracy is stated, since only the white part of the error can be smoothed away.
    with warnings.catch_warnings(action="ignore", category=PbknWarning):  # of a filter never seen
        filt = pbkn.fit(ss, runs, method="ekf_robust", without=["delay"], progress=False)
        estimates = [filt.smooth(run)["estimate"].to_numpy()[0] for run in runs]
    for (time, points, is_spike, error), x in zip(pieces, estimates, strict=True):
        # Spikes before a run's first sound fix have no estimate, and follow its velocity back.
        first = int(np.isfinite(x[:, 0]).argmax())
        x[:first, :2] = x[first, :2] + (time[:first] - time[first])[:, None] * x[first, 2:]
        move = x[:, :2] - points
        excess = np.linalg.norm(move, axis=1) / (_FARTHEST_MOVE * error)
        yield points + move / np.where(is_spike, 1.0, np.maximum(excess, 1 / _SHARE))[:, None]


def _rewrite(log: Log, source: Path, output: Path, time: Floats, degrees: Floats) -> None:
    content = text_of(source.expanduser())
    encoding = unicode_encoding(content)
    # Bytes that are not UTF-8 pass through unchanged.
    errors = "surrogateescape" if encoding == "utf-8" else "replace"
    text = content.decode(encoding, errors)
    with warnings.catch_warnings(action="ignore", category=PbknWarning):  # as on first reading
        if log.format == "GPX":
            text = rewriting.moved_gpx(log.source, text, degrees)
        else:
            text = rewriting.moved_nmea(log.source, text, time, degrees)
    with replacing(output) as scratch:
        scratch.write_bytes(text.encode(encoding, errors))
