"""GPX: the points of all tracks, as one stream."""

import re
from contextlib import suppress
from datetime import UTC
from typing import Any

import numpy as np
import pandas as pd

from pbkn.common.errors import PbknError, import_extra, warn
from pbkn.data.logs import fields
from pbkn.data.logs.log import Log

_OWN = {
    "speed": "speed",
    "course": "course",
    "sat": "satellites",
    "hdop": "horizontal_dilution",
    "vdop": "vertical_dilution",
    "pdop": "position_dilution",
}
_POINT = re.compile(r"<trkpt\b(?:(?!<trkpt\b).)*?</trkpt\s*>", re.DOTALL)


def read_gpx(source: str, text: str) -> Log:
    gpxpy = import_extra("gpxpy", "logs", f"Reading the GPX file {source}")
    text = text[max(text.find("<gpx"), 0) :]  # the declared encoding no longer applies
    try:
        gpx = gpxpy.parse(text)
    except (gpxpy.gpx.GPXException, ValueError):
        segments = [_whole_points(gpxpy, text)]
        warn(f"{source} is cut short or damaged. Its {len(segments[0]):,} whole points were read.")
    else:
        segments = [segment.points for track in gpx.tracks for segment in track.segments]
        if not any(segments):
            segments = [route.points for route in gpx.routes]
    points = [(number, point) for number, held in enumerate(segments) for point in held]
    rows = [_row(point) | {"segment": number} for number, point in points if point.time]
    if not rows:
        raise PbknError(
            f"{source} has no track point with a time ({len(points):,} have none). A filter needs "
            "a recorded track, not waypoints or a planned route."
        )
    if len(rows) < len(points):
        warn(f"{source}: {len(points) - len(rows):,} points have no time, and were skipped.")
    frame = pd.DataFrame(rows, dtype=float)
    fix = fields.fix(frame[["lat", "lon", "ele"]].to_numpy(), frame.pop("valid").to_numpy() > 0)
    own = {str(name): column.to_numpy() for name, column in frame.items() if column.notna().any()}
    return Log(source, "GPX", {"fix": fields.stream(own["time"], fix, own)})


def _whole_points(gpxpy: Any, text: str) -> list[Any]:
    root, points = text[: text.find(">") + 1], []
    for match in _POINT.finditer(text):
        with suppress(gpxpy.gpx.GPXException, ValueError):
            alone = gpxpy.parse(f"{root}<trk><trkseg>{match[0]}</trkseg></trk></gpx>")
            points += alone.tracks[0].segments[0].points
    return points


def _row(point: Any) -> dict[str, Any]:
    row = {}
    for element in (inner for outer in point.extensions for inner in outer.iter()):
        with suppress(ValueError):
            row[re.split("[}:]", str(element.tag))[-1]] = float(element.text or "")
    stated = {name: getattr(point, attribute, None) for name, attribute in _OWN.items()}
    return (
        row
        | {name: value for name, value in stated.items() if value is not None}
        | {
            "time": point.time.replace(tzinfo=point.time.tzinfo or UTC).timestamp(),
            "lat": point.latitude,
            "lon": point.longitude,
            "ele": np.nan if point.elevation is None else point.elevation,
            "valid": point.type_of_gpx_fix != "none",
        }
    )
