"""Errors and warnings as plain lines."""

import io
import sys
import traceback
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NoReturn

from pbkn.common.errors import PbknError, PbknWarning

USER_MODULE = "pbkn_user_model"


@contextmanager
def plain_messages() -> Iterator[None]:
    """Only a fault in pbkn itself ends in a traceback."""
    if isinstance(sys.stdout, io.TextIOWrapper):  # a console may lack the letters of a name
        sys.stdout.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings():
        warnings.simplefilter("default", PbknWarning)
        warnings.showwarning = _show_warning
        try:
            yield
        except (PbknError, OSError) as error:
            _fail(str(error))
        except MemoryError:
            _fail("There is not enough memory. Divide the table by track into smaller files.")
        except Exception as error:
            if (place := place_in_user_code(error)) is None:
                raise
            _fail(f"{place}: {type(error).__name__}: {error}")


def place_in_user_code(error: BaseException) -> str | None:
    """The last line of the user's model file through which `error` passed."""
    places = [
        f"{frame.f_code.co_filename}, line {line}"
        for frame, line in traceback.walk_tb(error.__traceback__)
        if frame.f_globals.get("__name__") == USER_MODULE
    ]
    return places[-1] if places else None


def printable(line: str) -> str:
    """A name in a log or a file could otherwise steer the terminal."""
    return "".join(letter if letter.isprintable() else "?" for letter in line)


def _show_warning(message: Warning | str, *details: Any, **more: Any) -> None:
    print(f"Warning: {message}", file=sys.stderr)


def _fail(message: str) -> NoReturn:
    print(f"Error: {message}", file=sys.stderr)
    raise SystemExit(1)
