"""Wheels speak before the first fix. No command gives a place for those rows."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

PLANAR = Path(__file__).parents[1] / "stored/format3/trained/planar.safetensors"


@pytest.fixture
def late(run):
    time = np.arange(600) / 10
    fix = np.where((time >= 3) & (np.arange(600) % 10 == 0), 1.0, np.nan)
    table = {"time": time, "obs_gps_x": (500 + time) * fix, "obs_gps_y": 0 * fix}
    pd.DataFrame(table | {"obs_wheels_speed": 1.0}).to_csv("late.csv", index=False)
    return run


def test_a_path_begins_at_the_first_fix(late):
    assert late(f"predict {PLANAR} late.csv -o path.tum").code == 0
    time, x = np.loadtxt("path.tum")[:, :2].T
    assert time[0] == 3
    assert x.min() > 495


def test_scores_count_no_leap_and_mix_no_units(late):
    said = late(f"score {PLANAR} late.csv").out
    assert "10 s ahead" in said
    assert not re.search(r"Innovation RMS +\d", said)
    assert float(re.search(r"Innovation RMS of gps_x +(\S+)", said)[1]) < 5
