"""Trained filters of format 4 give what their methods' own code gave in torch."""

from pathlib import Path

import pytest
import xarray as xr

import pbkn
from tests.stored.systems import MODELS
from tests.test_formats_2_and_3 import assert_results

FOLDER = Path(__file__).parents[1] / "stored" / "format4" / "trained"


@pytest.mark.filterwarnings("ignore::pbkn.PbknWarning")  # the data is extreme on purpose
@pytest.mark.parametrize("name", ["cart", "implicit", "planar", "inertial"])
def test_the_listings_keep_their_meaning(name):
    path = FOLDER / f"{name}.safetensors"
    filt = pbkn.load(path, MODELS[name] if name == "implicit" else None)  # it cannot be traced
    assert_results(filt, xr.load_dataset(path.with_suffix(".nc")), path, "auto")
