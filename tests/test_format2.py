"""Trained filters of format 2 give what they gave when `tests/stored/write.py` stored them."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import pbkn
from tests.stored.systems import MODELS, results
from tests.stored.write import TRAINED
from tests.systems import assert_as_stored

FOLDER = Path(__file__).parent / "stored/format2/trained"

# The data is extreme on purpose.
pytestmark = pytest.mark.filterwarnings("ignore::pbkn.PbknWarning")


@pytest.mark.parametrize("backend", ["torch", "compiled"])
@pytest.mark.parametrize("name", TRAINED)
def test_they_give_what_they_gave(name, backend):
    model, stored = name.split("_")[0], np.load(FOLDER / f"{name}.npz")
    filt = pbkn.load(FOLDER / f"{name}.safetensors", MODELS[model])
    found = results(filt, xr.load_dataset(FOLDER / f"{model}.nc"), backend)
    for parameter, mean in found.pop("parameters").items():
        assert float(mean) == pytest.approx(stored[f"parameters.{parameter}"])
    for how, each in found.items():
        assert each.estimate[:, 4:].notnull().all()
        assert_as_stored(each, {variable: stored[f"{how}.{variable}"] for variable in each})
        assert float(each.radius) == pytest.approx(stored[f"{how}.radius"])
