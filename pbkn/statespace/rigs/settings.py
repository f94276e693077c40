"""Checks of what a user says about a sensor."""

import math
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pbkn.common.errors import PbknError, suggest

LONGEST_LEVER_ARM = 100.0  # metres; more is a slip of the unit


class SettingError(PbknError):
    """`keys` lead to the setting that is wrong, so that a file can name its line."""

    def __init__(self, message: str, *keys: str) -> None:
        super().__init__(message)
        self.keys = keys


def check_known(what: str, name: Any, known: Collection[str], *keys: str) -> None:
    if not isinstance(name, str) or name not in known:
        raise SettingError(
            f"Unknown {what} {name!r}.{suggest(name, known)} Choose from: {', '.join(known)}.",
            *keys,
            str(name),
        )


def numbers(key: str, value: Any, shape: tuple[int, ...], form: str) -> NDArray[np.float64]:
    """`form` says what is wanted. A size of −1 in `shape` stands for any."""
    try:
        array = np.array(math.nan if isinstance(value, bool) else value, dtype=np.float64)
    except (TypeError, ValueError):
        array = np.array(math.nan)
    fits = array.ndim == len(shape) and all(
        wanted in (-1, found) for wanted, found in zip(shape, array.shape, strict=True)
    )
    if not fits or not array.size or not np.isfinite(array).all():
        raise SettingError(f"{key} must be {form}, not {value!r}.", key)
    return array


def positive(key: str, value: Any, form: str) -> float:
    if (found := float(numbers(key, value, (), form))) <= 0:
        raise SettingError(f"{key} must be {form}, not {value!r}.", key)
    return found


def declination(value: Any) -> float:
    form = "an angle in radians between −π and π, positive towards the east"
    if abs(found := float(numbers("declination", value, (), form))) > math.pi:
        raise SettingError(f"declination must be {form}, not {value!r}.", "declination")
    return found


def flag(key: str, value: Any) -> bool:
    if not isinstance(value, bool):
        raise SettingError(f"{key} must be true or false, not {value!r}.", key)
    return value


def text(key: str, value: Any, meaning: str) -> str:
    if not isinstance(value, str) or not value.strip():
        raise SettingError(f"{key} must be {meaning}, not {value!r}.", key)
    return value


def lever_arm(value: Any) -> NDArray[np.float64]:
    form = "three plain numbers: the metres forward, left and up from the body's origin"
    arm = numbers("lever_arm", value, (3,), form)
    if np.linalg.norm(arm) > LONGEST_LEVER_ARM:
        raise SettingError(
            f"The lever_arm {value!r} is over {LONGEST_LEVER_ARM:g} m long. Give it in metres, not "
            "in centimetres or millimetres.",
            "lever_arm",
        )
    return arm


def mounting(value: Any) -> NDArray[np.float64]:
    angles = numbers("mounting", value, (3,), "three plain numbers: roll, pitch and yaw in radians")
    if np.abs(angles).max() > math.tau + 0.01:
        raise SettingError(
            f"The mounting {value!r} seems to be in degrees. Give it in radians, "
            f"{np.radians(angles).round(4).tolist()}, or leave it out to have it found.",
            "mounting",
        )
    return angles


def accuracy(value: Any) -> float | dict[str, float]:
    form = (
        "a plain positive number, the RMS error in the channel's SI unit, or one for each channel"
    )
    if isinstance(value, Mapping):
        return {name: positive("accuracy", each, form) for name, each in value.items()}
    return positive("accuracy", value, form)


def fields(value: Any) -> dict[str, str]:
    if not isinstance(value, Mapping):
        raise SettingError(
            f"fields must map channels to a log's fields, as in {{'x': 'east'}}, not {value!r}.",
            "fields",
        )
    return {name: text("fields", field, "names of a log's fields") for name, field in value.items()}
