"""An input with the wrong sign gets a warning, and no other input does."""

import warnings

import numpy as np
import pytest

import pbkn
from pbkn.api import signs
from tests.systems import ROVER, quick_fit, rover_drives

pytestmark = pytest.mark.filterwarnings("ignore::pbkn.calibration.faults.FaultWarning")
WRONG_TURN = "input 'turn_rate' seems to have the wrong sign"


def named(run, *given, **settings):
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        run(*given, **settings)
    return [str(each.message).split("'")[1] for each in said if "wrong sign" in str(each.message)]


def turned_round(data):
    return data.assign(controls=data.controls * [1, -1])


@pytest.fixture(scope="module")
def tuned():
    return quick_fit(ROVER, rover_drives(4, seed=0).drop_vars("truth"), 60, method="ekf_tuned")


@pytest.fixture(params=["rover", "tuned"])
def filt(request):
    return request.getfixturevalue(request.param)


def test_after_training_even_from_the_file_alone(filt, tmp_path):
    filt.save(tmp_path / "filter")
    data = turned_round(rover_drives(2, seed=1))
    for run in (filt.predict, pbkn.load(tmp_path / "filter").smooth):
        assert named(run, data) == ["turn_rate"]


@pytest.mark.parametrize(("method", "left_out"), [("bkn", ["truth"]), ("ekf_tuned", [])])
def test_in_training_with_truth_or_without(method, left_out):
    data = turned_round(rover_drives(2, seed=2)).drop_vars(left_out)
    with pytest.warns(pbkn.PbknWarning, match=f"{WRONG_TURN}.*fit again"):
        quick_fit(ROVER, data, 40, method=method, folds=1)


def test_any_model_with_a_plain_kalman_filter():
    f, names = lambda x, u: 0.9 * x + u[..., :1] - u[..., 1:], {"states": ["level"]}
    ss = pbkn.StateSpace(
        f, lambda x: x, **names, observations=["gauge"], inputs=["in", "out"], Q=0.01, R=0.04
    )
    controls = np.random.default_rng(0).uniform(0, 1, (1, 200, 2))
    data = pbkn.simulate(ss, trajectories=1, steps=200, controls=controls)
    assert named(pbkn.fit(ss, data, method="ekf").predict, turned_round(data)) == ["out"]


def test_sound_data_gets_no_warning_and_seldom_costs_a_further_run(filt, monkeypatch):
    filtered, tried = signs.filtered, set()
    monkeypatch.setattr(signs, "filtered", lambda *given: tried.add(seed) or filtered(*given))
    for seed in range(1, 13):
        assert not named(filt.predict, rover_drives(1, seed))
    assert len(tried) <= 3


@pytest.mark.parametrize(
    ("name", "spoil"),
    [
        ("controls", lambda u: np.add(u, [0, 0.3])),
        ("controls", lambda u: np.where([True, False], u, 0.2)),
        ("controls", lambda u: u * [1, 3]),
        ("controls", lambda u: u * [0, 1]),
        ("observed", lambda y: y + 30),
        ("observed", lambda y: 0 * y + y[:, :1]),
        ("observed", lambda y: y + np.random.default_rng(0).normal(0, 5, y.shape)),
    ],
    ids=["biased", "stuck", "too large", "dead wheels", "jump", "frozen", "noisy"],
)
def test_other_faults_are_not_taken_for_it(filt, name, spoil):
    data = rover_drives(4, seed=3)
    data[name][:, 80:] = spoil(data[name].values[:, 80:])
    for drive in range(4):
        assert not named(filt.predict, data.isel(trajectory=[drive]))
