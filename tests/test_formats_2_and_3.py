"""Filters of formats 2 and 3 give what they gave when they were stored.

Never write these files anew.
"""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import pbkn
from tests.stored.systems import MODELS, UNCOMPILED, results
from tests.stored.write_sealed3 import BUILT_IN, SETTINGS
from tests.systems import RESULTS, assert_as_stored

FOLDER = Path(__file__).parent / "stored/format2"
TRAINED, SEALED = (sorted(FOLDER.glob(f"{name}/*.safetensors")) for name in ("trained", "sealed"))
FORMAT_3 = sorted(FOLDER.parent.glob("format3/trained/*.safetensors"))
SEALED_3 = sorted(FOLDER.parent.glob("format3/sealed/*.safetensors"))

# The data is extreme on purpose.
pytestmark = pytest.mark.filterwarnings("ignore::pbkn.PbknWarning")


def assert_results(filt, data, path, backend):
    stored, found = np.load(path.with_suffix(".npz")), results(filt, data, backend)
    for parameter, mean in found.pop("parameters").items():
        assert float(mean) == pytest.approx(stored[f"parameters.{parameter}"])
    for how, each in found.items():
        assert each.estimate[:, 4:].notnull().all()
        assert_as_stored(each, {variable: stored[f"{how}.{variable}"] for variable in each})
        if "fault" in each:
            np.testing.assert_allclose(each.fault, stored[f"{how}.fault"], atol=1e-6)
        assert float(each.radius) == pytest.approx(stored[f"{how}.radius"])
    assert str(filt) == str(stored.get("printed", "")) or not str(stored.get("printed", ""))


def test_all_files_are_here():
    assert (len(TRAINED), len(SEALED), len(FORMAT_3), len(SEALED_3)) == (5, 21, 4, 14)


@pytest.mark.parametrize("path", TRAINED, ids=lambda path: path.stem)
def test_trained_filters_of_own_models(path):
    model = path.stem.split("_")[0]
    data = xr.load_dataset(path.with_name(f"{model}.nc"))
    assert_results(pbkn.load(path, MODELS[model]), data, path, "compiled")


@pytest.mark.parametrize("path", SEALED, ids=lambda path: path.stem)
def test_every_built_in_model_and_every_part(path):
    data = xr.load_dataset(path.with_name(f"{path.name.split('.')[0]}.nc"))
    assert_results(pbkn.load(path), data, path, "torch")


@pytest.mark.parametrize("name", ["attitude", "inertial", "odometry"])
def test_todays_built_in_model_stands_for_the_one_that_was_saved(name):
    path, ss = FOLDER / f"sealed/{name}.safetensors", getattr(pbkn.models, name)()
    old, wanted = xr.load_dataset(path.with_suffix(".nc")), np.load(path.with_suffix(".npz"))
    # Today's model may have other hidden states, and so has the data that is made with it.
    start = old.initial_state.reindex(state=list(ss.states)).values
    arrays = {key: old[key].values for key in ("observed", "controls", "time")}
    data = pbkn.dataset(ss, **arrays, initial_state=start)
    found = pbkn.load(path, ss).predict(data, members=5, seed=1, backend="torch")
    assert_as_stored(found.isel(trajectory=0), {k: wanted[f"predict.{k}"][0] for k in RESULTS})
    with pytest.raises(pbkn.PbknError, match="its dt"):
        pbkn.load(path, getattr(pbkn.models, name)(dt=3.0))
    with pytest.raises(pbkn.PbknError, match="its states"):
        pbkn.load(path, pbkn.models.lorenz())


def test_a_calibrated_filter_is_saved_again_in_its_format(tmp_path):
    filt = pbkn.load(FOLDER / "sealed/lorenz.safetensors")
    data = pbkn.simulate(filt.ss, trajectories=25, steps=4)
    (filt := filt.calibrate(data)).save(tmp_path / "again")
    xr.testing.assert_identical(pbkn.load(tmp_path / "again").predict(data), filt.predict(data))


@pytest.mark.parametrize("path", FORMAT_3, ids=lambda path: path.stem)
def test_files_of_format_3(path):
    filt = pbkn.load(path, MODELS["implicit"] if path.stem == "implicit" else None)
    assert_results(filt, xr.load_dataset(path.with_suffix(".nc")), path, "auto")


@pytest.mark.parametrize("path", SEALED_3, ids=lambda path: path.stem)
def test_files_of_format_3_with_todays_model_passed_in(path):
    model, stored = path.name.partition(".")[0], np.load(path.with_suffix(".npz"))
    filt = pbkn.load(path, (UNCOMPILED | BUILT_IN)[model]())
    data = xr.load_dataset(path.with_name(f"{model}.nc"))
    found = {"predict": filt.predict(data, **SETTINGS)}
    if "smooth.estimate" in stored:
        found["smooth"] = filt.smooth(data, **SETTINGS)
    if model == "cart":
        found["forecast"] = filt.forecast(data, ahead=2, **SETTINGS)
        drawn = filt.sample(data, draws=2).member_estimate
        np.testing.assert_allclose(drawn, stored["sample.member_estimate"], atol=1e-9)
    for how, each in found.items():
        assert_as_stored(each, {variable: stored[f"{how}.{variable}"] for variable in each})
    assert str(filt) == stored["printed"]
