"""DataFrames, whose columns already have types."""

from datetime import timedelta
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pbkn.data.tables.naming import Naming, fold
from pbkn.data.tables.sheet import TEXT, Sheet


def read_frame(source: str, frame: pd.DataFrame, naming: Naming) -> Sheet:
    """Rows are counted from 0, as `iloc` does. Named levels of the index count as columns."""
    header = [str(name).strip() for name in frame.columns]
    columns = [frame.iloc[:, index] for index in range(len(header))]
    for level, name in enumerate(frame.index.names):
        values = frame.index.get_level_values(level)
        name = "time" if name is None and values.dtype.kind in "mM" else name
        if name is not None and fold(str(name)) not in map(fold, header):
            header.append(str(name).strip())
            columns.append(pd.Series(values))
    cells = {index: _cells(columns[index]) for index in naming.kept(header)}
    blank = np.ones(len(frame), bool)
    for column in columns:
        blank &= np.isnan(_cells(column)) if column.dtype.kind == "f" else column.isna().to_numpy()
    durations = frozenset(k for k, column in enumerate(columns) if column.dtype.kind == "m")
    return Sheet(source, header, cells, np.arange(len(frame)), blank, in_seconds=durations)


def as_text(value: object) -> str:
    """A typed cell as it would stand in a CSV file."""
    if value is None:
        return ""
    if isinstance(value, timedelta):
        value = value.total_seconds()
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace").strip()
    return str(value).removesuffix(".0") if isinstance(value, float) else str(value).strip()


def _cells(column: pd.Series) -> NDArray[Any]:
    missing = column.isna().to_numpy()
    if column.dtype.kind == "m":
        return column.dt.total_seconds().to_numpy()
    if column.dtype.kind in "iu" and not missing.any():
        return column.to_numpy(f"{column.dtype.kind}8")  # long identifiers do not fit a float
    if column.dtype.kind in "bf":
        return column.to_numpy(np.float64, na_value=np.nan)
    values = zip(column.astype(object), missing, strict=True)
    return np.array(["" if absent else as_text(value) for value, absent in values], TEXT)
