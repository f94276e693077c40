import numpy as np
import pytest
from pyro import poutine
from scipy.special import expit

import pbkn
from tests.systems import quick_fit

SS = pbkn.models.canonical(Q=1.0, R=1.0)
F = np.array([[1, 1], [0, 1]]) / ((1 + 5**0.5) / 2)


@pytest.fixture(scope="module")
def data():
    return pbkn.simulate(SS, trajectories=10, steps=3)


def algorithm_1(weights, masks, x0, ys):
    """One member at a time, in NumPy, from the saved weights."""

    def dense(name, x):
        return weights[f"network.{name}.weight"] @ np.append(x, 1)

    state_unit, channel_unit = weights["state_unit"], weights["channel_unit"]
    keep = [1 - expit(weights[f"network.dropout.{i}.rate_logit"]) for i in (0, 1)]
    xs, older, memory = np.tile(x0, (20, 1)), np.tile(x0, (20, 1)), np.zeros((20, 32))
    for t, y in enumerate(ys):
        members = []
        for j, x in enumerate(xs):
            innovation, difference = y - F @ x, y - ys[t - 1] if t else np.zeros(2)
            features = [(x - older[j]) / state_unit, innovation / channel_unit]
            features = np.arcsinh([*features, difference / channel_unit, [0, 0], [0, 0]]).ravel()
            a = dense("first", np.append(features, 0)).clip(0) * masks[0][t, j] / keep[0]
            reset, update = expit(dense("gru.gates", np.append(a, memory[j]))).reshape(2, -1)
            new = np.tanh(dense("gru.from_input", a) + reset * dense("gru.from_state", memory[j]))
            memory[j] = (1 - update) * new + update * memory[j]
            a = dense("hidden", memory[j]).clip(0) * masks[1][t, j] / keep[1]
            K = 0.2 * dense("last", a).reshape(2, 2) * np.outer(state_unit, 1 / channel_unit)
            members.append(F @ x + (weights["first_gain"] + K) @ innovation)
        older, xs = xs, np.tile(np.mean(members, 0), (20, 1))
        yield np.mean(members, 0), np.cov(np.transpose(members), bias=True)


def test_steps_follow_algorithm_1(data):
    filt = quick_fit(SS, data, method="bkn_published", recenter=True, loss="empirical")
    batch = filt.batch(data)
    guide = poutine.trace(filt.guide).get_trace(batch)
    sites = poutine.trace(poutine.replay(filt.model, guide)).get_trace(batch).nodes
    masks = [sites[name]["value"].numpy() for name in ("mask_first", "mask_hidden")]
    assert masks[0].shape == (3, 20, 32)
    weights = {name: value.numpy() for name, value in filt._fitted.method.state_dict().items()}
    given = data.initial_state.values[0], data.observed.values[0]
    for step, (x, covariance) in enumerate(algorithm_1(weights, masks, *given)):
        np.testing.assert_allclose(sites["member_estimate"]["value"][0, step], x)
        np.testing.assert_allclose(sites["member_covariance"]["value"][0, step], covariance)


def test_options_are_checked_and_saved(data, tmp_path):
    for bad in ({"beta": (0, 2)}, {"beta": (0, 0, 0)}, {"c1": -1}, {"recenter": "no"}):
        with pytest.raises(pbkn.PbknError, match=next(iter(bad))):
            pbkn.fit(SS, data, method="bkn_published", **bad)
    filt = quick_fit(SS, data, method="bkn_published", recenter=True, beta=(0.1, 0.3))
    filt.save(tmp_path / "filter")
    assert pbkn.load(tmp_path / "filter")._fitted.method.options.beta == (0.1, 0.3)


def test_all_of_its_covariance_is_epistemic_and_long_streams_agree():
    data = pbkn.simulate(SS, trajectories=8, steps=140)
    filt = quick_fit(SS, data, 0, method="bkn_published")
    found = filt.predict(data).isel(trajectory=0)
    np.testing.assert_array_equal(found.covariance, found.epistemic)
    tracker = filt.stream(initial_state=data.initial_state[0])
    streamed = [tracker.step(y).estimate for y in data.observed.values[0]]
    np.testing.assert_allclose(streamed, found.estimate, atol=1e-10)


def test_by_default_the_spread_alone_is_calibrated():
    train, test = (pbkn.simulate(SS, trajectories=100, steps=25, seed=seed) for seed in (0, 1))
    found = pbkn.score(quick_fit(SS, train, 100, method="bkn_published").predict(test), test)
    assert 0.7 < found.anees < 1.4
    assert (
        found.mse_db - pbkn.score(pbkn.fit(SS, test, method="ekf").predict(test), test).mse_db < 1
    )
