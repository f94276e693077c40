"""Users' names in C. Whatever they hold, they stay inside an identifier or a comment."""

import re
from collections.abc import Sequence
from pathlib import Path

from pbkn.common.errors import PbknError

# A header of one of these names could be taken for the C library's own.
_LIBRARY_HEADERS = ("math", "stddef", "stdio", "stdlib", "string", "float", "time", "features")


def prefix_of(path: Path) -> str:
    if path.suffix.lower() != ".c":
        raise PbknError(f"Cannot write C to {path}: its name must end in .c, as in tracker.c.")
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_. -]*", path.stem):
        raise PbknError(
            f"The name {path.name!r} cannot be the prefix of C functions. Start it with a letter, "
            "and use only letters, digits, _ and -, as in tracker.c."
        )
    if path.stem.lower() in _LIBRARY_HEADERS:
        raise PbknError(
            f"{path.stem}.h would hide the C library's header of that name. Choose another name, "
            "such as tracker.c."
        )
    return _identifier(path.stem)


def _identifier(name: str) -> str:
    """Without a doubled underscore, which C++ reserves."""
    return re.sub(r"[^A-Za-z0-9]+", "_", name).strip("_")


def constants_for(names: Sequence[str]) -> list[str]:
    """The ends of distinct identifiers. Names that would share one get their index too."""
    found: list[str] = []
    for index, name in enumerate(names):
        own = _identifier(name).upper() or str(index)
        while own in found:
            own += f"_{index}"
        found.append(own)
    return found


def commented(name: str) -> str:
    """Printable ASCII that cannot end a comment, continue a line or form a trigraph."""
    return re.sub(r"[^ -~]|[*\\?]", lambda match: f"<U+{ord(match[0]):04X}>", name)
