"""Any source, of one recording or of several, opened and then read for a model."""

import os
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from pbkn.common.errors import PbknError
from pbkn.common.files import PathLike
from pbkn.data.geodetic import Origin
from pbkn.data.logs.building import build_from_streams
from pbkn.data.logs.formats import first_lines, format_of
from pbkn.data.logs.reading import stem
from pbkn.data.logs.recording import Recording
from pbkn.data.logs.rows import Series
from pbkn.data.logs.truth import truth_at
from pbkn.data.tables.building import build
from pbkn.data.tables.delimited import names_observations
from pbkn.data.tables.naming import Naming, fold
from pbkn.data.tables.request import Request
from pbkn.data.tables.sheet import Sheet
from pbkn.data.tables.sources import open_source
from pbkn.data.tables.table import Table

Single: TypeAlias = PathLike | pd.DataFrame | Mapping[str, PathLike | pd.DataFrame]
Source: TypeAlias = Single | Sequence[Single]


class Opened(NamedTuple):
    name: str | None  # None for a source that came by itself, not in a list
    content: Sheet | xr.Dataset | Recording


def open_all(source: Source, naming: Naming, *, truth: bool = True) -> list[Opened]:
    """With `truth=False`, streams that hold only the truth are not decoded."""
    columns = {k: v for k, v in naming.columns.items() if truth or not fold(k).startswith("true_")}
    columns |= {name: name for name in naming.context if name not in columns}
    if not isinstance(source, list | tuple):
        return [Opened(None, _open(source, _name(source, 0), naming, columns))]
    if not source:
        raise PbknError("The list of recordings is empty. Give at least one.")
    names = [_name(each, number) for number, each in enumerate(source)]
    counts = Counter(names)
    names = [f"{n}-{k}" if counts[n] > 1 else n for k, n in enumerate(names)]
    pairs = zip(names, source, strict=True)
    return [Opened(name, _open(each, name, naming, columns)) for name, each in pairs]


def _name(source: Any, number: int) -> str:
    return stem(source) if isinstance(source, str | os.PathLike) else str(number)


def _open(
    source: Any, name: str, naming: Naming, columns: Mapping[str, str]
) -> Sheet | xr.Dataset | Recording:
    if isinstance(source, Mapping):
        if not source:
            raise PbknError("The recording is an empty dict. Give it a file for each sensor.")
        return Recording.open(name, source, columns)
    if isinstance(source, str | os.PathLike):
        kind = format_of(source)
        # Text with the model's own columns is a table, whatever else it resembles.
        if kind in ("gpx", "nmea", "trajectory"):
            lines = [n for n in first_lines(source) if kind == "trajectory" or n[:1] not in "#<"]
            if names_observations(lines[:1] if kind == "gpx" else lines, naming):
                kind = None
        of_stem = [re.match(rf"{re.escape(stem(source))}:", name) for name in columns.values()]
        if naming.given and all(of_stem) and kind in (None, "trajectory"):
            return Recording.open(name, {stem(source): source}, columns)  # as `read_log` names it
        if kind:
            return Recording.open(name, {"": source}, columns)
    return open_source(source, naming)


def read_all(opened: Sequence[Opened], request: Request) -> Table:
    """All recordings share one origin: the one given, or else the first that any of them has."""
    request.check_context()
    tables = []
    for _, content in opened:
        if isinstance(content, Recording):
            table = build_from_streams(content, request)
        else:
            table = build(content, request)
            table = _aligned(table) if request.align_truth and "truth" in table.by_step else table
        origin = Origin.in_attrs(table.attrs)
        if origin and request.origin and origin != request.origin:
            raise PbknError(f"A Dataset has the origin {tuple(origin)}. Pass that one as origin.")
        request = replace(request, origin=request.origin or origin)
        tables.append(table)
    names = [name for name, _ in opened if name is not None]
    return Table.joined(tables, names) if names else tables[0]


def _aligned(table: Table) -> Table:
    """A plain table's truth, track by track."""
    parts = []
    for end, length in zip(np.cumsum(table.lengths), table.lengths, strict=True):
        time, observed, truth = (
            table.by_step[name][end - length : end] for name in ("time", "observed", "truth")
        )
        labels = {s: Series("truth", time, truth[:, k]) for k, s in enumerate(table.ss.states)}
        is_labelled = np.isfinite(truth).any()
        parts.append(truth_at(table.ss, labels, time, observed, True) if is_labelled else truth)
    return replace(table, by_step=table.by_step | {"truth": np.concatenate(parts)})
