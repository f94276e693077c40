"""The work of each command. The output path is checked first, and tables go in batches."""

import warnings
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import pbkn
from pbkn.calibration.faults import FaultWarning
from pbkn.cli import inputs, scores
from pbkn.cli.estimates import Predict, write_csv, write_netcdf
from pbkn.cli.inputs import Data, Settings
from pbkn.cli.paths import write_gpx, write_tum
from pbkn.common.errors import PbknError, check_count, listing
from pbkn.data.tables.request import Request
from pbkn.data.tables.table import Table
from pbkn.ros.localizer import Localizer

_WRITERS = {".csv": write_csv, ".nc": write_netcdf, ".tum": write_tum, ".gpx": write_gpx}
# Where there is no truth, forecasts are scored: so far ahead, or a quarter of the usual track.
_SECONDS_AHEAD = 10.0
_ROWS_AHEAD = 10  # programs that read the JSON also get these


def _with_forecasts(
    name: str, filt: "pbkn.Filter", table: Table, settings: Settings
) -> dict[str, Predict]:
    """Without truth, forecasts of the observations are what shows a filter's worth."""
    warnings.simplefilter("ignore", FaultWarning)  # scores and reports list the episodes
    estimators: dict[str, Predict] = {name: partial(filt.predict, **settings)}
    if "truth" not in table.by_step:
        time, ends = table.by_step["time"], np.cumsum(table.lengths)
        usual = np.median(np.repeat(time[ends - 1] - time[ends - table.lengths], table.lengths))
        seconds = float(f"{min(_SECONDS_AHEAD, usual / 4) or filt.ss.dt:.1g}")
        ahead = partial(filt._seconds_ahead, seconds=seconds, **settings)
        estimators[f"{name}, {seconds:g} s ahead"] = ahead
    return estimators


def predict(
    file: Path,
    model: str | None,
    data: Data,
    settings: Settings,
    output: Path,
    *,
    smooth: bool,
    ahead: int | None,
) -> None:
    if smooth and ahead is not None:
        raise PbknError("--smooth looks back and --ahead forward. Give one of them.")
    if ahead is not None:
        check_count("--ahead", ahead, least=0)
    if (write := _WRITERS.get(output.suffix.lower())) is None:
        raise PbknError(
            f"Cannot tell the format of {output}. End its name in .csv or .nc, or for the path "
            "alone in .tum or .gpx."
        )
    inputs.check_output(output, model, file, *data.paths)
    (filt,) = inputs.load_filters([file], model)
    (table,) = inputs.read_for([filt], data, truth=False)
    if not np.isfinite(table.by_step["observed"]).any() and "initial_state" not in table.by_track:
        raise PbknError(
            f"{data} has no observation: {listing(filt.ss.observations)} is empty on every row, so "
            "there is nothing to estimate from. Check the columns, or map others with --column."
        )
    run: Predict = filt.smooth if smooth else filt.predict
    run = run if ahead is None else partial(filt.forecast, ahead=ahead)
    write(table, partial(run, **settings), output)
    print(f"Wrote {output}")


def score(file: Path, model: str | None, data: Data, settings: Settings, as_json: bool) -> None:
    (filt,) = inputs.load_filters([file], model)
    (table,) = inputs.read_for([filt], data, truth=True)
    batches = table.datasets()
    estimators = _with_forecasts(filt.method, filt, table, settings)
    if as_json and len(estimators) > 1:
        by_rows = partial(filt.forecast, ahead=_ROWS_AHEAD, **settings)
        estimators[f"{filt.method}, {_ROWS_AHEAD} rows ahead"] = by_rows
    results = {
        name: pbkn.score([estimate(batch) for batch in batches], batches)
        for name, estimate in estimators.items()
    }
    print(scores.as_json(results.pop(filt.method), results) if as_json else scores.as_text(results))


def faults(file: Path, model: str | None, data: Data, settings: Settings, as_json: bool) -> None:
    (filt,) = inputs.load_filters([file], model)
    (table,) = inputs.read_for([filt], data, truth=True)
    found = filt.try_faults(table.datasets(), **settings)
    print(scores.table_as_json(found) if as_json else scores.survival(found))


def report(
    files: Sequence[Path], model: str | None, data: Data, settings: Settings, output: Path
) -> None:
    inputs.check_output(output, model, *data.paths, *files)
    filters = inputs.load_filters(files, model)
    tables = inputs.read_for(filters, data, truth=True)
    # The filters may differ in their states: they are compared on those that all of them have.
    shared = [s for s in filters[0].ss.states if all(s in filt.ss.states for filt in filters)]
    batches = max((table.batches() for table in tables), key=len)
    stems = [file.stem for file in files]
    names = stems if len(set(stems)) == len(stems) else [str(file) for file in files]
    estimates = {
        title: [estimate(table.dataset(tracks)) for tracks in batches]
        for name, filt, table in zip(names, filters, tables, strict=True)
        for title, estimate in _with_forecasts(name, filt, tables[0], settings).items()
    }
    pbkn.report(estimates, [tables[0].dataset(part).sel(state=shared) for part in batches], output)
    print(f"Wrote {output}")


def ros(
    file: Path, model: str | None, data: Data, settings: Settings, arguments: Sequence[str]
) -> None:
    (filt,) = inputs.load_filters([file], model)
    naming = data.naming(filt.context, inputs.columns_of(filt))
    origin = inputs.origin_of(data.origin, filt)
    variance = filt._fitted.method.reads_variance
    request = Request(filt.ss, naming, truth=False, origin=origin, variance=variance)
    localizer = Localizer(filt, request, settings)
    try:
        from pbkn.ros import node
    except ImportError as error:
        raise PbknError(
            f"The node needs ROS 2, with rclpy and the standard messages: {error}. Source your "
            "ROS installation's setup.bash, and install pbkn for the Python that it uses."
        ) from error
    node.run(localizer, arguments)


def export(file: Path, model: str | None, settings: Settings, output: Path) -> None:
    is_c = output.suffix.lower() == ".c"
    if not is_c and settings.pop("precision", "double") != "double":
        raise PbknError("--precision is for C. End the output's name in .c, or leave it out.")
    for path in (output, output.with_suffix(".h")) if is_c else (output,):
        inputs.check_output(path, model, file)
    filt: Any = inputs.load_filters([file], model)[0]
    (filt.export_c if is_c else filt.export_onnx)(output, **settings)
    print(f"Wrote {output} and {output.with_suffix('.h')}" if is_c else f"Wrote {output}")
