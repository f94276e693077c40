"""Models and data that many tests share."""

import warnings
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from unittest.mock import patch

import numpy as np
import torch
from scipy.signal import lfilter

import pbkn

RESULTS = ("estimate", "covariance", "epistemic", "nis")


def _move(x, u, dt):
    heading, speed, turn = x[..., 2:], u[..., :1], u[..., 1:]
    return x + dt * torch.cat([speed * heading.cos(), speed * heading.sin(), turn], dim=-1)


def _sense(x):
    east, north = x[..., 0] + 30, x[..., 1] + 20
    return torch.stack([torch.hypot(east, north), torch.atan2(north, east), x[..., 2]], dim=-1)


ROBOT = pbkn.StateSpace(
    _move,
    _sense,
    states=["x", "y", "heading"],
    observations=["range", "bearing", "compass"],
    inputs=["speed", "turn"],
    angles=["heading", "bearing", "compass"],
    dt=0.5,
    Q=[0.01, 0.01, 0.002],
    R=[0.2, 2e-4, 0.02],
)


def robot_logs(ss, seed=0, trajectories=8, steps=14):
    """Everything at once: gaps, lone channels, uneven lengths and times, context, both starts."""
    rng = np.random.default_rng(seed)
    controls = rng.uniform(0.2, 1.2, (trajectories, steps, 2))
    start = rng.normal([0, 0, 2.5], [3, 3, 0.3], (trajectories, 3))
    clean = pbkn.simulate(
        ss,
        trajectories=trajectories,
        steps=steps,
        controls=controls,
        initial_state=start,
        seed=seed,
    )
    observed, context = clean.observed.values.copy(), rng.normal(size=(trajectories, steps, 1))
    observed[:, 1:][rng.random((trajectories, steps - 1, 3)) < 0.15] = np.nan
    observed[:, 5:7] = observed[1, :2] = context[:, 3] = start[1::2] = np.nan
    time = np.cumsum(rng.uniform(0.45, 0.55, (trajectories, steps)), axis=1)
    lengths = [steps - i % 4 for i in range(trajectories)]
    arrays = {"observed": observed, "truth": clean.truth.values, "time": time}
    arrays |= {"controls": controls, "context": context}
    uneven = {k: [v[i, :n] for i, n in enumerate(lengths)] for k, v in arrays.items()}
    return pbkn.dataset(ss, **uneven, initial_state=start)


@contextmanager
def hurried():
    """Whatever its `steps`, bkn fits its constants and its monitor in full. Here it does not."""
    with (
        patch("pbkn.inference.constants.rungs.MOST_STEPS", 3),
        patch.multiple("pbkn.inference.upper.monitor", ROUNDS=1, MOST_WORK=3_000_000),
    ):
        yield


def quick_fit(ss, data, steps=3, **settings):
    """So few steps neither converge nor gain, and `fit` rightly warns of it."""
    with warnings.catch_warnings(), hurried() if steps in (1, 2, 3) else nullcontext():
        warnings.filterwarnings("ignore", ".*(gained nothing|no covariance|not converged)")
        return pbkn.fit(ss, data, steps=steps, progress=False, **settings)


def stirred(filt, size=0.03):
    generator = torch.Generator().manual_seed(0)
    for parameter in filt._fitted.method.parameters():
        parameter += size * torch.randn(parameter.shape, generator=generator, dtype=torch.float64)
    return pbkn.Filter(filt._fitted)  # the old one's programs hold the old weights


def with_layers(filt, layers):
    """The same weights with these layers in full use, whatever the fit admitted."""
    with torch.random.fork_rng():
        method = filt._fitted.method.on(filt.ss).using(layers).requires_grad_(False)
    method.shares.fill_(1.0)
    return pbkn.Filter(replace(filt._fitted, method=method))


def with_every_part(filt):
    if filt.method not in ("bkn", "ekf_robust"):
        return filt
    filt = with_layers(filt, filt._fitted.method.suitable())
    if filt.method == "bkn":
        readout = filt._fitted.method.readout
        readout.unit.fill_(0.1), readout.range.copy_(torch.tensor([[-30.0], [30.0]]))
    return filt


def rows_of(data, index):
    """The arguments of `step` for one trajectory, and those of `stream`."""
    one = data.isel(trajectory=index)
    times = one.time.dropna("step").values
    rows = []
    for step, time in enumerate(times):
        row = {"y": one.observed.values[step], "dt": time - times[step - 1] if step else None}
        others = ("controls", "context", "variance")
        rows.append(row | {k: one[k].values[step] for k in others if k in one})
    known = "initial_state" in one and np.isfinite(one.initial_state).all()
    return rows, {"initial_state": one.initial_state.values if known else None}


def assert_same(found, wanted, tolerance=1e-8):
    for name in RESULTS:
        np.testing.assert_allclose(found[name], wanted[name], tolerance, tolerance, err_msg=name)


def assert_as_stored(found, wanted):
    """To a millionth of each row's own deviations, which span many orders of magnitude."""
    deviation = np.sqrt(np.diagonal(wanted["covariance"], axis1=-2, axis2=-1))
    product = deviation[..., None] * deviation[..., None, :]
    units = deviation + 1e-6 * np.abs(wanted["estimate"]), product, product, 1 + wanted["nis"]
    for name, unit in zip(RESULTS, units, strict=True):
        np.testing.assert_array_equal(np.isnan(found[name]), np.isnan(wanted[name]), name)
        error = np.abs(np.asarray(found[name]) - wanted[name])
        assert not (error > 1e-6 * np.nan_to_num(unit, nan=1.0) + 1e-15).any(), name


def random_covariance(rng, size):
    root = rng.normal(size=(size, size))
    return root @ root.T / size + 0.1 * np.eye(size)


def values_of(step):
    return {name: getattr(step, name) for name in RESULTS}


def quaternions_of(rotation):
    """From scipy's `Rotation`, with the scalar first."""
    return np.roll(rotation.as_quat(), 1, axis=-1)


ROVER = pbkn.models.odometry(dt=0.5)


def rover_drives(count, seed, rows=400):
    """Its receiver's error drifts by a metre, and it reports that variance."""
    rng, dt = np.random.default_rng(seed), ROVER.dt

    def wander(seconds):
        kept, shocks = np.exp(-dt / seconds), rng.normal(size=(count, rows))
        shocks[:, 1:] *= np.sqrt(1 - kept**2)
        return lfilter([1], [1, -kept], shocks)

    speed, turn_rate = np.maximum(1.3 + 0.6 * wander(20), 0), 0.15 * wander(6)
    heading = rng.uniform(-np.pi, np.pi, (count, 1)) + dt * turn_rate.cumsum(1)
    path = (dt * speed * np.exp(1j * (heading - dt * turn_rate / 2))).cumsum(1)
    truth = np.stack([path.real, path.imag, *[np.nan * speed] * 3], axis=-1)
    noise = rng.normal(0, [0.1, 0.1, 0.03, 0.005], (count, rows, 4))
    observed = truth[..., :2] + np.stack([wander(60), wander(60)], axis=-1) + noise[..., :2]
    scale, bias = rng.normal([[[1]], [[0]]], [[[0.02]], [[0.003]]], (2, count, 1))
    controls = np.stack([scale * speed, turn_rate + bias], axis=-1) + noise[..., 2:]
    given = {"observed": observed, "controls": controls, "variance": np.ones_like(observed)}
    return pbkn.dataset(ROVER, **given, truth=truth)


def errors(found, data, state):
    return (found.estimate - data.truth).sel(state=state).values


def coverage(found, data, state, steps=slice(None)):
    """The share of the rows on which one state lies in its 95% interval."""
    variance = found.covariance.sel(state=state, state_bis=state).values
    return (errors(found, data, state) ** 2 < 3.841 * variance)[:, steps].mean()
