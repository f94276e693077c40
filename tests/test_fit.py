"""`fit` on what goes wrong, and on awkward data."""

import re
import subprocess
import sys

import numpy as np
import pytest
import torch
import xarray as xr

import pbkn
from pbkn.inference.constants.objective import Objective
from pbkn.inference.training import loop
from pbkn.inference.training.optimiser import ClippedAdam
from tests.systems import ROBOT, quick_fit

SS = pbkn.models.constant_velocity(["x"], Q=0.05, R=1.0)


@pytest.fixture(scope="module")
def data():
    return pbkn.simulate(SS, trajectories=20, steps=12)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"method": "kalmanet1"}, "Did you mean 'kalmannet1'"),
        ({"guide": "dropout"}, "Did you mean 'mc_dropout'"),
        ({"loss": "mse"}, "Unknown loss"),
        ({"method": "ekf", "loss": "nll"}, "learns nothing"),
        ({"steps": -1}, "steps must be"),
        ({"seed": 0.5}, "seed must be"),
        ({"recenter": False}, "no argument 'recenter'"),
        ({"ss": "constant_velocity"}, "must be a pbkn.StateSpace"),
        ({"ss": pbkn.models.constant_velocity(["x"]), "method": "ekf"}, "needs the model's Q"),
        ({"data": np.zeros((3, 4, 1))}, "must be an xarray Dataset"),
        ({"method": "ekf", "validation": "nonsense"}, "must be an xarray Dataset"),
        ({"data": []}, "is empty"),
    ],
)
def test_bad_arguments(data, arguments, message):
    with pytest.raises(pbkn.PbknError, match=message):
        pbkn.fit(**{"ss": SS, "data": data} | arguments)


@pytest.mark.parametrize(
    "settings",
    [{"members": 0}, {"members": 10**9}, {"level": 95}, {"backend": "gpu"}, {"seed": -1}],
)
def test_bad_arguments_of_predict(data, settings):
    with pytest.raises(pbkn.PbknError, match=next(iter(settings))):
        pbkn.fit(SS, data, method="ekf").predict(data, **settings)


def test_data_without_labels_or_observations(data):
    for unlabelled in (data.drop_vars("truth"), data.assign(truth=data.truth * np.nan)):
        with pytest.raises(pbkn.PbknError, match="no ground truth"):
            pbkn.fit(SS, unlabelled, method="kalmannet1")
        assert pbkn.fit(SS, unlabelled, method="ekf").predict(data).estimate.notnull().all()
    with pytest.raises(pbkn.PbknError, match="no observation"):
        pbkn.fit(SS, data.assign(observed=data.observed * np.nan))


def test_it_reports_its_gain_and_warns_of_none(data, capsys):
    R = np.resize([0.01, 1, 100], 60)[:, None, None]
    mixed = pbkn.simulate(SS, trajectories=60, steps=30, Q=0.05 * R * np.eye(2), R=R)
    history = pbkn.fit(SS, mixed, steps=50, folds=2).history
    assert "bkn against ekf_tuned on validation data" in capsys.readouterr().err
    assert history.left_out_nll < history.ekf_tuned_nll - 0.5
    with pytest.warns(pbkn.PbknWarning, match="gained nothing"):
        pbkn.fit(SS, data, method="rkn", steps=2, progress=False)
    assert capsys.readouterr().err == ""


def test_the_best_weights_are_kept(data):
    # A sensor's offset teaches ever more noise, which the data without one does not have.
    held_out, offsets = data.drop_vars("initial_state"), np.resize([-3, 3], 20)[:, None, None]
    training = held_out.assign(observed=data.observed + offsets)
    filt = quick_fit(SS, training, 100, method="ekf_tuned", validation=held_out)
    assert filt.history.best_step == filt.history.validation_loss.idxmin() < 100
    best = float(filt.history.validation_nll[filt.history.best_step])
    assert float(pbkn.score(filt.predict(held_out), held_out).nll) == pytest.approx(best, abs=0.01)


@pytest.mark.parametrize(
    ("stage", "name", "calls"), [(Objective, "linearised", 3), (loop._Learner, "__call__", 5)]
)
def test_ctrl_c_keeps_the_best_filter_so_far(data, monkeypatch, stage, name, calls):
    step, count = getattr(stage, name), iter(range(calls))

    def interrupted(*args):
        if next(count, None) is None:
            raise KeyboardInterrupt
        return step(*args)

    monkeypatch.setattr(stage, name, interrupted)
    with pytest.warns(pbkn.PbknWarning, match="interrupted"):
        filt = pbkn.fit(SS, data, steps=30, progress=False)
    assert filt.history.interrupted
    assert pbkn.score(filt.predict(data), data).rmse < 1.0


def _with(f):
    return pbkn.StateSpace(f, lambda x: x, states=["x"], observations=["x"], Q=0.05, R=1.0)


def test_one_track_on_which_f_is_nan_spoils_no_other():
    ss = _with(lambda x: torch.where(x > 50, torch.nan, 0.9 * x))
    data = pbkn.simulate(ss, trajectories=20, steps=12)
    spoiled = data.copy(deep=True)
    spoiled.observed[3, 4:] += 1e4
    spoiled.truth[3, 4:] += 1e4
    with pytest.warns(pbkn.PbknWarning) as said:
        filt = quick_fit(ss, spoiled, 30, folds=2)
        found = filt.predict(spoiled)
    assert "1 trajectories, first in 3" in str(said[-1].message)
    assert np.isfinite(filt.history.loss[1:]).all()
    assert found.estimate.drop_isel(trajectory=3).notnull().all()


def test_a_model_that_is_never_finite_is_refused(data):
    walk = pbkn.simulate(_with(lambda x: x), trajectories=5, steps=5)
    with pytest.raises(pbkn.PbknError, match="no finite estimate"):
        quick_fit(_with(lambda x: x * torch.nan), walk)


def test_a_run_whose_gradients_fail_says_so_and_keeps_its_weights(data, monkeypatch):
    step = ClippedAdam.__call__

    def spoiled(self, *given):
        for parameter in self.parameters:
            parameter.grad = torch.full_like(parameter, torch.nan)
        step(self, *given)

    monkeypatch.setattr(ClippedAdam, "__call__", spoiled)
    with pytest.warns(pbkn.PbknWarning, match="no longer finite"):
        filt = quick_fit(SS, data, 100, folds=1, faults=False)
    assert filt.history.best_step == 0
    assert filt.predict(data).estimate.notnull().all()


def test_odd_tracks_and_channels_work():
    ss, rng = pbkn.models.constant_velocity(["x", "flat"]), np.random.default_rng(0)
    truth = [np.cumsum(rng.normal(size=(n, 4)), 0) * [1, 0, np.nan, np.nan] for n in (1, 9, 30, 30)]
    observed = [rows[:, :2] + rng.normal(size=(len(rows), 2)) * [1, 0] for rows in truth]
    observed[1][:] = np.nan
    data = pbkn.dataset(ss, observed=observed, truth=truth)
    parts = [data.isel(trajectory=[0, 1]), data.isel(trajectory=[2, 3])]
    filt = quick_fit(ss, parts, 20)
    found = filt.predict(data)
    assert found.covariance.count("step")[:, 0, 0].values.tolist() == [1, 0, 30, 30]
    assert abs(found.estimate.sel(state="flat")).max() < 1
    assert found.is_labelled.values.tolist() == [True, True, False, False]
    assert filt.predict(data.isel(trajectory=[1])).estimate.isnull().all()
    assert filt.sample(data, draws=2).state_draw.count() == 2 * 61 * 4


def test_fits_in_one_process_do_not_meet(data):
    alone = quick_fit(SS, data)
    before = alone.predict(data)
    other = pbkn.models.lorenz(Q=0.1, R=1.0)
    quick_fit(other, pbkn.simulate(other, trajectories=8, steps=5), guide="gaussian")
    xr.testing.assert_identical(alone.predict(data), before)
    xr.testing.assert_identical(quick_fit(SS, data).predict(data), before)


def test_a_turn_rate_without_labels_does_not_start_where_f_is_singular():
    def f(x):
        turn = x[..., 1:]
        return torch.cat(
            [x[..., :1] + torch.where(turn.abs() < 1e-4, 1, turn.sin() / turn), turn], -1
        )

    ss = pbkn.StateSpace(f, lambda x: x[..., :1], states=["x", "w"], observations=["x"], Q=0.1, R=1)
    data = pbkn.simulate(ss, trajectories=4, steps=6).drop_vars("initial_state")
    data.truth[..., 1] = np.nan
    assert pbkn.fit(ss, data, method="ekf").predict(data).estimate.notnull().all()


def test_context_in_only_some_datasets_is_refused(robot_data):
    parts = [robot_data, robot_data.drop_vars("context")]
    for given in (parts, parts[::-1]):
        with pytest.raises(pbkn.PbknError, match="context"):
            pbkn.fit(ROBOT, given)


REFUSALS = """
import resource
import pbkn
from pbkn.inference.training import loop

ss = pbkn.models.canonical(Q=1.0, R=1.0)
data = pbkn.simulate(ss, trajectories=100, steps=100)
filt = pbkn.fit(ss, data, method="ekf")
resource.setrlimit(resource.RLIMIT_DATA, (2 * 2**30, 2 * 2**30))
for attempt in (
    lambda: pbkn.models.constant_velocity([f"a{i}" for i in range(100_000)]),
    lambda: pbkn.StateSpace.linear([[1.0]], [[1.0]] * 100_000),
    lambda: pbkn.simulate(ss, trajectories=10**5, steps=10**5),
    lambda: filt.predict(data, members=10**8),
    lambda: filt.sample(data, draws=10_000),
):
    try:
        attempt()
    except pbkn.PbknError as error:
        print("refused:", error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="the cap on memory is Linux's")
def test_sizes_past_the_limits_are_refused_under_a_cap_on_memory_and_time():
    command = [sys.executable, "-c", REFUSALS]
    said = subprocess.run(command, capture_output=True, text=True, timeout=300, check=True).stdout
    assert said.count("refused:") == said.count("limit") == 5


@pytest.mark.parametrize("method", ["ekf_tuned", "kalmannet1"])
def test_a_long_gap_in_a_training_track(method):
    data = pbkn.simulate(SS, trajectories=2, steps=60)
    data["time"][0, 30:] += 300
    assert quick_fit(SS, data, method=method).predict(data).estimate.notnull().all()


def test_progress_reaches_a_log_file(data, capsys):
    pbkn.fit(SS, data, method="ekf_tuned")
    assert re.search(r"ekf_tuned: step 1 of \d+, at most \d+ s left", capsys.readouterr().err)
