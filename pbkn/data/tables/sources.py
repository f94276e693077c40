"""Opening a source by what it holds, whatever its name ends in."""

import gzip
import io
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import pandas as pd
import xarray as xr

from pbkn.common.errors import PbknError, import_extra, suggest
from pbkn.common.files import PathLike
from pbkn.data.compression import GZIP, ZSTD
from pbkn.data.tables.delimited import read_delimited
from pbkn.data.tables.excel import read_excel
from pbkn.data.tables.frames import read_frame
from pbkn.data.tables.naming import Naming
from pbkn.data.tables.netcdf import ENGINES, read_netcdf
from pbkn.data.tables.sheet import Sheet

FILE_BYTES = 2**30  # after unpacking
_UNREAD = {
    b"\xd0\xcf\x11\xe0": "an old or encrypted Excel file. Save it as .xlsx or CSV",
    b"PK\x03\x04": "a zip archive or an OpenDocument file. Unpack it, or save it as .xlsx or CSV",
    b"BZh9": "packed with bzip2. Unpack it, or use gzip",
    b"\xfd7zX": "packed with xz. Unpack it, or use gzip",
    ZSTD: "packed with zstd. Unpack it, or use gzip",
}


def open_source(
    source: PathLike | pd.DataFrame, naming: Naming, title: str = "The DataFrame"
) -> Sheet | xr.Dataset:
    """The cells of a table; or the Dataset, if a netCDF file holds one in pbkn's layout."""
    if isinstance(source, pd.DataFrame):
        return read_frame(title, source, naming)
    if not isinstance(source, str | os.PathLike):
        raise PbknError(
            f"The table must be a path or a pandas DataFrame, not {type(source).__name__}. "
            "For arrays use pbkn.dataset; a Dataset needs no reading."
        )
    name = os.fspath(source)
    content = content_of(name)
    magic = content[:4]
    if magic == b"PK\x03\x04" and b"xl/workbook.xml" in content:
        with unpacking(name, "an Excel workbook"):
            return read_excel(name, content, naming)
    if magic == b"PAR1":
        import_extra("pyarrow", "parquet", f"Reading the Parquet file {name}")
        with unpacking(name, "Parquet"):
            # Nullable types, or one empty cell would turn long identifiers into floats.
            frame = pd.read_parquet(io.BytesIO(content), dtype_backend="numpy_nullable")
            return read_frame(name, frame, naming)
    if magic in ENGINES:
        with unpacking(name, "netCDF"):
            return read_netcdf(name, content, naming)
    if magic in _UNREAD:
        raise PbknError(f"{name} is {_UNREAD[magic]}.")
    return read_delimited(name, content, naming)


@contextmanager
def unpacking(name: str, kind: str) -> Iterator[None]:
    """Each format's library has errors of its own for a damaged file, with no common base."""
    try:
        yield
    except (PbknError, MemoryError):
        raise
    except Exception as error:
        raise PbknError(
            f"{name} cannot be read as {kind}: {error}. It may be damaged or cut short; "
            "copy or export it again."
        ) from error


def content_of(name: str) -> bytes:
    path = Path(name).expanduser()
    try:
        with path.open("rb") as file:
            _check_size(name, os.fstat(file.fileno()).st_size)
            content = _at_most(name, file)
    except FileNotFoundError as error:
        hint = suggest(path.name, (other.name for other in path.parent.glob("*")))
        raise PbknError(f"Cannot read {name}: there is no such file.{hint}") from error
    except OSError as error:
        raise PbknError(f"Cannot read {name}: {error.strerror}. Name a readable file.") from error
    if not content.startswith(GZIP):
        return content
    with unpacking(name, "gzip"), gzip.open(io.BytesIO(content)) as packed:
        return _at_most(name, packed)


def _at_most(name: str, file: io.BufferedIOBase) -> bytes:
    content = io.BytesIO()
    while block := file.read(2**24):
        _check_size(name, content.tell() + len(block))
        content.write(block)
    return content.getvalue()


def _check_size(name: str, size: int) -> None:
    if size > FILE_BYTES:
        raise PbknError(
            f"{name} holds more than {FILE_BYTES / 2**30:g} GB, the limit for one table. "
            "Divide it by track into several files; fit takes a list of Datasets."
        )
