"""NMEA 0183: a row for each fix, with what the other sentences say about the same instant."""

import datetime
import re
from collections.abc import Iterator
from functools import reduce
from operator import xor
from typing import Any

import numpy as np
import pandas as pd

from pbkn.common.errors import PbknError, import_extra
from pbkn.data.logs import fields
from pbkn.data.logs.log import Log, warn_of_damage
from pbkn.data.values import Floats

SENTENCE = re.compile(r"[$!]([A-Z][A-Z0-9]{3,7},[^$!*\0-\x1f]*)(?:\*([0-9A-Fa-f]{2}))?")
_POSITIONS = ("RMC", "GGA", "GNS", "GLL")  # in order of preference
_LEAST_CELLS = {"RMC": 12, "GGA": 15, "GNS": 13, "GLL": 7, "GST": 9, "ZDA": 5}
_DAY = 86_400.0
_METRES_PER_SECOND = 1852 / 3600  # of a knot
_NEAR_STEPS = 5  # another kind of sentence fills in only where the main one is absent this long


def read_nmea(source: str, text: str) -> Log:
    pynmeagps = import_extra("pynmeagps", "logs", f"Reading the NMEA file {source}")
    damaged: list[int] = []
    rows, lines = [], text.splitlines()
    for number, sentence in _sentences(lines, damaged):
        if sentence.count(",") + 1 < _LEAST_CELLS.get(sentence[2:5], np.inf):
            damaged += [number] * (sentence[2:5] in _LEAST_CELLS)
            continue
        try:
            message = pynmeagps.NMEAReader.parse(f"${sentence}*00".encode(), validate=0)
        except Exception:  # pynmeagps's errors have no common base
            damaged.append(number)
        else:
            if isinstance(getattr(message, "time", None), datetime.time):
                rows.append(_row(message))
    warn_of_damage(source, sorted(set(damaged)), sum(map(_is_content, lines)))
    if not any(row["valid"] for row in rows):
        raise PbknError(
            f"{source} has no fix: no whole {', '.join(_POSITIONS)} sentence gives a valid "
            "position. Record again once the receiver sees the sky."
        )
    sentences = pd.DataFrame(rows)
    sentences["time"] = _dated(sentences)
    frame = _epochs(sentences).drop(columns=["kind", "midnight"]).astype(float)
    geodetic = frame.reindex(columns=["lat", "lon", "alt"]).to_numpy()
    known = fields.fix(geodetic, frame.pop("valid").to_numpy() > 0)
    own = {str(name): column.to_numpy() for name, column in frame.items()}
    if "spd" in own:
        known["speed"] = own["spd"] * _METRES_PER_SECOND
    return Log(source, "NMEA", {"fix": fields.stream(own["time"], known, own)})


def _is_content(line: str) -> bool:
    return bool(line.strip()) and not line.lstrip().startswith("#")


def _sentences(lines: list[str], damaged: list[int]) -> Iterator[tuple[int, str]]:
    """Those that pass their checksum, wherever on a line they stand; some devices send none."""
    checked = any(match[2] for line in lines for match in SENTENCE.finditer(line))
    for number, line in enumerate(lines, start=1):
        if not _is_content(line):
            continue
        found = SENTENCE.findall(line)
        whole = [
            body
            for body, stated in found
            if not checked or (stated and int(stated, 16) == reduce(xor, map(ord, body)))
        ]
        if not whole or len(found) > 1 or line.count("*") > 1:
            damaged.append(number)
        yield from ((number, body) for body in whole)


def _row(message: Any) -> dict[str, Any]:
    held = {name: value for name, value in vars(message).items() if not name.startswith("_")}
    row: dict[str, Any] = {k: v for k, v in held.items() if isinstance(v, int | float)}
    kind, clock, date = message.msgID, held["time"], held.get("date")
    # E and quality 6 are the receiver's own dead reckoning.
    mode = str(held.get("posMode", "")).strip("NE") or not held.get("posMode")
    valid = held.get("status", "A") == "A" and held.get("quality", 1) not in (0, 6, "") and mode
    valid = bool(valid and {"lat", "lon"} <= row.keys() and (row["lat"] or row["lon"]))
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
        "midnight": days * _DAY,
    }


def _dated(sentences: pd.DataFrame) -> Floats:
    """Unix time; without any date, seconds from the first midnight.

    A receiver without a fix makes dates up, so only those that go with a fix count.
    """
    clock, valid = sentences["time"], sentences["valid"]
    stated = (sentences["midnight"] + clock).where(valid)
    if stated.isna().all():
        stated = (sentences["midnight"] + clock).where(clock.isin(clock[valid]))
    running = pd.Series(np.unwrap(clock[valid], period=_DAY), clock.index[valid])
    running = running.reindex(clock.index).ffill().bfill()
    running = clock + _DAY * np.round((running - clock) / _DAY)
    days = np.round((stated - running) / _DAY).ffill().bfill().fillna(0.0)
    return (running + _DAY * days).to_numpy()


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
