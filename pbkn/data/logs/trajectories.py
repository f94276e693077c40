"""The text files of the TUM and EuRoC benchmarks, which most SLAM programs write too."""

import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pbkn.common.errors import PbknError, warn
from pbkn.common.packing import Floats
from pbkn.data.logs import fields
from pbkn.data.logs.log import Log, warn_of_damage
from pbkn.data.tables.margins import seconds_in
from pbkn.data.tables.times import UNIX_SECONDS, in_seconds

_TUM = ("time", *fields.POSITION, "qx", "qy", "qz", "qw")
_BIASES = tuple(f"b_{sensor}_{axis}" for sensor in "wa" for axis in "xyz")
_EUROC = ("time", *fields.POSITION, *fields.QUATERNION, *fields.VELOCITY, *_BIASES)
_EUROC_IMU = ("time", *fields.TURN_RATE, *fields.ACCELERATION)
_POSE_HEADER = re.compile(r"time\w*( \[\w+\])?( \S*x \S*y \S*z)( q\S*){4}", re.IGNORECASE)
_EUROC_NAME = re.compile(r"(p|q|v|w|a|b_w|b_a)_[A-Z]{2}(?:_[A-Z])?_([wxyz])", re.IGNORECASE)
_PREFIXES = {"p": "", "w": "g", "b_w": "b_w_", "b_a": "b_a_"}
_UNITS = {"mm": 1e-3, "cm": 1e-2, "deg": np.pi / 180, "°": np.pi / 180, "g": 9.80665}
_UNIT_LENGTH = 0.05  # how far from 1 the length of a quaternion with few digits may be


class TextLayout(NamedTuple):
    format: str
    columns: tuple[str, ...]  # none where it must be read as a table
    header: tuple[str, ...] = ()  # the file's own names, with their units
    unit: float | None = None  # of the time, in seconds, if the file states it


def layout_of(lines: list[str]) -> TextLayout | None:
    """Judged by a file's first lines; None if they are not those of a trajectory."""
    parsed = [_numbers(line) for line in lines]
    rows = [row for row in parsed if row]
    above = lines[: parsed.index(rows[0])] if rows else lines
    unit = _stated_unit(above)
    for line in reversed(above):
        names = tuple(name.strip(' "#') for name in re.split("[,;\t]", line.lstrip("#% ")))
        names = tuple(filter(None, names))
        if sum(bool(_EUROC_NAME.fullmatch(_bare(name))) for name in names) >= 3:
            columns = tuple(map(_standard_name, names))
            # Further columns, and numbers as a spreadsheet formats them, need the reader of tables.
            is_plain = set(columns) <= {*_EUROC, *_EUROC_IMU}
            is_plain &= any(len(row) == len(columns) for row in rows)
            layout = TextLayout("EuRoC", columns if is_plain else (), names, unit)
            return layout if "time" in columns else None
    if not rows:
        return None
    width = Counter(map(len, rows)).most_common(1)[0][0]
    quaternions = np.array([row[4:8] for row in rows if len(row) == width])
    is_unit = np.abs(np.linalg.norm(quaternions, axis=1) - 1) < _UNIT_LENGTH
    if width not in (len(_TUM), len(_EUROC)) or is_unit.mean() < 0.5:
        return None
    for line in reversed(above):
        words = re.sub(r'[\s,;"]+', " ", re.sub(r"[\[(].*?[\])]", "", line.lstrip("#% "))).strip()
        if _POSE_HEADER.fullmatch(words) and (line.startswith(("#", "%")) or " tx " in words):
            columns = _EUROC[:8] if words.split()[4].endswith(("w", "0")) else _TUM
            return TextLayout("TUM", columns, unit=unit)
        if len(words.split()) == width and not line.startswith(("#", "%")):
            return None  # a table with a header of its own
    in_nanoseconds = re.match(r"\d{16,},", lines[len(above)])
    name, columns = ("EuRoC", _EUROC[:width]) if width > 8 or in_nanoseconds else ("TUM", _TUM)
    return TextLayout(name, columns, unit=unit)


def _stated_unit(above: list[str]) -> float | None:
    names = re.findall(r"\btime\w*(?: *[\[(]\w+[\])])?", "\n".join(above), re.IGNORECASE)
    return next(filter(None, map(seconds_in, reversed(names))), None)


def _bare(name: str) -> str:
    return re.sub(r" *[\[(].*", "", name)


def standard_fields(own: Mapping[str, Floats]) -> fields.Fields:
    """Those of a table whose columns have TUM's or EuRoC's names, in the units that they state."""
    found = {}
    is_tum = {"tx", "ty", "tz"} <= {_bare(name).lower() for name in own}
    for name, values in own.items():
        tum = re.fullmatch("t([xyz])|(q[wxyz])", _bare(name).lower()) if is_tum else None
        if tum or _EUROC_NAME.fullmatch(_bare(name)):
            unit = re.search(r"[\[(] *([a-z°]+)", name)
            standard = (tum[1] or tum[2]) if tum else _standard_name(name)
            found[standard] = values * _UNITS.get(unit[1] if unit else "", 1.0)
    q = fields.stacked(found, "{}", fields.QUATERNION)
    return found if q is None else found | fields.orientation(q)


def _standard_name(name: str) -> str:
    if match := _EUROC_NAME.fullmatch(_bare(name).lower()):
        return _PREFIXES.get(match[1], match[1]) + match[2]
    return "time" if name.lower().startswith("time") else name


def _numbers(line: str) -> list[float]:
    line = re.sub(r'"([+−-]?\d+),(\d+(?:[eE][+-]?\d+)?)"', r"\1.\2", line)  # a decimal comma
    line = line.partition("#")[0].replace('"', "").replace("−", "-").strip(" \t,;")
    spaced = line.split()
    if ";" in line or (len(spaced) > 3 and not spaced[0].endswith(",")):
        line = line.replace(",", ".")  # a decimal comma
    try:
        return [float(cell) for cell in line.replace(",", " ").replace(";", " ").split()]
    except ValueError:
        return []


def read_trajectory(source: str, text: str, layout: TextLayout) -> Log:
    lines, width = text.splitlines(), len(layout.columns)
    clock = layout.columns.index("time")
    rows: list[list[float]] = []
    damaged = []  # above the data, a line that begins with no digit is a title instead
    for number, line in enumerate(lines, start=1):
        row = _numbers(line)
        if len(row) == width and np.isfinite(row[clock]) and not _is_cut(lines, number, text):
            rows.append(row)
        elif re.match(r"[\s,;]*[^\s,;#%]" if rows else r'[\s"]*\d', line):
            damaged.append(number)
    warn_of_damage(source, damaged, len(rows) + len(damaged))
    if not rows:
        raise PbknError(f"{source} has no whole line of {width} numbers. Export it again.")
    table = np.array(rows)
    known = dict(zip(layout.columns, table.T, strict=False))
    if (q := fields.stacked(known, "{}", fields.QUATERNION)) is not None:
        known |= fields.orientation(q)
    own = dict(zip(layout.header, table.T, strict=False))
    time = _seconds(source, known.pop("time"), layout)
    known |= standard_fields(own)
    own = {_bare(name): values for name, values in own.items()}
    frame = fields.stream(time, known, own)
    return Log(source, layout.format, {"imu" if "gx" in known else "pose": frame})


def as_euroc(table: Log) -> Log:
    """A sensor's table with EuRoC's columns, named as `read_trajectory` would have it."""
    (frame,) = table.streams.values()
    bare = {_bare(name): frame[name] for name in frame if _EUROC_NAME.fullmatch(_bare(name))}
    streams = {"imu" if "gx" in frame else "pose": frame.assign(**bare)}
    return replace(table, format="EuRoC", streams=streams)


def _seconds(source: str, time: Floats, layout: TextLayout) -> Floats:
    typical = np.median(time)
    if layout.unit is None:
        units = [n for n in (1e3, 1e6, 1e9) if UNIX_SECONDS[0] < typical / n < UNIX_SECONDS[1]]
        usual = 1e9 if layout.format == "EuRoC" and typical > UNIX_SECONDS[1] else 1.0
        return time / (units[0] if units else usual)
    seconds = in_seconds(time, layout.unit)
    if 0 < np.ptp(seconds) < 1e-6 * (len(time) - 1) or np.median(seconds) > 10 * UNIX_SECONDS[1]:
        warn(
            f"{source}: in the unit that its header states, the times run from {seconds.min():.9g} "
            f"to {seconds.max():.9g} s. If that unit is wrong, correct the header."
        )
    return seconds


def _is_cut(lines: list[str], number: int, text: str) -> bool:
    """A last line without its end, whose last number has fewer decimals than all others."""
    if number < len(lines) or number < 5 or text[-1].isspace():
        return False
    *above, last = (len(re.split(r"[.\s,;]", line.strip())[-1]) for line in lines[-20:])
    return last < min(above[-4:]) == max(above[-4:])
