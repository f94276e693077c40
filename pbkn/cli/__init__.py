"""The ``pbkn`` command."""

import sys
from collections.abc import Sequence

from pbkn.cli.app import app
from pbkn.cli.messages import plain_messages

__all__ = ["main"]


def main(arguments: Sequence[str] | None = None) -> None:
    """Run one command and exit: with 0, with 1 for bad input, or with 2 for a wrong option."""
    given = list(sys.argv[1:] if arguments is None else arguments)
    own = given.index("--ros-args") if given[:1] == ["ros"] and "--ros-args" in given else None
    with plain_messages():
        app(given[:own], prog_name="pbkn", obj=given[own or len(given) :])
