"""Arrays and a JSON description in one checked file."""

import hashlib
import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import safetensors.numpy
from numpy.typing import NDArray

from pbkn.common.errors import PbknError

FORMAT_VERSION = 4
Arrays = dict[str, NDArray[Any]]


def _checksum(text: str, arrays: Arrays) -> str:
    digest = hashlib.sha256(text.encode())
    for name, array in sorted(arrays.items()):
        digest.update(f"{name}:{array.dtype.str}:{array.shape}".encode())
        digest.update(array.tobytes())
    return digest.hexdigest()


def pack(description: dict[str, Any], arrays: Arrays) -> bytes:
    text = json.dumps(description, allow_nan=False)
    arrays = {name: np.array(array, order="C") for name, array in arrays.items()}
    content = safetensors.numpy.save(arrays, {"pbkn": text, "sha256": _checksum(text, arrays)})
    # safetensors writes the metadata in a random order, so that equal filters would differ.
    end = 8 + int.from_bytes(content[:8], "little")
    header = json.dumps(json.loads(content[8:end]), sort_keys=True, separators=(",", ":")).encode()
    header += b" " * (-len(header) % 8)  # keeps the arrays aligned
    return len(header).to_bytes(8, "little") + header + content[end:]


def unpack(content: bytes, source: str) -> tuple[dict[str, Any], Arrays]:
    """`source` names the content in messages."""
    try:
        arrays = safetensors.numpy.load(content)
        header = json.loads(content[8 : 8 + int.from_bytes(content[:8], "little")])
    except Exception as error:
        raise PbknError(
            f"{source} is not a saved pbkn filter, or it is cut short or damaged ({error}). "
            "Use a whole copy of a file from Filter.save or `pbkn fit`."
        ) from error
    metadata = header.get("__metadata__") or {}
    if "pbkn" not in metadata:
        raise PbknError(
            f"{source} is a safetensors file, but not a saved pbkn filter. "
            "Use a file from Filter.save or `pbkn fit`."
        )
    try:
        description = json.loads(metadata["pbkn"])
        newer = description["format_version"] > FORMAT_VERSION
    except (ValueError, KeyError, TypeError, RecursionError):
        raise damaged(source, "its description cannot be read") from None
    if newer:
        raise PbknError(
            f"{source} has format version {description['format_version']}, from a newer pbkn; "
            f"this one reads up to version {FORMAT_VERSION}. Upgrade pbkn."
        )
    if metadata.get("sha256") != _checksum(metadata["pbkn"], arrays):
        raise damaged(source, "its checksum does not match")
    return description, arrays


def damaged(source: str, sign: str) -> PbknError:
    return PbknError(f"{source} is damaged or was altered: {sign}. Use another copy, or fit again.")


def require(is_true: Any, sign: str) -> None:
    """For use while `refusing`."""
    if not is_true:
        raise ValueError(sign)


@contextmanager
def refusing(source: str) -> Iterator[None]:
    """Whatever goes wrong in making sense of a file's contents is put down to the file."""
    try:
        yield
    except PbknError:
        raise
    except Exception as error:
        raise damaged(source, f"its parts do not fit ({error!r:.200})") from error


def texts(value: Any) -> tuple[str, ...]:
    is_text = isinstance(value, list) and all(isinstance(each, str) for each in value)
    require(is_text, "a name is not text")
    return tuple(value)


def prefixed(prefix: str, values: Mapping[str, Any]) -> Arrays:
    return {prefix + name: np.asarray(own) for name, own in values.items() if own is not None}


def under(prefix: str, arrays: Arrays) -> Arrays:
    """The arrays whose names start with `prefix`, without it."""
    return {n.removeprefix(prefix): a.copy() for n, a in arrays.items() if n.startswith(prefix)}
