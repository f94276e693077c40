"""Filters that release 1 trained give its numbers, on data that reaches every branch of its steps.

Never write these files anew: they stand for what users have stored.
"""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import pbkn
from tests.systems import ROBOT, rows_of

FILES = sorted((Path(__file__).parent / "stored/format1/trained").glob("*.safetensors"))
SETTINGS = {"members": 3, "seed": 1, "level": 0.8}
RESULTS = ("estimate", "covariance", "epistemic", "nis")

# The data is extreme on purpose.
pytestmark = pytest.mark.filterwarnings("ignore::pbkn.PbknWarning")


@pytest.fixture(scope="module", params=FILES, ids=lambda path: path.stem)
def stored(request):
    """The filter, its data, and release 1's predictions."""
    path, model = request.param, request.param.stem.split("_")[0]
    filt = pbkn.load(path, ROBOT if model == "robot" else None)
    return filt, xr.load_dataset(path.with_name(f"{model}.nc")), np.load(path.with_suffix(".npz"))


def assert_as_stored(found, wanted):
    """To a millionth of each row's own deviations, which span many orders of magnitude."""
    deviation = np.sqrt(np.diagonal(wanted["covariance"], axis1=-2, axis2=-1))
    product = deviation[..., None] * deviation[..., None, :]
    units = deviation + 1e-6 * np.abs(wanted["estimate"]), product, product, 1 + wanted["nis"]
    for name, unit in zip(RESULTS, units, strict=True):
        np.testing.assert_array_equal(np.isnan(found[name]), np.isnan(wanted[name]), name)
        error = np.abs(np.asarray(found[name]) - wanted[name]) / unit
        assert error[~np.isnan(wanted[name])].max(initial=0) < 1e-6, name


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
