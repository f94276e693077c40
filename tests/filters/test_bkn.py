"""The default filter, in small versions of the studies."""

import numpy as np
import pytest
import torch

import pbkn
from tests.systems import quick_fit, random_covariance

Q = 0.01 * np.kron([[1 / 3, 1 / 2], [1 / 2, 1]], np.eye(2))


def navigation(r2=1.0):
    return pbkn.models.constant_velocity(["x", "y"], Q=r2 * Q, R=r2)


@pytest.fixture(scope="module", params=["mc_dropout", "gaussian"])
def filt(request):
    r2 = np.resize([0.1, 1, 10], 150)[:, None, None]
    data = pbkn.simulate(navigation(), trajectories=150, steps=50, Q=r2 * Q, R=r2 * np.eye(2))
    return pbkn.fit(navigation(), data, guide=request.param, steps=150, folds=1, progress=False)


@pytest.mark.parametrize(("r2", "steps"), [(0.1, 50), (1, 50), (10, 50), (100, 300), (1e-3, 300)])
def test_close_to_the_informed_filter_at_any_noise_level(filt, r2, steps):
    data = pbkn.simulate(navigation(r2), trajectories=10_000 // steps, steps=steps, seed=1)
    best = pbkn.score(pbkn.fit(navigation(r2), data, method="ekf").predict(data), data)
    found = pbkn.score(filt.predict(data), data)
    assert found.mse_db - best.mse_db < 0.3
    assert found.nll - best.nll < 0.08
    assert 0.75 < found.anees < 1.3


def test_a_long_run_stays_calibrated_and_definite(filt):
    data = pbkn.simulate(navigation(), trajectories=1, steps=20_000, seed=2)
    found, end = filt.predict(data), {"step": slice(-5000, None)}
    assert np.linalg.eigvalsh(found.covariance).min() > 0
    assert 0.8 < pbkn.score(found.isel(end), data.isel(end)).anees < 1.25


def test_it_coasts_through_gaps_and_starts_anywhere_though_it_saw_neither(filt):
    data = pbkn.simulate(navigation(), trajectories=200, steps=60, seed=3).drop_vars(
        "initial_state"
    )
    data.observed[:, 30:45] = np.nan
    found = filt.predict(data)
    variance = found.covariance.values[:, 29:45, 0, 0]
    assert (np.diff(variance) > 0).all()
    assert 0.7 < pbkn.score(found, data).anees < 1.4


@pytest.mark.parametrize("method", ["bkn", "ekf_tuned", "kalmannet1"])
def test_units_origin_and_epoch_do_not_matter(method):
    ss = pbkn.models.constant_velocity(["x", "y"])
    data = pbkn.simulate(ss, trajectories=12, steps=20, Q=Q, R=1.0).drop_vars("initial_state")
    data.truth[..., 2:] = np.nan
    origin = np.array([5e9, -3e8, 0, 0])
    moved = data.assign(
        observed=1000 * data.observed + origin[:2],
        truth=1000 * data.truth + origin,
        time=data.time + 1.7e9,
    )
    metres, millimetres = (
        quick_fit(ss, d, 25, method=method, folds=1).predict(d) for d in (data, moved)
    )
    np.testing.assert_allclose((millimetres.estimate - origin) / 1000, metres.estimate, atol=1e-3)
    np.testing.assert_allclose(millimetres.covariance / 1e6, metres.covariance, 2e-3, 1e-3)


def test_nothing_jumps_where_a_heading_crosses_the_cut():
    ss = pbkn.models.constant_velocity(["yaw"], angles=["yaw"], Q=[1e-4, 1e-4], R=0.01)
    data = pbkn.simulate(ss, trajectories=30, steps=40, initial_state=[3.0, 0.02])
    found = quick_fit(ss, data, 60, folds=1).predict(data)
    assert (data.truth[..., 0] < 0).any()
    assert pbkn.score(found, data).rmse < 0.06
    assert found.epistemic.max() < 1e-3


def test_context_and_outliers_are_put_to_use():
    ss, rng = pbkn.models.constant_velocity(["x"], Q=0.01, R=1.0), np.random.default_rng(0)
    clean = pbkn.simulate(ss, trajectories=160, steps=50)
    shape, truth = clean.observed.shape, clean.truth.values
    score = rng.uniform(-1.5, 1.5, shape)
    observed = truth[..., :1] + rng.normal(
        0, np.where(rng.random(shape) < 0.02, 100, np.exp(score))
    )
    data = pbkn.dataset(
        ss, observed=observed, truth=truth, context=score, initial_state=clean.initial_state.values
    )
    train, test = pbkn.split(data, test=0.25)
    ours, blind, rival = (
        pbkn.score(quick_fit(ss, part, 150, method=method, folds=1).predict(test), test)
        for method, part in (
            ("bkn", train),
            ("bkn", train.drop_vars("context")),
            ("ekf_tuned", train),
        )
    )
    assert ours.rmse < 0.95 * blind.rmse < rival.rmse
    assert 0.9 < ours.coverage < 0.985


@pytest.mark.filterwarnings("ignore::pbkn.calibration.faults.FaultWarning")
@pytest.mark.parametrize(("seed", "method"), [(0, "bkn"), (1, "ekf_tuned"), (2, "ekf_tuned")])
def test_random_models_with_many_sparse_channels_keep_a_definite_covariance(seed, method):
    rng = np.random.default_rng(seed)
    F = np.linalg.qr(rng.normal(size=(3, 3)))[0]
    ss = pbkn.StateSpace.linear(F, rng.normal(size=(12, 3)), Q=random_covariance(rng, 3), R=1.0)
    data = pbkn.simulate(ss, trajectories=2, steps=1500, seed=seed)
    data.observed.values[rng.random(data.observed.shape) < 0.9] = np.nan
    found = quick_fit(ss, data.isel(step=slice(200)), 30, method=method, folds=1).predict(data)
    assert torch.linalg.cholesky_ex(torch.tensor(found.covariance.values)).info.eq(0).all()
    np.testing.assert_array_equal(found.covariance, found.covariance.values.mT)
    assert 0.6 < pbkn.score(found, data).anees < 1.6


@pytest.mark.parametrize("size", [15, 100, 1e4])
def test_a_lone_outlier_does_little_harm_though_training_had_none(filt, size):
    data = pbkn.simulate(navigation(), trajectories=60, steps=130, seed=4)
    after = {"step": slice(100, None)}
    clean = pbkn.score(filt.predict(data).isel(after), data.isel(after))
    data.observed[:, 100] += size
    found = pbkn.score(filt.predict(data).isel(after), data.isel(after))
    assert found.rmse < 1.15 * clean.rmse
    assert 0.6 < found.anees < 1.6


def test_past_errors_keep_their_size_when_the_noise_drops():
    """A slow random walk: the filter averages over a hundred rows, and so remembers loud ones."""
    ss, rng = pbkn.StateSpace.linear([[1.0]], [[1.0]]), np.random.default_rng(0)

    def tracks(deviations):
        noise = rng.normal(size=(2, 150, len(deviations), 1)) * deviations[:, None]
        truth = 0.01 * noise[0].cumsum(axis=1)
        return pbkn.dataset(ss, observed=truth + noise[1], truth=truth)

    filt = quick_fit(ss, tracks(np.ones(200)), None, method="ekf_robust")
    test = tracks(np.repeat([1.0, 0.1], 150))
    anees = pbkn.score(filt.predict(test), test).anees_by_step.values
    assert 0.3 < anees[180:230].mean() / anees[100:150].mean() < 2.5
