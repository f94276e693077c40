"""Files that are written whole or not at all."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from pbkn.common.errors import PbknError

PathLike = str | os.PathLike[str]


@contextmanager
def _scratch(path: PathLike) -> Iterator[tuple[Path, Path]]:
    """An empty file beside the target, removed afterwards; and the target, links followed."""
    target = Path(os.path.realpath(Path(path).expanduser()))
    scratch = target.with_name(f".pbkn-{secrets.token_hex(6)}{target.suffix}")
    try:
        if target.exists() and not target.is_file():
            raise PbknError(f"Cannot write {path}: it is a folder or a device. Name a file.")
        if not target.parent.is_dir():
            raise PbknError(f"Cannot write {path}: its folder does not exist. Create it first.")
        if target.exists() and not os.access(target, os.W_OK):
            raise PbknError(f"Cannot write {path}: it is read-only. Choose another name.")
        scratch.touch(exist_ok=False)
        try:
            yield scratch, target
        finally:
            scratch.unlink(missing_ok=True)
    except OSError as error:
        raise PbknError(
            f"Cannot write {path}: {error.strerror or error}. Any earlier file there is intact. "
            "Make room or choose another place."
        ) from error


def check_writable(path: PathLike) -> None:
    """Fail now, before a long job, if `path` could not be written at its end."""
    with _scratch(path):
        pass


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path that replaces `path` only if the block ends without an error."""
    with _scratch(path) as (scratch, target):
        yield scratch
        with scratch.open("rb+") as written:
            os.fsync(written.fileno())
        if target.exists():
            shutil.copymode(target, scratch)
        scratch.replace(target)
