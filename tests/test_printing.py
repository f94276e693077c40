"""`print(filt)` says what was learned, in the user's names and units."""

import re

import numpy as np
import pytest
from scipy.signal import lfilter

import pbkn
from pbkn.filters import METHODS
from tests.systems import quick_fit

SS = pbkn.models.constant_velocity(["east"], dt=0.1)


def numbers(filt, label):
    (line,) = (line for line in str(filt).splitlines() if line.strip().startswith(label))
    return [float(each) for each in re.findall(r"(?<= )-?\d[\d.e+-]*", line)]


@pytest.mark.parametrize("method", METHODS)
def test_a_few_short_lines_for_every_method(robot_filter, method):
    lines = str(robot_filter(method)).splitlines()
    assert lines[0] == f"{method} for x, y, heading from range, bearing, compass"
    assert len(lines) < 18
    assert max(map(len, lines)) <= 100
    assert not re.search(r"\b(nan|inf|tensor)\b", " ".join(lines))


def test_the_left_out_scores_stand_beside_ekf_tuneds(robot_filter):
    filt = robot_filter()
    names = ("left_out_rmse", "ekf_tuned_rmse", "left_out_nll", "ekf_tuned_nll")
    wanted = [filt.history.attrs[name] for name in names]
    assert numbers(filt, "left out")[:4] == pytest.approx(wanted, rel=1e-3)


def test_noise_drift_and_delay_are_found_in_their_own_units():
    rng = np.random.default_rng(0)
    start = rng.normal(0, [1, 30], (60, 2))
    data = pbkn.simulate(SS, trajectories=60, steps=100, Q=[0.01, 0.3], R=4.0, initial_state=start)
    kept = np.exp(-SS.dt / 2.0)
    drift = lfilter([np.sqrt(1 - kept**2)], [1, -kept], rng.normal(0, 5, (60, 300)))[:, -100:]
    data.observed[..., 0] += drift - 0.3 * data.truth.values[..., 1]
    filt = quick_fit(SS, data, None, method="ekf_robust")
    assert numbers(filt, "sensor noise") == pytest.approx([2.0], rel=0.3)
    assert numbers(filt, "sensor bias") == pytest.approx([5.0, 2.0], rel=0.5)
    assert numbers(filt, "sensor delay") == pytest.approx([0.3], rel=0.2)
