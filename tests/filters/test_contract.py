"""What holds for every method."""

import pickle

import numpy as np
import pyro
import pytest
import torch
import xarray as xr

import pbkn
from pbkn.filters import METHODS
from tests.systems import ROBOT, assert_same, quick_fit, rows_of, stirred, with_every_part

CASES = [(name, "mc_dropout") for name in METHODS]
CASES += [(name, "gaussian") for name, kind in METHODS.items() if kind.is_bayesian]


@pytest.fixture(params=CASES, ids="-".join)
def filt(request, robot_filter):
    return robot_filter(*request.param)


def test_layout_and_where_estimates_exist(filt, robot_data):
    found = filt.predict(robot_data)
    assert found.estimate.dims == ("trajectory", "step", "state")
    assert found.covariance.dims == found.epistemic.dims == (*found.estimate.dims, "state_bis")
    assert found.nis.dims == ("trajectory", "step")
    if filt.method in ("bkn", "ekf_robust", "ekf_tuned"):  # its own comes from left-out errors
        filt = filt._with(left_out=None)
    assert float(filt.predict(robot_data).radius) == pytest.approx(7.8147**0.5, rel=1e-4)
    expected = robot_data.time.notnull().values.copy()
    expected[1, :2] = False  # no initial state, and nothing observed yet
    np.testing.assert_array_equal(np.isfinite(found.estimate).all("state"), expected)
    assert abs(found.estimate.sel(state="heading")).max() <= np.pi
    assert found.nis[:, 5:7].isnull().all()


def test_covariances_are_symmetric_and_not_indefinite(filt, robot_data):
    covariance = filt.predict(robot_data).covariance.values
    whole = covariance[np.isfinite(covariance).all((2, 3))]
    assert len(whole) > 30
    np.testing.assert_allclose(whole, whole.mT, atol=1e-14)
    assert np.linalg.eigvalsh(whole).min() > (-1e-12 if filt.method == "bkn_published" else 0)


def test_reads_neither_truth_nor_later_rows_nor_neighbours(filt, robot_data):
    whole = filt.predict(robot_data)
    part = {"trajectory": [5, 2], "step": slice(9)}
    assert_same(filt.predict(robot_data.drop_vars("truth").isel(part)), whole.isel(part))


def test_order_of_dimensions_and_names_is_irrelevant(filt, robot_data):
    shuffled = robot_data.transpose(..., "step", "trajectory").isel(observation=[2, 0, 1])
    xr.testing.assert_identical(filt.predict(shuffled), filt.predict(robot_data))


def test_backends_agree(filt, robot_data):
    assert_same(filt.predict(robot_data), filt.predict(robot_data, backend="torch"))


@pytest.mark.parametrize("index", [0, 1])
def test_stream_equals_predict(filt, robot_data, index):
    rows, start = rows_of(robot_data, index)
    tracker = filt.stream(**start, members=7, seed=3)
    steps = [tracker.step(**row) for row in rows]
    found = {
        n: [getattr(s, n) for s in steps] for n in ("estimate", "covariance", "epistemic", "nis")
    }
    wanted = filt.predict(robot_data, members=7, seed=3).isel(trajectory=index)
    assert_same(found, wanted.isel(step=slice(len(rows))))


def test_sample(filt, robot_data):
    ensemble = filt.sample(robot_data, draws=3)
    assert ensemble.state_draw.dims == ("chain", "draw", "trajectory", "step", "state")
    assert ensemble.member_covariance.shape == (1, 3, 8, 14, 3, 3)
    exists = filt.predict(robot_data).estimate.notnull()
    assert (ensemble.member_estimate.notnull() == exists).all()
    xr.testing.assert_identical(ensemble, filt.sample(robot_data, draws=3))
    assert not ensemble.equals(filt.sample(robot_data, draws=3, seed=1))


def test_saving_and_loading(filt, robot_data, tmp_path):
    filt.save(tmp_path / "filter")
    loaded = pbkn.load(tmp_path / "filter", ROBOT)
    xr.testing.assert_identical(loaded.predict(robot_data), filt.predict(robot_data))
    xr.testing.assert_identical(loaded.history, filt.history)


def test_results_survive_netcdf(filt, robot_data, tmp_path):
    for found in (filt.predict(robot_data), filt.sample(robot_data, draws=2), filt.history):
        found.to_netcdf(tmp_path / "found.nc")
        xr.testing.assert_identical(xr.load_dataset(tmp_path / "found.nc"), found)


@pytest.mark.parametrize(
    "filt", [c for c in CASES if c != ("bkn", "gaussian")], indirect=True, ids="-".join
)
def test_a_seed_repeats_and_global_state_is_untouched(filt, robot_data):
    pyro.clear_param_store()
    before = torch.get_rng_state()
    again = quick_fit(ROBOT, robot_data, method=filt.method, guide=filt._fitted.method.guide)
    found = stirred(with_every_part(again)).predict(robot_data, backend="torch")
    xr.testing.assert_identical(found, filt.predict(robot_data, backend="torch"))
    assert torch.equal(before, torch.get_rng_state())
    assert not list(pyro.get_param_store())


@pytest.mark.parametrize(
    ("method", "loss"),
    [(m, loss) for m, k in METHODS.items() if hasattr(k, "schedule") for loss in k.schedule.losses]
    + [("ekf_robust", "l2")],
)
def test_every_loss_takes_finite_steps(method, loss):
    ss = pbkn.models.canonical(Q=1.0, R=1.0)
    data = pbkn.simulate(ss, trajectories=10, steps=6)
    filt = quick_fit(ss, data, method=method, loss=loss, folds=1)
    assert np.isfinite(filt.history.loss[1:]).all()
    found = pickle.loads(pickle.dumps(filt)).predict(data, backend="torch")
    assert np.isfinite(found.estimate).all()
    assert np.isfinite(found.covariance).all() or "l2" in found.attrs["covariance_note"]


@pytest.mark.parametrize("method", ["bkn", "split_kalmannet", "recursive_kalmannet", "ekf_tuned"])
def test_the_covariance_grows_in_a_gap_that_training_never_showed(method):
    ss = pbkn.models.constant_velocity(["x"], Q=0.05, R=1.0)
    data = pbkn.simulate(ss, trajectories=10, steps=25)
    filt = quick_fit(ss, data, method=method, folds=1)
    data.observed[:, 15:] = np.nan
    variances = filt.predict(data, backend="torch").covariance.values[:, 14:, 0, 0]
    assert (np.diff(variances) > 0).all()
