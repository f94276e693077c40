"""Tells from their names which quantities are the axes of one vector."""

import re
from collections.abc import Iterable

_AXIS = re.compile(r"(x|y|z|east|north|up)$")


def share_a_unit(names: Iterable[str]) -> bool:
    """Whether they differ only in an axis at the end, as gps_vx and gps_vy do."""
    return len({_AXIS.sub("", name) for name in names}) < 2
