"""Filters that release 1 trained give its numbers, on data that reaches every branch of its steps.

Never write these files anew: they stand for what users have stored.
"""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import pbkn
from pbkn.storage import container
from tests.systems import RESULTS, ROBOT, assert_as_stored, assert_same, rows_of

FILES = sorted((Path(__file__).parent / "stored/format1/trained").glob("*.safetensors"))
SETTINGS = {"members": 3, "seed": 1, "level": 0.8}

# The data is extreme on purpose.
pytestmark = pytest.mark.filterwarnings("ignore::pbkn.PbknWarning")


@pytest.fixture(scope="module", params=FILES, ids=lambda path: path.stem)
def stored(request):
    """The filter, its data, and release 1's predictions."""
    path, model = request.param, request.param.stem.split("_")[0]
    filt = pbkn.load(path, ROBOT if model == "robot" else None)
    return filt, xr.load_dataset(path.with_name(f"{model}.nc")), np.load(path.with_suffix(".npz"))


def test_all_files_are_here():
    assert len(FILES) == 15


@pytest.mark.parametrize("backend", ["torch", "compiled"])
def test_predict(stored, backend):
    filt, data, wanted = stored
    found = filt.predict(data, backend=backend, **SETTINGS)
    assert_as_stored(found, wanted)
    assert float(found.radius) == pytest.approx(wanted["radius"])


def test_stream(stored):
    filt, data, wanted = stored
    if filt.method == "ekf_tuned":
        data = data.drop_vars("context")
    for index in range(data.sizes["trajectory"]):
        rows, start = rows_of(data, index)
        tracker = filt.stream(**start, **SETTINGS)
        steps = [tracker.step(**row) for row in rows]
        found = {name: np.array([getattr(step, name) for step in steps]) for name in RESULTS}
        assert_as_stored(found, {name: wanted[name][index, : len(rows)] for name in RESULTS})


def test_saving_again_changes_nothing(stored, tmp_path):
    filt, data, wanted = stored
    filt.save(tmp_path / "again")
    again = pbkn.load(tmp_path / "again", filt.ss)
    assert_as_stored(again.predict(data, **SETTINGS), wanted)
    assert container.unpack((tmp_path / "again").read_bytes(), "again")[0]["format_version"] == 1
    assert "release 1" in str(again)
    with pytest.raises(pbkn.PbknError, match=r"as pbkn 0.1 saved it.*cannot smooth.*Fit bkn"):
        again.smooth(data)


def test_a_forecast_is_a_run_without_the_last_observations(stored):
    filt, data, _ = stored
    data = data.isel(trajectory=[0], step=slice(30))
    blind = data.assign(observed=data.observed.where(data.step < 27))
    found, wanted = filt.forecast(data, ahead=3, **SETTINGS), filt.predict(blind, **SETTINGS)
    assert wanted.estimate[0, -1].notnull().all()
    assert_same(found.isel(step=-1), wanted.isel(step=-1))
