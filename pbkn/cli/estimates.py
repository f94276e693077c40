"""Estimates as netCDF, or as CSV with a row for each row of the table that they came from."""

import csv
import io
import re
from collections.abc import Callable
from pathlib import Path

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from pbkn.calibration.faults import probabilities
from pbkn.calibration.unknown import known_only
from pbkn.common import limits
from pbkn.common.files import replacing
from pbkn.common.packing import Floats
from pbkn.data.geodetic import GEODETIC
from pbkn.data.tables.table import Table
from pbkn.data.values import Indices

Predict = Callable[[xr.Dataset], xr.Dataset]
_ROWS_AT_ONCE = 10_000
_SIGNED_NUMBER = re.compile(r"[+-][\d.,]+([eE][+-]?\d+)?")


def write_csv(table: Table, predict: Predict, path: Path) -> None:
    """Only one batch is padded at a time. A cell is empty where there is no estimate."""
    header: list[str] = []
    values = np.empty((0, 0))
    for tracks in table.batches():
        real, steps = table.steps(tracks)
        columns = _columns(predict(table.dataset(tracks)), real, table, steps)
        if not header:
            header = [name for name, _ in columns]
            count = int(table.lengths.sum())
            limits.check_memory("The estimates", count * len(header), "Divide the table by track.")
            values = np.empty((count, len(header)))
        for place, (_, column) in enumerate(columns):
            values[steps, place] = column

    with replacing(path) as scratch, scratch.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(["track", "time", *header])
        for start in range(0, len(table.step_of_row), _ROWS_AT_ONCE):
            part = slice(start, start + _ROWS_AT_ONCE)
            numbers = values[table.step_of_row[part]]
            cells = np.where(np.isnan(numbers), "", numbers.astype(object)).tolist()
            keys = table.typed_track[part].tolist(), table.typed_time[part].tolist()
            writer.writerows(
                [_inert(track), _inert(str(time)), *row]
                for track, time, row in zip(*keys, cells, strict=True)
            )


def write_netcdf(table: Table, predict: Predict, path: Path) -> None:
    estimates = predict(table.whole("Write a .csv file instead, which needs no padding."))
    # HDF5 handles a failed write badly, so it writes to memory and Python to the disk.
    content = io.BytesIO()
    estimates.to_netcdf(content, engine="h5netcdf")
    with replacing(path) as scratch:
        scratch.write_bytes(content.getbuffer())


def _columns(
    estimates: xr.Dataset, real: NDArray[np.bool_], table: Table, steps: Indices
) -> list[tuple[str, Floats]]:
    states = estimates["state"].to_numpy().tolist()
    x = estimates["estimate"].to_numpy()[real]
    columns = [(f"est_{state}", values) for state, values in zip(states, x.T, strict=True)]
    columns += _upper_triangle("cov", states, estimates["covariance"].to_numpy()[real])
    if "rotation_covariance" in estimates:
        for name in estimates["rotation"].to_numpy().tolist():
            turn = estimates["rotation_covariance"].sel(rotation=name).to_numpy()[real]
            columns += _upper_triangle(f"rotation_cov_{name}", ["x", "y", "z"], turn)
    if table.is_on_map:
        known = known_only(estimates)["estimate"].to_numpy()[real]
        columns += zip(GEODETIC[:2], table.on_map(known, steps).T, strict=False)
    return columns + [(f"fault_{name}", p[real]) for name, p in probabilities(estimates).items()]


def _upper_triangle(prefix: str, names: list[str], matrices: Floats) -> list[tuple[str, Floats]]:
    places = zip(*np.triu_indices(len(names)), strict=True)
    return [(f"{prefix}_{names[i]}_{names[j]}", matrices[:, i, j]) for i, j in places]


def _inert(text: str) -> str:
    """With an apostrophe in front, if a spreadsheet would run it as a formula."""
    formula = text.lstrip().startswith(("=", "+", "-", "@")) and not _SIGNED_NUMBER.fullmatch(text)
    return f"'{text}" if formula else text
