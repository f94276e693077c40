"""The one error and the one warning that pbkn gives, and helpers that word them."""

import difflib
import importlib
import inspect
import math
import os
import warnings
from collections.abc import Iterable
from numbers import Integral, Real
from pathlib import Path
from types import ModuleType


class PbknError(ValueError):
    """Input that pbkn cannot use. The message names the cause and the way out."""


class PbknWarning(UserWarning):
    """A result that needs the user's attention."""


def warn(message: str, kind: type[PbknWarning] = PbknWarning) -> None:
    """Warn at the line of the user's code that called into pbkn."""
    package = str(Path(__file__).parents[1]) + os.sep
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, kind, stacklevel=level)


def suggest(name: object, known: Iterable[str]) -> str:
    """' Did you mean ...?' for the nearest known name, or nothing."""
    nearest = difflib.get_close_matches(str(name), list(known), n=1)
    return f" Did you mean {nearest[0]!r}?" if nearest else ""


def listing(names: Iterable[object], most: int = 6) -> str:
    """The first few names, for a message."""
    quoted = [repr(str(name)) for name in names]
    rest = f" and {len(quoted) - most:,} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + rest if quoted else "none"


def check_choice(what: str, value: object, known: Iterable[str]) -> None:
    choices = list(known)
    if not isinstance(value, str) or value not in choices:
        raise PbknError(
            f"Unknown {what} {value!r}.{suggest(value, choices)} "
            f"Choose one of: {', '.join(choices)}."
        )


def check_count(what: str, value: object, least: int = 1, most: int | None = None) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise PbknError(f"{what} must be a whole number of at least {least}, not {value!r}.")
    if most is not None and int(value) > most:
        raise PbknError(f"{what} is {value}, above the limit of {most:,}. Use at most that.")
    return int(value)


def check_number(what: str, value: object, most: float = math.inf) -> float:
    if isinstance(value, Real) and 0 <= float(value) <= most and math.isfinite(value):
        return float(value)
    limits = "that is not negative" if most == math.inf else f"from 0 to {most:g}"
    raise PbknError(f"{what} must be a number {limits}, not {value!r}.")


def check_flag(what: str, value: object) -> None:
    if not isinstance(value, bool):
        raise PbknError(f"{what} must be True or False, not {value!r}.")


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise PbknError(
            f"{purpose} needs the package {module!r}. Install pbkn's {extra!r} extra: "
            f'run  pip install ".[{extra}]"  in the pbkn checkout, or  pip install {module}'
        ) from error
