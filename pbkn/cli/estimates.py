"""Estimates as a CSV file, with a row for each row of the table that they came from."""

import csv
import re
from collections.abc import Callable
from pathlib import Path

import numpy as np
import xarray as xr

from pbkn.common import limits
from pbkn.common.files import replacing
from pbkn.data.tables.table import Table

_ROWS_AT_ONCE = 10_000
_SIGNED_NUMBER = re.compile(r"[+-][\d.,]+([eE][+-]?\d+)?")


def write_csv(table: Table, predict: Callable[[xr.Dataset], xr.Dataset], path: Path) -> None:
    """Only one batch is padded at a time. A cell is empty where there is no estimate."""
    states = table.ss.states
    rows, columns = np.triu_indices(len(states))
    header = [f"est_{state}" for state in states]
    header += [f"cov_{states[i]}_{states[j]}" for i, j in zip(rows, columns, strict=True)]
    shape = (int(table.lengths.sum()), len(header))
    limits.check_memory("The estimates", shape[0] * shape[1], "Divide the table by track.")
    values = np.empty(shape)
    for tracks in table.batches():
        estimates, (real, steps) = predict(table.dataset(tracks)), table.steps(tracks)
        values[steps, : len(states)] = estimates["estimate"].to_numpy()[real]
        values[steps, len(states) :] = estimates["covariance"].to_numpy()[real][:, rows, columns]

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


def _inert(text: str) -> str:
    """With an apostrophe in front, if a spreadsheet would run it as a formula."""
    formula = text.lstrip().startswith(("=", "+", "-", "@")) and not _SIGNED_NUMBER.fullmatch(text)
    return f"'{text}" if formula else text
