"""GPX: the points of all tracks, as one stream.

Each point is read by itself, so that a wrong field or a damaged point costs no other.
"""

import re
from collections.abc import Iterator
from contextlib import suppress
from datetime import UTC
from typing import Any, NamedTuple
from xml.parsers import expat

import numpy as np
import pandas as pd

from pbkn.common.errors import PbknError, import_extra, warn
from pbkn.data.logs import fields
from pbkn.data.logs.log import Log

_TOKEN = re.compile(
    r"<!--.*?(?:-->|\Z)|<!\[CDATA\[.*?(?:\]\]>|\Z)|<(?:\w+:)?(?P<opens>trk|trkseg|rte)[\s>/]"
    r"|<(?P<prefix>(?:\w+:)?)(?P<kind>trkpt|rtept)\b(?P<attributes>[^<>]*?)"
    r"(?:/>|>(?P<body>(?:(?!<(?P=prefix)(?P=kind)\b).)*?)</(?P=prefix)(?P=kind)\s*>)",
    re.DOTALL,
)
COORDINATE = re.compile(r"""\b(lat|lon)\s*=\s*["']([^"']*)["']""")
_LEAF = re.compile(r"<!--.*?-->|<(?:[\w.-]+:)?([\w.-]+)[^<>]*>([^<>]*)</", re.DOTALL)
_TEXT = ("name", "cmt", "desc", "src", "sym", "type", "text")
_DIFFERENTIAL = 2  # as NMEA numbers the kinds of fix


class TrackPoint(NamedTuple):
    attributes: tuple[int, int]  # where in the text its latitude and longitude stand
    values: dict[str, float]


def read_gpx(source: str, text: str) -> Log:
    is_whole = _is_well_formed(text)
    found = points(source, text)
    if not is_whole:
        warn(f"{source} is cut short or damaged. Its {len(found):,} whole points were read.")
    rows = [point.values for point in found if "time" in point.values]
    if not rows:
        raise PbknError(
            f"{source} has no track point with a time ({len(found):,} have none). A filter needs "
            "a recorded track, not waypoints or a planned route."
        )
    if len(rows) < len(found):
        warn(f"{source}: {len(found) - len(rows):,} points have no time, and were skipped.")
    frame = pd.DataFrame(rows, dtype=float)
    valid, has_height, quality = (frame.pop(n).to_numpy() for n in ("#valid", "#3d", "#quality"))
    own = {str(name): column.to_numpy() for name, column in frame.items()}
    geodetic = np.array(frame.reindex(columns=["lat", "lon", "ele"]))
    geodetic[has_height == 0, 2] = np.nan
    known = fields.fix(geodetic, valid > 0, own.get("geoidheight"))
    if "hdop" in own:
        known |= fields.from_dilution(own["hdop"], own.get("vdop"), quality)
    return Log(source, "GPX", {"fix": fields.stream(own["time"], known, own)})


def points(source: str, text: str) -> list[TrackPoint]:
    """The whole points of the tracks in the file's order; without any, those of the routes."""
    parser = import_extra("gpxpy.gpxfield", "logs", f"Reading the GPX file {source}")
    found: dict[str, list[TrackPoint]] = {"trkpt": [], "rtept": []}
    for match, place in _whole_points(text):
        values = _values(parser, match["attributes"], match["body"] or "")
        found[match["kind"]].append(TrackPoint(match.span("attributes"), values | place))
    return found["trkpt"] or found["rtept"]


def _whole_points(text: str) -> Iterator[tuple[re.Match[str], dict[str, float]]]:
    counts = dict.fromkeys(("trk", "trkseg", "rte"), 0)
    for match in _TOKEN.finditer(text):
        if match["opens"]:
            counts[match["opens"]] += 1
        elif match["kind"] and _is_well_formed(match[0]):
            track, segment = ("trk", "trkseg") if match["kind"] == "trkpt" else ("rte", "rte")
            yield match, {fields.TRACK: counts[track], "segment": max(counts[segment] - 1, 0)}


def _is_well_formed(text: str) -> bool:
    try:
        expat.ParserCreate().Parse(text.lstrip(), True)
    except (expat.ExpatError, ValueError):
        return False
    return True


def _values(parser: Any, attributes: str, body: str) -> dict[str, float]:
    """GPX's own elements come before its extensions, and win over those of the same name."""
    body = re.sub(r"<!\[CDATA\[([^<>]*?)\]\]>", r"\1", body)
    texts = dict(reversed([*COORDINATE.findall(attributes), *_LEAF.findall(body)]))
    kind, stamp = texts.pop("fix", "").strip().lower(), texts.pop("time", "").strip()
    values: dict[str, float] = {}
    for name, text in reversed(texts.items()):
        with suppress(ValueError):
            values |= {} if name in _TEXT else {name: float(text.replace(",", "."))}
    with suppress(Exception):  # gpxpy's own error, or that of an absent or impossible date
        time = parser.parse_time(stamp)
        values["time"] = time.replace(tzinfo=time.tzinfo or UTC).timestamp()
    quality = _DIFFERENTIAL if kind == "dgps" else 1
    return values | {"#valid": kind != "none", "#3d": kind != "2d", "#quality": quality}
