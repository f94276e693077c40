"""`fit` with a stated accuracy."""

import re

import numpy as np
import pytest
import torch
import xarray as xr

import pbkn
from tests.systems import ROBOT, quick_fit

SS = pbkn.models.constant_velocity(["x"], Q=0.01, R=4.0)


def logs(seed, drift=0.0):
    """The sensor's RMS error is 2, of which `drift` stays for a whole track."""
    data = pbkn.simulate(SS, trajectories=60, steps=60, R=4 - drift**2, seed=seed)
    offsets = np.random.default_rng(seed + 10).normal(0, drift, (60, 1, 1))
    return data.assign(observed=data.observed + offsets).drop_vars("initial_state")


def coverage(found, data):
    error, variance = (found.estimate - data.truth)[..., 0], found.covariance[..., 0, 0]
    return float((error**2 < 3.841 * variance).mean())


@pytest.fixture(
    scope="module",
    params=[("bkn", "gaussian"), ("ekf_robust", "mc_dropout"), ("ekf_tuned", "mc_dropout")],
    ids="-".join,
)
def filt(request):
    method, guide = request.param
    data = logs(0).drop_vars("truth")
    return quick_fit(SS, data, 100, method=method, guide=guide, folds=1, accuracy={"x": 2.0})


def test_white_noise_gives_nearly_the_informed_filter(filt):
    data = logs(1)
    found, best = filt.predict(data), pbkn.fit(SS, data, method="ekf").predict(data)
    ours, informed = (((each.estimate - data.truth)[..., 0] ** 2).mean() for each in (found, best))
    assert 10 * np.log10(ours / informed) < 0.3
    assert 0.92 < coverage(found, data) < 0.99
    assert found.is_labelled.values.tolist() == [True, False]


def test_it_says_what_its_error_bars_rest_on_and_keeps_that(filt, tmp_path):
    data = logs(1).drop_vars("truth").isel(trajectory=[0])
    filt.save(tmp_path / "filter")
    loaded = pbkn.load(tmp_path / "filter")
    assert "without truth" in str(loaded)
    assert "(x 2)" in loaded.predict(data).accuracy_note
    xr.testing.assert_identical(loaded.smooth(data), filt.smooth(data))


@pytest.mark.parametrize("method", ["ekf_robust", "ekf_tuned"])
def test_an_error_that_no_innovation_shows_is_in_the_error_bars(method):
    training, data = logs(0, drift=1.8).drop_vars("truth"), logs(1, drift=1.8)
    found = quick_fit(SS, training, 100, method=method, accuracy={"x": 2}).predict(data)
    assert 0.88 < coverage(found, data) < 0.995


def test_any_h_and_an_accuracy_for_some_channels(robot_data):
    accuracy = {"range": 0.45, "compass": 0.14}
    filt = quick_fit(ROBOT, robot_data.drop_vars("truth"), 20, folds=1, accuracy=accuracy)
    assert pbkn.score(filt.predict(robot_data), robot_data).rmse < 0.5


@pytest.mark.parametrize("accuracy", [None, {"x": 2.0}])
def test_recordings_with_and_without_truth_mix(accuracy):
    parts, data = [logs(0).drop_vars("truth"), logs(2).isel(trajectory=slice(8))], logs(1)
    filt = quick_fit(SS, parts, 40, folds=2, accuracy=accuracy)
    found = filt.predict(data)
    assert "without truth" not in str(filt)
    assert found.is_labelled.all()
    assert 0.88 < coverage(found, data) < 0.99


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"method": "rkn"}, "no ground truth.*true_x.*bkn, ekf_robust or ekf_tuned"),
        ({"method": "rkn", "accuracy": {"x": 1}}, "accuracy is for the methods"),
        ({"accuracy": 2.0}, "must map observations"),
        ({"accuracy": {"vx": 2.0}}, "'vx'"),
        *(({"accuracy": {"x": bad}}, "positive number") for bad in (0, np.nan, np.inf, "2", True)),
    ],
)
def test_bad_arguments(settings, message):
    with pytest.raises(pbkn.PbknError, match=message):
        pbkn.fit(SS, logs(0).drop_vars("truth"), **settings)


@pytest.mark.parametrize("method", ["ekf_robust", "ekf_tuned"])
def test_the_accuracy_holds_beside_a_bias_that_only_another_channel_reads(method):
    motion = torch.tensor([[1.0, 1, 0], [0, 1, 0], [0, 0, 1]]).double()
    ss = pbkn.StateSpace(
        lambda x: x @ motion.T,
        lambda x: torch.stack([x[..., 0], x[..., 1] + x[..., 2]], dim=-1),
        states=["x", "vx", "bias"],
        observations=["x", "speed"],
        deviations={"bias": (0.1, 0.001)},
    )

    def with_speed(seed):
        data, rng = logs(seed, drift=1.8), np.random.default_rng(seed)
        speed = data.truth.values[..., 1:] + rng.normal(
            rng.normal(0, 0.1, (60, 1, 1)), 0.05, (60, 60, 1)
        )
        return pbkn.dataset(ss, observed=np.dstack([data.observed, speed])), data

    accuracy, (test, labelled) = {"x": 2, "speed": 0.11}, with_speed(1)
    found = quick_fit(ss, with_speed(0)[0], 40, method=method, folds=1, accuracy=accuracy).predict(
        test
    )
    assert 0.88 < coverage(found, labelled) < 0.995


def test_validation_data_needs_no_truth_either():
    data, held_out = (logs(seed).drop_vars("truth").isel(trajectory=slice(6)) for seed in (0, 2))
    filt = quick_fit(SS, data, accuracy={"x": 2}, validation=held_out)
    assert np.isfinite(filt.history.validation_loss.dropna("step")).all()
    assert 0.88 < coverage(filt.predict(logs(1)), logs(1)) < 0.995


@pytest.mark.parametrize(("R", "said"), [(4.0, r"\(x 2\).*model's R"), (None, "errors as white")])
def test_with_no_accuracy_it_takes_the_models_R_or_else_white_errors(R, said):
    ss, data = pbkn.models.constant_velocity(["x"], R=R), logs(1)
    filt = pbkn.fit(ss, logs(0).drop_vars("truth"), method="ekf_robust", progress=False)
    assert re.search(said, (found := filt.predict(data)).accuracy_note)
    assert 0.92 < coverage(found, data) < 0.99


def test_beside_an_unseen_bias_neither_the_context_nor_the_network_sets_the_noise():
    given = {"observed": logs(0, drift=1.0).observed.values[:12]}
    counts = np.random.default_rng(0).integers(4, 12, (12, 60, 1)).astype(float)
    data = pbkn.dataset(SS, **given, context=counts)
    filt = quick_fit(SS, data, folds=1, accuracy={"x": 2})
    other = pbkn.dataset(SS, **given, context=counts[::-1])
    xr.testing.assert_equal(filt.predict(data).estimate, filt.predict(other).estimate)
    assert "context is not used" in filt.predict(data).accuracy_note
    assert "network" not in filt._fitted.method.used


@pytest.mark.filterwarnings("ignore:.*far from its neighbours")
@pytest.mark.parametrize("trouble", ["outliers", "close pairs"])
def test_it_still_filters_well_after_a_log_with(trouble):
    data, rng = logs(0), np.random.default_rng(0)
    if trouble == "outliers":
        is_hit = rng.random(data.observed.shape) < 0.03
        data["observed"] += is_hit * rng.normal(0, 4000, is_hit.shape)
    else:
        data = data.isel(step=np.arange(120) // 2).assign_coords(step=np.arange(120))
        data["time"] = data.time + 1e-4 * (data.step % 2)
        data["observed"][:, 1::2] = data.truth.values[:, 1::2, :1] + rng.normal(0, 2, (60, 60, 1))
    filt = quick_fit(SS, data.drop_vars("truth"), None, method="ekf_robust", accuracy={"x": 2})
    ours, informed = (
        pbkn.score(own.predict(logs(1)), logs(1)).rmse_by_state[0]
        for own in (filt, pbkn.fit(SS, logs(1), method="ekf"))
    )
    assert ours < 1.1 * informed
