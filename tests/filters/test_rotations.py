"""A body that tumbles, seen by a sensor of its attitude."""

from functools import cache

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

import pbkn
from pbkn import rotations
from tests.systems import assert_same, quaternions_of, quick_fit, rows_of, with_every_part

Q, R = np.array([1e-4, 2e-4, 4e-4]), np.array([4e-3, 1e-3, 2e-3])
NAMES, STEPS = ["qw", "qx", "qy", "qz"], 40
SS = pbkn.StateSpace(
    lambda x, u, dt: rotations.multiply(x, rotations.from_vector(u * dt)),
    lambda x: x,
    states=NAMES,
    observations=NAMES,
    inputs=["gx", "gy", "gz"],
    rotations=[NAMES],
    Q=Q,
    R=R,
)
METHODS = ["bkn", "ekf_tuned", "ekf"]


def rotation(q):
    return Rotation.from_quat(np.roll(np.reshape(np.asarray(q), (-1, 4)), -1, axis=-1))


def turn(a, b):
    """From b to a, about the world's axes."""
    return (rotation(a) * rotation(b).inv()).as_rotvec()


def tumbling(seed, trajectories=24):
    """The first rests at 180°, and the second pitches over through ±90°."""
    rng = np.random.default_rng(seed)
    controls = rng.normal(0, 0.2, (trajectories, 1, 3)).repeat(STEPS, axis=1)
    start = quaternions_of(Rotation.random(trajectories, rng))
    controls[:2], start[:2] = [[[0, 0, 0]], [[0, np.pi / 16, 0]]], [[0, 0, 0, 1], [1, 0, 0, 0]]
    sizes = {"trajectories": trajectories, "steps": STEPS}
    return pbkn.simulate(SS, **sizes, controls=controls, initial_state=start, seed=seed)


def flipped(data):
    rng = np.random.default_rng(0)
    names = [name for name in ("observed", "truth") if name in data]
    return data.assign({n: data[n] * rng.choice([-1, 1], (*data.time.shape, 1)) for n in names})


@pytest.fixture(scope="module")
def data():
    return tumbling(1)


@pytest.fixture(scope="module")
def fitted():
    training = flipped(tumbling(0).drop_vars("initial_state"))
    return cache(lambda method: quick_fit(SS, training, 40, method=method, folds=1))


def test_simulate_draws_small_turns_about_the_worlds_axes(data):
    assert_allclose(np.linalg.norm([data.truth, data.observed], axis=-1), 1)
    assert_allclose(turn(data.observed, data.truth).var(0), R, rtol=0.15)
    rates = Rotation.from_rotvec(data.controls.values[:, 1:].reshape(-1, 3))
    moved = quaternions_of(rotation(data.truth[:, :-1]) * rates)
    assert_allclose(turn(data.truth[:, 1:], moved).var(0), Q, rtol=0.15)


@pytest.mark.parametrize("backend", ["compiled", "torch"])
@pytest.mark.parametrize("track", range(3), ids=["180 degrees", "pitch", "any"])
def test_ekf_equals_an_error_state_filter(fitted, data, track, backend):
    one = data.isel(trajectory=[track])
    found = fitted("ekf").predict(one, backend=backend).isel(trajectory=0)
    q, P = rotation(one.initial_state), np.zeros(3)
    for step, (y, rate) in enumerate(zip(one.observed[0], one.controls.values[0], strict=True)):
        q, P = q * Rotation.from_rotvec(rate), P + Q
        K = P / (P + R)
        q, P = Rotation.from_rotvec(K * (rotation(y) * q.inv()).as_rotvec()) * q, (1 - K) * P
        assert (rotation(found.estimate[step]) * q.inv()).magnitude() < 1e-10
        assert_allclose(found.rotation_covariance[step, 0], np.diag(P), atol=1e-12)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("how", ["predict", "smooth", "forecast"])
def test_results_are_rotations_whatever_the_signs(fitted, data, method, how):
    data, more = data.drop_vars("initial_state"), {"ahead": 2} if how == "forecast" else {}
    found, other = (
        getattr(fitted(method), how)(each, **more).isel(step=slice(2, None))
        for each in (flipped(data), data)
    )
    q, truth = found.estimate.values, data.truth[:, 2:]
    assert_allclose(np.linalg.norm(q, axis=-1), 1)
    assert ((q[:, 1:] * q[:, :-1]).sum(-1) > 0.5).all()
    assert abs(turn(q, other.estimate)).max() < 1e-7
    assert_allclose(found.rotation_covariance, other.rotation_covariance, atol=1e-9)
    assert (np.linalg.matrix_rank(found.covariance, 1e-12) == 3).all()
    errors = turn(q, truth)
    assert np.sqrt((errors**2).reshape(len(q), -1).mean(1)).max() < np.sqrt(R.mean())
    whitened = np.linalg.solve(
        found.rotation_covariance.values.reshape(-1, 3, 3), errors[..., None]
    )
    assert 0.7 < (errors * whitened[..., 0]).mean() < 1.4


def test_signs_have_no_effect_on_training(data):
    data = data.drop_vars("initial_state").isel(trajectory=slice(8), step=slice(12))
    found = [
        quick_fit(SS, each, method="ekf_tuned").predict(data) for each in (data, flipped(data))
    ]
    assert_same(*found, 1e-6)


def test_backends_and_the_stream_agree_with_every_part(fitted, data):
    filt = with_every_part(fitted("bkn"))
    data = flipped(data.drop_vars("initial_state").isel(trajectory=slice(3), step=slice(12)))
    data.observed[:, 5] = np.nan
    for run in (filt.smooth, filt.predict):
        assert_same(found := run(data, backend="compiled"), run(data, backend="torch"))
    tracker = filt.stream()
    last = [tracker.step(**row) for row in rows_of(data, 0)[0]][-1]
    assert_allclose(last.rotation_covariance, found.rotation_covariance[0, -1], atol=1e-12)
    near = tracker.distances([last.estimate, -last.estimate, [1, 0, 0, 0]], controls=[0, 0, 0])
    assert near[0] == pytest.approx(near[1])
    assert near[0] < 1 < 100 < near[2]


@pytest.mark.parametrize("method", ["bkn", "ekf"])
def test_draws_are_rotations_with_the_stated_spread(fitted, data, method):
    one = data.isel(trajectory=[0], step=slice(4))
    wanted = fitted(method).predict(one).isel(trajectory=0, step=-1)
    draws = fitted(method).sample(one, draws=2000).state_draw[0, :, 0, -1]
    assert_allclose(np.linalg.norm(draws, axis=-1), 1)
    spread = np.cov(turn(draws, wanted.estimate).T)
    assert_allclose(spread, wanted.rotation_covariance[0], atol=0.12 * spread.max())


def test_the_radius_is_of_three_numbers_and_can_be_calibrated(fitted, data):
    assert float(fitted("ekf").predict(data).radius) == pytest.approx(7.8147**0.5, rel=1e-4)
    louder = [
        pbkn.simulate(
            SS, trajectories=60, steps=10, controls=np.zeros((10, 3)), Q=4 * Q, R=4 * R, seed=s
        )
        for s in (0, 1)
    ]
    found = fitted("ekf").calibrate(flipped(louder[0])).predict(louder[1])
    assert float(found.radius) == pytest.approx(2 * 7.8147**0.5, rel=0.2)


def test_a_tracker_checks_quaternions_as_a_dataset_does(fitted):
    filt, rest, long = fitted("ekf"), {"controls": [0, 0, 0]}, [2.0, 0, 0, 0]
    tracker = filt.stream(memory=5.0)
    assert np.isnan(tracker.step([1, np.nan, 0, 0], **rest).estimate).all()
    assert_allclose(abs(tracker.step([0, 1.05, 0, 0], **rest).estimate), [0, 1, 0, 0], atol=1e-6)
    for attempt in (
        lambda: tracker.step(long, **rest),
        lambda: tracker.distances([[1, 0, 0, 0], long], **rest),
        lambda: tracker.revise(long, age=0.0),
        lambda: filt.stream(initial_state=long),
    ):
        with pytest.raises(pbkn.PbknError, match="has length 2"):
            attempt()


def test_a_rotation_seen_through_vectors_starts_anywhere():
    def h(x):
        back = rotations.inverse(x)
        return torch.cat([rotations.rotate(back, axis) for axis in torch.eye(3).double()[1:]], -1)

    names = {"states": NAMES, "observations": list("abcdef"), "rotations": [NAMES]}
    ss = pbkn.StateSpace(lambda x: x, h, **names, Q=1e-4, R=1e-4)
    start = np.vstack([np.eye(4), quaternions_of(Rotation.random(40, np.random.default_rng(0)))])
    data = pbkn.simulate(ss, trajectories=44, steps=3, initial_state=start)
    found = pbkn.fit(ss, data, method="ekf").predict(data.drop_vars("initial_state"))
    assert abs(turn(found.estimate, data.truth)).max() < 0.05


def test_a_method_that_cannot_says_so(data):
    with pytest.raises(pbkn.PbknError, match=r"cannot keep rotations.*Use bkn"):
        pbkn.fit(SS, data, method="kalmannet1")


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"rotations": NAMES}, "list of four names"),
        ({"rotations": [["qw", "qx", "qy", "z"]]}, "Did you mean 'qz'"),
        ({"rotations": [NAMES], "angles": ["qx"]}, "qx"),
        ({"rotations": [NAMES], "bounds": {"qw": (0, 1)}}, "cannot have bounds"),
    ],
)
def test_bad_declarations(settings, message):
    with pytest.raises(pbkn.PbknError, match=message):
        pbkn.StateSpace(lambda x: x, lambda x: x, states=NAMES, observations=NAMES, **settings)
