"""Each rung with its own layers off is the rung below, and what the lower two promise."""

import numpy as np
import pandas as pd
import pytest
import torch

import pbkn
from pbkn.filters.bayesian.method import UPPER
from tests.systems import (
    ROBOT,
    ROVER,
    assert_same,
    coverage,
    errors,
    quick_fit,
    rover_drives,
    rows_of,
    with_layers,
)

SS = pbkn.models.constant_velocity(["x", "y"], Q=0.01, R=1.0)
LOWER = ["ekf_tuned", "ekf_robust"]


def test_bkn_without_its_own_layers_is_ekf_robust():
    data = pbkn.simulate(SS, trajectories=8, steps=40)
    bare = quick_fit(SS, data, None, without=UPPER)
    assert_same(bare.predict(data), quick_fit(SS, data, None, method="ekf_robust").predict(data))


@pytest.mark.parametrize(
    "layer", ["weight", "bias", "disturbance", "delay", "calibration", "network", "monitor"]
)
def test_a_layer_with_no_share_changes_nothing(robot_filter, robot_data, layer):
    filt = robot_filter()
    used = filt._fitted.method.used - {"posterior"}
    idle, absent = with_layers(filt, used), with_layers(filt, used - {layer})
    idle._fitted.method.shares[filt._fitted.method.optional.index(layer)] = 0.0
    given = {"data": robot_data.isel(trajectory=[0]), "members": 4, "backend": "torch"}
    assert_same(idle.predict(**given), absent.predict(**given))


def test_the_tuned_filter_is_as_good_in_long_outages_as_holding_the_last_fix(recordings):
    table = pd.read_csv(recordings / "nclt_gps.csv")
    held = table.groupby("track")[["obs_x", "obs_y"]].ffill() - table[["true_x", "true_y"]].values
    data = pbkn.read_table(table, ss := pbkn.models.constant_velocity(["x", "y"]))
    found = pbkn.fit(ss, data, method="ekf_tuned", progress=False).predict(data)
    assert pbkn.score(found, data).rmse < 1.05 * np.sqrt(np.nanmean(held**2))


def test_an_unknown_layer_is_refused(robot_data):
    with pytest.raises(pbkn.PbknError, match="Did you mean 'delay'"):
        pbkn.fit(ROBOT, robot_data, without=["delai"])


@pytest.mark.parametrize("method", LOWER)
def test_the_fit_has_no_seed_and_says_when_it_was_cut_short(method):
    data = pbkn.simulate(SS, trajectories=4, steps=60, R=9.0)
    first, second = (pbkn.fit(SS, data, method=method, seed=k, progress=False) for k in (0, 1))
    assert first.history.converged
    assert first.predict(data).identical(second.predict(data))
    with pytest.warns(pbkn.PbknWarning, match="not converged"):
        pbkn.fit(SS, data, method=method, steps=1, progress=False)


@pytest.mark.filterwarnings("ignore:.*far from its neighbours")
def test_the_weight_wins_on_heavy_tails_and_costs_nothing_on_gaussian_noise():
    def rmse(method, degrees):
        sets = [pbkn.simulate(SS, trajectories=30, steps=100, R=0.0, seed=k) for k in (0, 1)]
        for number, data in enumerate(sets):
            rng = np.random.default_rng(number)
            data["observed"] += rng.standard_t(degrees, (30, 100, 2))
        filt = pbkn.fit(SS, sets[0], method=method, progress=False)
        return float(pbkn.score(filt.predict(sets[1]), sets[1]).rmse)

    assert rmse("ekf_robust", 2) < 0.8 * rmse("ekf_tuned", 2)
    assert rmse("ekf_robust", 1e6) < 1.012 * rmse("ekf", 1e6)  # 0.1 dB


@pytest.fixture(scope="module", params=LOWER)
def rover(request):
    drives = rover_drives(6, seed=0).drop_vars("truth")
    return pbkn.fit(ROVER, drives, method=request.param, progress=False)


def test_hypotheses_find_any_heading_in_predict_and_in_a_stream(rover):
    drives = rover_drives(24, seed=1, rows=120)
    found = rover.predict(drives)
    course = np.angle(drives.truth.values[:, [-2, -1], :2] @ [1, 1j] @ [-1, 1])
    is_moving = drives.controls.values[:, -1, 0] > 0.3
    assert (
        abs(np.angle(np.exp(1j * (found.estimate.values[:, -1, 2] - course))))[is_moving].max()
        < 0.2
    )
    assert abs(errors(found, drives, "x")).max() < 5
    assert coverage(found, drives, "x") > 0.85
    tracker = rover.stream()
    steps = [tracker.step(**row).estimate for row in rows_of(drives, 3)[0]]
    np.testing.assert_allclose(steps, found.estimate[3], atol=1e-8)


def test_smoothing_is_no_worse_than_filtering(rover):
    drives = rover_drives(12, seed=2)
    drives.observed[:, 150:250] = np.nan
    smoothed, filtered = (errors(run(drives), drives, "x") for run in (rover.smooth, rover.predict))
    assert np.mean(smoothed**2) < np.mean(filtered**2)


def test_a_pause_of_a_day_does_no_harm(rover):
    drives = rover_drives(20, seed=3)
    drives["time"][:, 200:] += 86_400
    found = rover.predict(drives)
    assert abs(errors(found, drives, "x")[:, 200:]).max() < 5
    assert coverage(found, drives, "x", slice(200, None)) > 0.85


def test_a_hidden_state_starts_where_f_lets_it_settle():
    """A tank's wall, near 300 K, is neither read nor labelled."""
    ss = pbkn.StateSpace.from_numpy(
        lambda x, u: [x[0] + (x[1] - x[0]) / 20, x[1] + (290 + 10 * u[0] - x[1]) / 50],
        [[1, 0]],
        states=["water", "wall"],
        observations=["water"],
        inputs=["power"],
    )
    given = {"controls": np.ones((50, 1)), "initial_state": [300, 300], "Q": 0.01, "R": 0.1}
    data = pbkn.simulate(ss, trajectories=4, steps=50, **given).drop_vars("initial_state")
    data.truth[..., 1] = np.nan
    found = pbkn.fit(ss, data, method="ekf_tuned", progress=False).predict(data)
    assert abs(found.estimate.sel(state="wall") - 300).max() < 3


@pytest.mark.parametrize("factor", [0.3, 4.0])
def test_after_a_fit_at_one_level_of_noise_the_error_bars_follow_another(factor):
    filt = quick_fit(SS, pbkn.simulate(SS, trajectories=100, steps=30), None, method="ekf_robust")
    noise = {"Q": 0.01 * factor**2, "R": factor**2}
    data = pbkn.simulate(SS, trajectories=30, steps=200, **noise, seed=1)
    assert 0.9 < coverage(filt.predict(data), data, "x", slice(50, None)) < 0.99


@pytest.mark.parametrize("method", LOWER)
def test_labels_that_never_change_do_not_spoil_the_others(method):
    commands = np.random.default_rng(2).normal([1, 0], [0.3, 0.2], (8, 20, 2)).repeat(10, axis=1)
    noise = {"Q": [1e-4, 1e-4, 1e-6, 0, 0], "R": 0.04}
    data = pbkn.simulate(ROVER, trajectories=8, steps=200, controls=commands, **noise)
    found = quick_fit(ROVER, data, None, method=method).predict(data)
    assert np.sqrt(np.mean(errors(found, data, "x") ** 2)) < 0.07  # a fix has 0.2
    assert 0.9 < coverage(found, data, "x") < 0.99
    assert found.is_labelled.values.tolist() == [True] * 3 + [False] * 2


def test_it_learns_that_a_given_start_is_far_less_sure_than_a_step():
    given = {"Q": [0, 1e-4], "R": 1.0, "initial_covariance": [1, 0.01]}
    ss = pbkn.models.constant_velocity(["x"], **given)
    train, test = (
        pbkn.simulate(ss, trajectories=100, steps=150, initial_state=[0, 1], seed=seed)
        for seed in (0, 1)
    )
    ours, informed = (
        np.mean(errors(quick_fit(ss, train, None, method=method).predict(test), test, "x") ** 2)
        for method in ("ekf_tuned", "ekf")
    )
    assert ours < 1.03 * informed


def test_starts_that_are_far_off_leave_the_rest_of_the_fit_sound():
    ss = pbkn.models.constant_velocity(["x"], Q=[0, 0.01], R=0.25, initial_covariance=[1e6, 100])
    data = pbkn.simulate(ss, trajectories=20, steps=100)
    found = quick_fit(ss, data, None, method="ekf_robust").predict(data)
    assert np.sqrt(np.mean(errors(found, data, "x")[:, 5:] ** 2)) < 0.38  # a reading has 0.5


@pytest.mark.parametrize("degrees", [30, 90, 180])
def test_a_given_heading_that_is_wrong_is_found_again(degrees):
    filt, drives = (
        quick_fit(ROVER, rover_drives(8, 0), None, method="ekf_robust"),
        rover_drives(8, 1),
    )
    first, later = (drives.truth.values[:, row, :2] for row in (0, 2))
    start = np.c_[first, np.arctan2(*(later - first).T[::-1]) + np.radians(degrees)]
    given = {name: drives[name].values for name in ("observed", "controls", "truth")}
    found = filt.predict(pbkn.dataset(ROVER, **given, initial_state=start))
    assert abs(errors(found, drives, "x")[:, 60:]).max() < 4


def test_a_radar_starts_at_its_first_reading_on_any_side():
    def h(x):
        return torch.stack([x[..., 0].hypot(x[..., 1]), x[..., 1].atan2(x[..., 0])], -1)

    names = {"states": ["x", "y"], "observations": ["range", "bearing"], "angles": ["bearing"]}
    ss = pbkn.StateSpace(lambda x: x, h, **names, Q=1.0, R=[100, 1e-4])
    places = np.random.default_rng(0).normal([-5e3, 0], 2e4, (60, 2))
    data = pbkn.simulate(ss, trajectories=60, steps=5, initial_state=places)
    data = data.drop_vars("initial_state")
    found = quick_fit(ss, data, None, method="ekf_tuned").predict(data)
    assert abs(found.estimate - data.truth)[:, 0].max() < 2000


def test_the_smoother_does_no_harm_where_a_state_rests_on_its_bound():
    names = {"states": ["level"], "observations": ["level"], "inputs": ["flow"]}
    ss = pbkn.StateSpace(
        lambda x, u: x + u, lambda x: x, **names, bounds={"level": (0, 1)}, Q=1e-5, R=0.01
    )
    flows = np.random.default_rng(0).normal(0, 0.05, (30, 6, 1)).repeat(25, axis=1)
    data = pbkn.simulate(ss, trajectories=30, steps=150, initial_state=[0.5], controls=flows)
    filt = pbkn.fit(ss, data, method="ekf")
    live, path = (pbkn.score(run(data), data).rmse for run in (filt.predict, filt.smooth))
    assert path < live
