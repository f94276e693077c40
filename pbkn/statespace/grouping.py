"""Which observations and inputs make up each sensor."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

from pbkn.common.errors import PbknError
from pbkn.statespace import checks
from pbkn.statespace.declared import Declared

MOST_IN_A_NAME = 4  # channels; a larger sensor is named after its first and its last


def columns(ss: Declared) -> list[str]:
    """The observations and then the inputs, named as in a table."""
    return [f"obs_{name}" for name in ss.observations] + [f"u_{name}" for name in ss.inputs]


def _place(ss: Declared, sensor: str, name: str) -> int:
    plain = [*ss.observations, *ss.inputs]
    if plain.count(name) > 1:
        raise PbknError(
            f"The sensor {sensor!r} names {name!r}, which is both an observation and an input. "
            f"Write 'obs_{name}' or 'u_{name}'."
        )
    if name not in plain and name in columns(ss):
        return columns(ss).index(name)
    checks.known(f"The sensor {sensor!r}", [name], plain, "neither an observation nor an input")
    return plain.index(name)


def places(ss: Declared, sensors: Mapping[str, Sequence[str]]) -> dict[str, list[int]]:
    """Where each sensor's channels lie in `columns`."""
    return {key: sorted(_place(ss, key, name) for name in own) for key, own in sensors.items()}


def checked_sensors(given: Any, ss: Declared) -> dict[str, tuple[str, ...]]:
    if not isinstance(given, Mapping):
        raise PbknError(
            "sensors must map names to lists of observations or inputs, as in "
            f"{{'gps': ['x', 'y']}}, not {given!r}."
        )
    sensors = {
        name: checks.names(f"The sensor {name!r}", given[name], 1)
        for name in checks.names("sensors", list(given))
    }
    groups = places(ss, sensors).values()
    for place, count in Counter(place for own in groups for place in own).items():
        if count > 1:
            raise PbknError(f"sensors lists {columns(ss)[place]} twice. Give it to one sensor.")
    for parts in (parts for parts in ss.rotations if parts[0] in ss.observations):
        whole = {ss.observations.index(name) for name in parts}
        if any(0 < len(whole.intersection(own)) < 4 for own in groups):
            raise PbknError(f"sensors divides the rotation {parts!r}. Give it to one sensor.")
    return sensors


def sensor_names(ss: Declared, owner: Sequence[int]) -> tuple[str, ...]:
    """`owner` numbers the sensor of each of the `columns`. The declared sensors come first."""
    found, plain = list(ss.sensors), [*ss.observations, *ss.inputs]
    labels = [n if plain.count(n) == 1 else c for n, c in zip(plain, columns(ss), strict=True)]
    for sensor in range(len(found), max(owner) + 1):
        own = [label for label, number in zip(labels, owner, strict=True) if number == sensor]
        name = "_".join(own if len(own) <= MOST_IN_A_NAME else [own[0], "to", own[-1]])
        while name in found:
            name += "_"
        found.append(name)
    return tuple(found)


def owners(ss: Declared, sensors: Sequence[str]) -> dict[str, str]:
    """The sensor of each of the `columns`, given `sensor_names`; "" where they do not tell."""
    found = {columns(ss)[k]: name for name, own in places(ss, ss.sensors).items() for k in own}
    unnamed = sorted(sensors[len(ss.sensors) :], key=len)
    for column, plain in zip(columns(ss), [*ss.observations, *ss.inputs], strict=True):
        holding = (
            name for label in (column, plain) for name in unnamed if f"_{label}_" in f"_{name}_"
        )
        found.setdefault(column, next(holding, ""))
    return found
