"""A GPX or NMEA file with other positions, and every other character as it was."""

import re

import numpy as np

from pbkn.common.packing import Floats
from pbkn.data.logs import gpx, nmea

_LATITUDE_CELL = {"GGA": 2, "GNS": 2, "RMC": 3, "GLL": 1}


def moved_gpx(source: str, text: str, degrees: Floats) -> str:
    """`degrees` (row, 2) are for the rows of the file's stream. NaN leaves a point as it is."""
    timed = [point for point in gpx.points(source, text) if "time" in point.values]
    parts, done = [], 0
    for ((start, end), _), place in zip(timed, degrees, strict=True):
        if np.isfinite(place).all():
            parts += [text[done:start], _attributes(text[start:end], *place)]
            done = end
    return "".join([*parts, text[done:]])


def _attributes(text: str, latitude: float, longitude: float) -> str:
    values = {"lat": latitude, "lon": longitude}
    return gpx.COORDINATE.sub(lambda match: f'{match[1]}="{values[match[1]]:.9f}"', text)


def moved_nmea(source: str, text: str, time: Floats, degrees: Floats) -> str:
    """Every sentence with a fix gets the position of its time, and a new checksum."""
    known = np.flatnonzero(np.isfinite(degrees).all(axis=1))
    known = known[np.argsort(time[known], kind="stable")]
    latitudes, longitudes = degrees[known, 0], np.unwrap(degrees[known, 1], period=360)
    fixes = nmea.timed_sentences(source, text)
    fixes = fixes[fixes["valid"] & fixes["time"].between(time[known[0]], time[known[-1]])]
    lines = nmea.lines_of(text)
    for number, body, stamp in fixes[["line", "body", "time"]].itertuples(index=False):
        latitude = np.interp(stamp, time[known], latitudes)
        longitude = np.interp(stamp, time[known], longitudes)
        cells, at = body.split(","), _LATITUDE_CELL[body[2:5]]
        cells[at : at + 2] = _in_minutes(latitude, cells[at], 2, "NS")
        cells[at + 2 : at + 4] = _in_minutes((longitude + 180) % 360 - 180, cells[at + 2], 3, "EW")
        before, _, after = lines[number - 1].partition(body)
        moved = ",".join(cells)
        lines[number - 1] = before + moved + re.sub(r"^\*\w\w", f"*{nmea.checksum(moved)}", after)
    return "".join(lines)


def _in_minutes(degrees: float, like: str, width: int, sides: str) -> tuple[str, str]:
    """With the receiver's own number of decimals, and at least those of 0.2 m."""
    digits = max(len(like.partition(".")[2]), 4)
    whole, minutes = divmod(round(abs(degrees) * 60, digits), 60)
    return f"{whole:0{width}.0f}{minutes:0{digits + 3}.{digits}f}", sides[int(degrees < 0)]
