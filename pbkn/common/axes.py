"""Tells from their names which quantities are the axes of one vector."""

import re
from collections.abc import Iterable

_AXIS = re.compile(r"(x|y|z|east|north|up)$")


def split_axis(name: str) -> tuple[str, str]:
    """The vector's name and the axis, as in ("gps_v", "x"). The axis is empty if it has none."""
    stem = _AXIS.sub("", name)
    return stem, name[len(stem) :]


def share_a_unit(names: Iterable[str]) -> bool:
    return len({split_axis(name)[0] for name in names}) < 2
