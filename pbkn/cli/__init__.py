"""The ``pbkn`` command."""

import sys
from collections.abc import Sequence

from pbkn.cli.app import app
from pbkn.cli.messages import plain_messages

__all__ = ["main"]


def main(arguments: Sequence[str] | None = None) -> None:
    """Run one command and exit: with 0, with 1 for bad input, or with 2 for a wrong option."""
    with plain_messages():
        app(list(sys.argv[1:] if arguments is None else arguments), prog_name="pbkn")
