"""Compiles kernels with numba, and keeps them on disk for the next process."""

import hashlib
import pickle
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from numba import njit
from numba.core import caching, serialize
from numba.core.runtime import rtsys

OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "_nrt": False}


def kernel(function: Callable[..., Any]) -> Any:
    """Compile without the GIL or reference counts: a kernel cannot allocate.

    Use it as a decorator, on a function whose constants and callees lie in this folder or in a
    file with a kernel. Those are the files that the cache follows.
    """
    dispatcher = njit(**OPTIONS)(function)
    try:
        dispatcher._cache = _Cache(function)
    except (RuntimeError, OSError):  # no folder for the cache can be written
        dispatcher._cache = _NoCache()
    return dispatcher


@cache
def _sources() -> bytes:
    """A digest of all code that can end up in a kernel. numba follows the kernel's file only."""
    here, digest = Path(__file__).parent, hashlib.sha256()
    for path in sorted(here.parent.rglob("*.py")):
        if b"@kernel" in (source := path.read_bytes()) or path.parent == here:
            digest.update(source)
    return digest.digest()


def _checksum(content: bytes) -> bytes:
    return hashlib.sha256(_sources() + content).digest()


@cache
def _announce(outlook: str) -> None:
    """Once in a process."""
    print(f"pbkn is compiling its kernels for this machine. {outlook}", file=sys.stderr)


class _CheckedEntries(caching.CompileResultCacheImpl):
    """An entry counts only if it is whole, and was made from the present sources."""

    def reduce(self, cres: Any) -> tuple[bytes, bytes]:
        content = serialize.dumps(super().reduce(cres))
        return _checksum(content), content

    def rebuild(self, target_context: Any, payload: Any) -> Any:
        checksum, content = payload
        if checksum != _checksum(content):
            return None
        return super().rebuild(target_context, pickle.loads(content))


class _Cache(caching.FunctionCache):
    """A cache only saves time, so no failure of it reaches the caller."""

    _impl_class = _CheckedEntries

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            # numba's own method first imports all that it can compile, which takes half a second.
            # Finished code needs only the runtime's symbols.
            rtsys.initialize(target_context)
            found = self._load_overload(sig, target_context)
        except Exception:  # unpickling a damaged file can raise anything
            found = None
            with suppress(OSError):
                self.flush()
        if found is None:
            _announce("Later runs reuse them.")
        return found

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(Exception):
            super().save_overload(sig, data)


class _NoCache(caching.NullCache):
    def load_overload(self, sig: Any, target_context: Any) -> None:
        _announce("To keep them for later runs, set NUMBA_CACHE_DIR to a writable folder.")
