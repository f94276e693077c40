"""What the commands share: their options checked, their filters loaded, their data read."""

import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import pbkn
from pbkn.cli.models import load_model, model_file
from pbkn.common.errors import PbknError
from pbkn.common.files import check_writable
from pbkn.data.geodetic import Origin
from pbkn.data.layout import feature_names
from pbkn.data.sources import Opened, Source, open_all, read_all
from pbkn.data.tables.naming import Naming
from pbkn.data.tables.request import Request
from pbkn.data.tables.table import Table
from pbkn.statespace.model import system_of

Settings = dict[str, Any]  # keyword arguments of `pbkn.fit`, or of a method of `Filter`


@dataclass(frozen=True)
class Data:
    """The TABLE arguments, with ``--column``, ``--align-truth`` and ``--origin``."""

    files: Sequence[str]
    columns: Sequence[str]
    align_truth: bool = False
    origin: str | None = None

    def __str__(self) -> str:
        return ", ".join(self.files)

    @property
    def paths(self) -> list[Path]:
        return [Path(_named(file)[1]) for file in self.files]

    @property
    def source(self) -> Source:
        """Files are recordings; or, if each has a name, the sensors of one recording."""
        names = [_named(file)[0] for file in self.files]
        if not any(names):
            return self.paths if len(names) > 1 else self.paths[0]
        if not all(names) or len(set(names)) < len(names):
            raise PbknError(
                "Give each file of one recording its own name, as in gps=gps.csv imu=imu.csv; "
                "or no file a name, if each is a recording."
            )
        return dict(zip(names, self.paths, strict=True))

    def naming(self, context: Sequence[str], remembered: Mapping[str, str] | None = None) -> Naming:
        mapping = pairs("--column", self.columns, "obs_x=gps_east")
        return Naming(feature_names(context, 0), mapping, remembered)


def _named(argument: str) -> tuple[str, str]:
    name, _, file = argument.partition("=")
    is_named = file and name.replace("-", "_").isidentifier() and not os.path.exists(argument)
    return (name, file) if is_named else ("", argument)


def pairs(option: str, given: Sequence[str], example: str) -> dict[str, str]:
    mapping: dict[str, str] = {}
    for pair in given:
        name, _, value = (part.strip() for part in pair.partition("="))
        if not name or not value:
            raise PbknError(f"{option} {pair} is not a pair. Write it as {example}.")
        if mapping.setdefault(name, value) != value:
            raise PbknError(f"{option} maps {name} twice. Give it once.")
    return mapping


def accuracies(given: Sequence[str]) -> dict[str, float]:
    numbers = {}
    for name, value in pairs("--accuracy", given, "x=2.5").items():
        try:
            numbers[name] = float(value)
        except ValueError:
            raise PbknError(
                f"--accuracy {name}={value} is not a number. Give the RMS error without its unit, "
                f"as in {name}=2.5."
            ) from None
    return numbers


def origin_of(given: str | None, filt: "pbkn.Filter | None" = None) -> Origin | None:
    """What ``--origin`` says."""
    if given is None:
        return None
    if given.strip().lower() == "saved":
        if filt is None or filt.origin is None:
            raise PbknError(
                "--origin saved needs a filter that was fitted on latitudes and longitudes, by "
                "pbkn 0.3 or later. Give LATITUDE,LONGITUDE,ALTITUDE instead."
            )
        return Origin(*filt.origin)
    try:
        return Origin.given(given.split(","))
    except PbknError:
        raise PbknError(
            f"--origin {given} is neither 'saved' nor LATITUDE,LONGITUDE,ALTITUDE in degrees and "
            "metres, as in 47.37,8.54,410."
        ) from None


def check_output(output: Path, model: str | None, *inputs: Path) -> None:
    check_writable(output)
    target, given = output.expanduser(), [path.expanduser() for path in inputs]
    parts = [part for path in given if path.is_dir() for part in path.iterdir()]  # of a ROS 2 bag
    bags = [part for part in parts if part.suffix in (".db3", ".mcap", ".zstd", ".bag", ".yaml")]
    for path in (*given, *bags, model_file(model or "")):
        if target.exists() and path.exists() and target.samefile(path):
            raise PbknError(f"The output {output} is also an input. Choose another name for it.")


def load_filters(files: Sequence[Path], model: str | None) -> list["pbkn.Filter"]:
    """Among several filters, those with a built-in model need not share the user's."""
    ss = None if model is None else load_model(model)

    def load(file: Path) -> "pbkn.Filter":
        if ss is not None and len(files) > 1:
            with suppress(PbknError):
                return pbkn.load(file)
        return pbkn.load(file, ss)

    return [load(file) for file in files]


def columns_of(filt: "pbkn.Filter") -> dict[str, str]:
    """Where the filter was last told to find its data."""
    return system_of(filt.ss).columns | filt._fitted.columns


def read_for(filters: Sequence["pbkn.Filter"], data: Data, *, truth: bool) -> list[Table]:
    """The data as each filter's model sees it, on the same rows, with the context of them all."""
    context = list(dict.fromkeys(name for filt in filters for name in filt.context))
    step = min(filt.ss.dt for filt in filters)
    remembered = [columns_of(filt) for filt in filters]
    of_any = {name: column for each in remembered for name, column in each.items()}
    # What only another filter maps, its context and the truth are needed for the comparison.
    shared = {k: v for k, v in of_any.items() if k in context or k.lower().startswith("true_")}
    opened: dict[frozenset[tuple[str, str]], list[Opened]] = {}
    tables = []
    for filt, own in zip(filters, remembered, strict=True):
        naming = data.naming(context, shared | own)
        if (key := frozenset(naming.columns.items())) not in opened:
            opened[key] = open_all(data.source, naming, truth=truth)
        origin = origin_of(data.origin, filt)
        variance = filt._fitted.method.reads_variance
        request = Request(filt.ss, naming, truth, data.align_truth, origin, step, variance)
        table = read_all(opened[key], request)
        # Positions in metres are taken to be from the origin that is given.
        attrs = origin.as_attrs() if origin and not table.attrs else table.attrs
        tables.append(replace(table, attrs=attrs))
    if len({table.by_step["time"].tobytes() for table in tables}) > 1:
        raise PbknError(
            f"The filters read {data} at different times, so their rows cannot be compared. "
            "Give them the same streams with --column, or make a report for each."
        )
    return tables
