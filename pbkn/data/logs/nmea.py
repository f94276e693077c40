"""NMEA 0183: a row for each fix, with what the other sentences say about the same instant."""

import datetime
import io
import re
from collections.abc import Iterator
from functools import reduce
from operator import xor
from typing import Any

import numpy as np
import pandas as pd

from pbkn.common.errors import PbknError, import_extra, warn
from pbkn.data.geodetic import LOCAL
from pbkn.data.logs import fields
from pbkn.data.logs.dating import DAY, dated
from pbkn.data.logs.log import Log, warn_of_damage

SENTENCE = re.compile(r"[$!]([A-Z][A-Z0-9]{3,7},[^$!*\0-\x1f]*)(?:\*([0-9A-Fa-f]{2}))?")
_TAG_BLOCK = re.compile(r"\\[^\\$!]*\*[0-9A-Fa-f]{2}\\")  # of NMEA 4.10, with its own checksum
_POSITIONS = ("RMC", "GGA", "GNS", "GLL")  # in order of preference
_LEAST_CELLS = {"RMC": 12, "GGA": 15, "GNS": 13, "GLL": 7, "GST": 9, "ZDA": 5}
_REAL_FIXES = (1, 2, 3, 4, 5, 9)  # of GGA's qualities; 6 to 8 are estimated, typed and simulated
_METRES_PER_SECOND = 1852 / 3600  # of a knot
_NEAR_STEPS = 5  # another kind of sentence fills in only where the main one is absent this long


def read_nmea(source: str, text: str) -> Log:
    frame = _epochs(timed_sentences(source, text))
    frame = frame.drop(columns=["kind", "midnight", "line", "body"]).astype(float)
    valid = frame.pop("valid").to_numpy() > 0
    own = {str(name): column.to_numpy() for name, column in frame.items()}
    geodetic = frame.reindex(columns=["lat", "lon", "alt"]).to_numpy()
    known = fields.fix(geodetic, valid, own.get("sep"))
    if "spd" in own:
        known["speed"] = np.where(valid, own["spd"] * _METRES_PER_SECOND, np.nan)
    if "spd" in own and "cog" in own:
        course = np.radians(np.where(known["speed"] == 0, 0.0, own["cog"]))
        known |= {"vx": known["speed"] * np.sin(course), "vy": known["speed"] * np.cos(course)}
    return Log(source, "NMEA", {"fix": fields.stream(own["time"], known | _variances(frame), own)})


def _variances(frame: pd.DataFrame) -> fields.Fields:
    """GST may come less often than the fixes, and then its last word holds."""
    stated = frame.reindex(columns=["stdLong", "stdLat", "stdAlt"])
    if (stated > 0).any(axis=None):
        return fields.from_deviations(LOCAL, *stated.ffill().to_numpy().T)
    hdop, quality = frame.reindex(columns=["HDOP", "quality"]).to_numpy().T
    return fields.from_dilution(hdop, None, quality) if (hdop > 0).any() else {}


def timed_sentences(source: str, text: str) -> pd.DataFrame:
    """The sentences that tell a time, with their `kind`, `line`, `body` and whether `valid`."""
    pynmeagps = import_extra("pynmeagps", "logs", f"Reading the NMEA file {source}")
    damaged: list[int] = []
    rows, lines = [], lines_of(text)
    for number, sentence in _sentences(lines, damaged):
        if (kind := sentence[2:5]) not in _LEAST_CELLS:
            continue
        if sentence.count(",") + 1 < _LEAST_CELLS[kind]:
            damaged.append(number)
            continue
        try:
            message = pynmeagps.NMEAReader.parse(f"${sentence}*00".encode(), validate=0)
        except Exception:  # pynmeagps's errors have no common base
            damaged.append(number)
        else:
            if isinstance(getattr(message, "time", None), datetime.time):
                rows.append(_row(message) | {"line": number, "body": sentence})
    warn_of_damage(source, sorted(set(damaged)), sum(map(_is_content, lines)))
    if not any(row["valid"] for row in rows):
        raise PbknError(
            f"{source} has no fix: no whole {', '.join(_POSITIONS)} sentence gives a valid "
            "position. Record again once the receiver sees the sky."
        )
    sentences = pd.DataFrame(rows)
    sentences["valid"] = _undisputed(source, sentences)
    sentences["time"] = dated(source, sentences["time"], sentences["midnight"], sentences["valid"])
    return sentences


def _undisputed(source: str, sentences: pd.DataFrame) -> pd.Series:
    """An instant has no fix if RMC, GGA or GNS says so, whatever the others say."""
    valid, instant = sentences["valid"], (sentences["time"].diff() != 0).cumsum()
    # Several systems may each send a sentence of one kind, and one with a fix is enough.
    of_kind = valid.groupby([instant, sentences["kind"]]).transform("any")
    denies = ~of_kind & sentences["kind"].isin(_POSITIONS[:3])
    agreed = valid & ~denies.groupby(instant).transform("any")
    if not agreed.any():
        kinds = " and ".join(sentences["kind"][denies].unique())
        warn(f"{source}: {kinds} never reports a fix, but other sentences do. Those are read.")
    return agreed if agreed.any() else valid


def lines_of(text: str) -> list[str]:
    """With their ends. `str.splitlines` would also split at bytes that damage leaves."""
    return io.StringIO(text, newline="").readlines()


def checksum(body: str) -> str:
    return f"{reduce(xor, map(ord, body)):02X}"


def _is_content(line: str) -> bool:
    return bool(line.strip()) and not line.lstrip().startswith("#")


def _sentences(lines: list[str], damaged: list[int]) -> Iterator[tuple[int, str]]:
    """Those that pass their checksum, wherever on a line they stand; some devices send none."""
    checked = any(match[2] for line in lines for match in SENTENCE.finditer(line))
    for number, line in enumerate(lines, start=1):
        if not _is_content(line):
            continue
        found = SENTENCE.findall(line := _TAG_BLOCK.sub("", line))
        whole = [body for body, stated in found if not checked or stated.upper() == checksum(body)]
        if not whole or len(found) > 1 or line.count("*") > 1:
            damaged.append(number)
        yield from ((number, body) for body in whole)


def _row(message: Any) -> dict[str, Any]:
    held = {name: value for name, value in vars(message).items() if not name.startswith("_")}
    row: dict[str, Any] = {k: v for k, v in held.items() if isinstance(v, int | float)}
    kind, clock, date = message.msgID, held["time"], held.get("date")
    # The modes N, E, M and S are none, estimated, typed and simulated.
    mode = str(held.get("posMode", "")).strip("NEMS") or not held.get("posMode")
    valid = held.get("status", "A") == "A" and held.get("quality", 1) in _REAL_FIXES and mode
    valid = bool(valid and {"lat", "lon"} <= row.keys() and (row["lat"] or row["lon"]))
    if "alt" in row and str(held.get("altUnit")).upper() == "F":
        row |= {name: 0.3048 * row[name] for name in ("alt", "sep") if name in row}
    if kind == "ZDA":
        try:
            date = datetime.date(row["year"], row["month"], row["day"])
        except (KeyError, ValueError):
            date = None
        row = {}
    days = (date - datetime.date(1970, 1, 1)).days if isinstance(date, datetime.date) else np.nan
    return row | {
        "kind": kind,
        "valid": valid,
        "time": 3600 * clock.hour + 60 * clock.minute + clock.second + clock.microsecond / 1e6,
        "midnight": days * DAY,
    }


def _epochs(sentences: pd.DataFrame) -> pd.DataFrame:
    """Kinds of sentence may disagree on where an instant was, so one gives the positions."""
    fixes = sentences[sentences["valid"]]
    kinds = sorted(_POSITIONS, key=lambda kind: (kind == "GLL", -(fixes["kind"] == kind).sum()))
    kinds = [kind for kind in kinds if (fixes["kind"] == kind).any()]
    chosen = fixes[fixes["kind"] == kinds[0]]
    steps = np.diff(np.unique(fixes["time"]))
    near = _NEAR_STEPS * (np.median(steps) if len(steps) else 1.0)
    for kind in kinds[1:]:
        others, have = fixes[fixes["kind"] == kind], np.sort(chosen["time"])
        low, high = (np.searchsorted(have, others["time"] + side) for side in (-near, near))
        chosen = pd.concat([chosen, others[low == high]])
    # A sentence without a fix is kept if its time fits between the fixes around it.
    around = chosen["time"].reindex(sentences.index)
    fits = (sentences["time"] > around.ffill()) & ~(sentences["time"] >= around.bfill())
    lost = sentences[fits & ~sentences["valid"] & (sentences["kind"] == kinds[0])]
    informed = sentences[sentences["valid"] | ~sentences["kind"].isin(_POSITIONS)]
    rest = informed.groupby("time").first().reindex(chosen["time"]).set_axis(chosen.index)
    return pd.concat([chosen.fillna(rest), lost]).sort_index()
