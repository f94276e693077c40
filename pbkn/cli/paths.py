"""Estimates as paths: TUM's text for evo, and GPX for maps."""

from collections.abc import Iterable, Iterator
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pbkn.calibration.unknown import known_only
from pbkn.cli.estimates import Predict
from pbkn.cli.messages import printable
from pbkn.common.errors import PbknError, import_extra, listing
from pbkn.common.files import replacing
from pbkn.common.packing import Floats
from pbkn.data.poses import PoseStates
from pbkn.data.tables.table import Table


class GpxTrack(NamedTuple):
    name: str
    time: Floats
    fixes: Floats  # (row, GEODETIC), with the altitude above sea level or NaN


def _estimated(table: Table, predict: Predict) -> Iterator[tuple[int, Floats, np.ndarray]]:
    """Each track's number, estimates and steps; of rows at one time, only the last."""
    for tracks in table.batches():
        real, steps = table.steps(tracks)
        ends = np.cumsum(table.lengths[tracks])[:-1]
        x = known_only(predict(table.dataset(tracks)))["estimate"].to_numpy()[real]
        for track, own, at in zip(tracks, np.split(x, ends), np.split(steps, ends), strict=True):
            is_last = np.diff(table.by_step["time"][at], append=np.inf) > 0
            kept = is_last & np.isfinite(own).all(axis=1)
            yield int(track), own[kept], at[kept]


def write_tum(table: Table, predict: Predict, path: Path) -> None:
    pose, time = PoseStates.of(table.ss, table.attrs), table.by_step["time"]
    if not any(pose):
        raise PbknError(
            f"A .tum file holds poses, but the states {listing(table.ss.states)} have neither x "
            "and y nor a rotation. Write a .csv file instead."
        )
    ends = np.cumsum(table.lengths)
    spans = np.array(sorted(zip(time[ends - table.lengths], time[ends - 1], strict=True)))
    if (spans[1:, 0] <= spans[:-1, 1]).any():
        raise PbknError(
            f"A .tum file holds one path, but these {len(spans):,} tracks overlap in time. Predict "
            "each by itself, or write a .csv or .gpx file."
        )
    _, estimates, steps = zip(*_estimated(table, predict), strict=True)
    x, at = np.concatenate(estimates), np.concatenate(steps)
    scalar_last = np.roll(pose.quaternions(x), -1, axis=1)
    rows = np.column_stack([time[at], pose.positions(x), scalar_last])
    with replacing(path) as scratch:
        np.savetxt(scratch, rows[rows[:, 0].argsort()], "%.9f", header="time tx ty tz qx qy qz qw")


def write_gpx(table: Table, predict: Predict, path: Path) -> None:
    if not table.is_on_map:
        raise PbknError(
            "A .gpx file holds latitudes and longitudes, but these positions were not read from "
            "any. If x and y are metres east and north, say where they start, with --origin "
            "LATITUDE,LONGITUDE,ALTITUDE."
        )
    found = sorted(_estimated(table, predict), key=lambda each: each[0])
    names, time = table.by_track["names"], table.by_step["time"]
    save_gpx((GpxTrack(str(names[k]), time[at], table.on_map(x, at)) for k, x, at in found), path)


def save_gpx(tracks: Iterable[GpxTrack], path: Path) -> None:
    gpx = import_extra("gpxpy.gpx", "logs", f"Writing the GPX file {path}")
    document = gpx.GPX()
    document.creator = "pbkn"
    for name, times, fixes in tracks:
        points = [
            gpx.GPXTrackPoint(
                round(latitude, 9),
                round(longitude, 9),
                None if np.isnan(altitude) else round(altitude, 3),
                datetime.fromtimestamp(time, UTC),
            )
            for time, (latitude, longitude, altitude) in zip(times, fixes.tolist(), strict=True)
        ]
        document.tracks.append(track := gpx.GPXTrack(printable(name)))
        track.segments.append(gpx.GPXTrackSegment(points))
    with replacing(path) as scratch:
        scratch.write_text(document.to_xml(), encoding="utf-8")
