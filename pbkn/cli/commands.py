"""The work of each command. The output path is checked first, and tables go in batches."""

import io
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pbkn
from pbkn.cli import inputs, scores
from pbkn.cli.estimates import write_csv
from pbkn.cli.models import ModelChoice
from pbkn.common.errors import PbknError
from pbkn.common.files import replacing
from pbkn.data.tables.building import build
from pbkn.data.tables.sources import open_source

Settings = dict[str, Any]  # keyword arguments of `pbkn.fit` or `Filter.predict`


def fit(
    path: Path,
    model: ModelChoice,
    context: Sequence[str],
    columns: Sequence[str],
    settings: Settings,
    output: Path,
) -> None:
    inputs.check_output(output, model.name, path)
    make_model, naming = model.maker(), inputs.naming_of(context, columns)
    source = open_source(path, naming)
    table = build(source, make_model(source, naming), naming)
    del source  # its cells take more memory than the training
    if settings["method"] != "ekf":
        inputs.check_labelled(table, path)
    pbkn.fit(table.ss, table.datasets(), **settings).save(output)
    print(f"Wrote {output}")


def predict(
    file: Path,
    model: str | None,
    path: Path,
    columns: Sequence[str],
    settings: Settings,
    output: Path,
) -> None:
    if output.suffix.lower() not in (".csv", ".nc"):
        raise PbknError(f"Cannot tell the format of {output}. End its name in .csv or .nc.")
    inputs.check_output(output, model, file, path)
    (filt,) = inputs.load_filters([file], model)
    (table,) = inputs.read_for([filt], path, columns, truth=False)
    if output.suffix.lower() == ".csv":
        write_csv(table, lambda batch: filt.predict(batch, **settings), output)
    else:
        data = table.whole("Write a .csv file instead, which needs no padding.")
        estimates = filt.predict(data, **settings)
        # HDF5 handles a failed write badly, so it writes to memory and Python to the disk.
        content = io.BytesIO()
        estimates.to_netcdf(content, engine="h5netcdf")
        with replacing(output) as scratch:
            scratch.write_bytes(content.getbuffer())
    print(f"Wrote {output}")


def score(
    file: Path,
    model: str | None,
    path: Path,
    columns: Sequence[str],
    settings: Settings,
    as_json: bool,
) -> None:
    (filt,) = inputs.load_filters([file], model)
    data = inputs.read_for([filt], path, columns, truth=True)[0].datasets()
    result = pbkn.score([filt.predict(batch, **settings) for batch in data], data)
    print(scores.as_json(result) if as_json else scores.as_text({filt.method: result}))


def report(
    files: Sequence[Path],
    model: str | None,
    path: Path,
    columns: Sequence[str],
    settings: Settings,
    output: Path,
) -> None:
    inputs.check_output(output, model, path, *files)
    filters = inputs.load_filters(files, model)
    tables = inputs.read_for(filters, path, columns, truth=True)
    # The filters may differ in their states: they are compared on those that all of them have.
    shared = [s for s in filters[0].ss.states if all(s in filt.ss.states for filt in filters)]
    batches = max((table.batches() for table in tables), key=len)
    stems = [file.stem for file in files]
    names = stems if len(set(stems)) == len(stems) else [str(file) for file in files]
    estimates = {
        name: [filt.predict(table.dataset(tracks), **settings) for tracks in batches]
        for name, filt, table in zip(names, filters, tables, strict=True)
    }
    data = [tables[0].dataset(tracks).sel(state=shared) for tracks in batches]
    pbkn.report(estimates, data, output)
    print(f"Wrote {output}")


def export(file: Path, model: str | None, output: Path) -> None:
    inputs.check_output(output, model, file)
    (filt,) = inputs.load_filters([file], model)
    filt.export_onnx(output)
    print(f"Wrote {output}")
