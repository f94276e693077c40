"""Filters that between them have every feature of an export, and rows that reach every branch."""

import warnings
from functools import cache
from pathlib import Path

import numpy as np
import torch

import pbkn
from pbkn.statespace.model import system_of
from tests.systems import ROBOT, quick_fit, robot_logs, stirred, with_every_part

SETTINGS = {"members": 3, "seed": 1, "level": 0.8}
STORED = Path(__file__).parents[1] / "stored" / "format1" / "trained"
QUATERNION = ("qw", "qx", "qy", "qz")


def _spin(x, u, dt, gain):
    turn = pbkn.rotations.from_vector(gain * (u - x[..., 4:]) * dt)
    return torch.cat([pbkn.rotations.multiply(x[..., :4], turn), x[..., 4:]], dim=-1)


SPINNER = pbkn.StateSpace(
    _spin,
    lambda x: x[..., :4],
    states=[*QUATERNION, "bias"],
    observations=QUATERNION,
    inputs=["gx", "gy", "gz"],
    rotations=[QUATERNION],
    bounds={"bias": (-0.01, 0.01)},
    parameters={"gain": 1.0},
    start=lambda given, y, u: torch.cat([y, torch.zeros_like(y[..., :1])], dim=-1),
    deviations={"bias": (0.01, 0.001)},
    dt=0.1,
    Q=[1e-4, 1e-4, 1e-4, 1e-6],
    R=[1e-3, 1e-3, 1e-3],
)
LINE = pbkn.models.constant_velocity(["x"], Q=0.01, R=1.0)


@cache
def case(name):
    """A filter, and data for it."""
    model, _, method = name.partition("-")
    if model == "format1":  # of a linear model, whose start is far less code than the robot's
        filt = pbkn.load(STORED / f"line_{method}.safetensors")
        data = pbkn.simulate(filt.ss, trajectories=1, steps=14, Q=0.01, R=1.0)
        context = np.random.default_rng(0).normal(size=(1, 14, len(filt.context)))
        return filt, data.assign(context=(("trajectory", "step", "feature"), context))
    if model == "spinner":
        controls = np.random.default_rng(0).normal(0, 2, (6, 14, 3))
        ss, given = SPINNER, {"controls": controls, "initial_state": [0.5, 0.5, 0.5, 0.5, 0.0]}
        data = pbkn.simulate(ss, trajectories=6, steps=14, **given)
    elif model == "line":
        ss, data = LINE, pbkn.simulate(LINE, trajectories=6, steps=14)
        if method == "gaussian":
            reported = np.resize([1.0, 2.0, 0.0, 1e4, np.nan, 0.5, -1.0], data.observed.shape)
            data["variance"] = data.observed.dims, reported
    else:
        ss, data = ROBOT, robot_logs(ROBOT)
    if method in ("mc_dropout", "gaussian"):
        return stirred(with_every_part(quick_fit(ss, data, 1, guide=method, folds=2))), data
    return quick_fit(ss, data, steps=1, method=method), data


CASES = (
    *("robot-mc_dropout", "line-gaussian", "line-ekf_tuned", "line-ekf", "spinner-bkn"),
    *("line-bkn_published", "format1-drifting", "format1-tuned"),
)


def tracks(filt, data):
    """A known start, an unknown one, and the least that a known one must hold; with their rows."""
    ss, one = filt.ss, data.isel(trajectory=0)
    dt = np.full(14, ss.dt) * [1, 1, 0.3, 1.4, 1.6, 0, 1, 7.2, 1, 1, 1, 1, 130, 1]
    y = one.observed.values.copy()
    y[[3, 8]], y[9, 0] = np.nan, np.nan
    y[10] *= 1.05 if ss.rotations else 40  # to be normalised, or gated
    sides = {"controls": ss.inputs, "context": filt.context, "variance": "variance" in data}
    sides = {name: one[name].values for name, own in sides.items() if own}
    rows = [{"y": y[i], "dt": dt[i], **{k: v[i] for k, v in sides.items()}} for i in range(14)]
    known, empty = one.initial_state.values, rows[0] | {"y": np.nan * y[0]}
    yield known, rows
    yield np.nan * known, [empty, empty, rows[0] | {"dt": 9 * ss.dt}, *rows[1:]]
    if system_of(ss).optional_start:
        yield np.where(np.isin(ss.states, system_of(ss).optional_start), np.nan, known), rows[7:]


def bad_rows(ss, row):
    """Rows that `step` refuses, by the name of their code in C."""
    yield "BAD_Y", row | {"y": np.full_like(row["y"], np.inf)}
    if ss.rotations:
        yield "BAD_Y", row | {"y": np.zeros_like(row["y"])}
    for name, value in (("controls", np.nan), ("controls", np.inf), ("context", -np.inf)):
        if name in row:
            yield f"BAD_{name.upper()}", row | {name: np.full_like(row[name], value)}
    for dt in (-1.0, np.nan, np.inf):
        yield "BAD_DT", row | {"dt": dt}


def streamed(filt, start, rows, **settings):
    tracker = filt.stream(initial_state=start, **SETTINGS | settings)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pbkn.PbknWarning)  # the rows are unusual on purpose
        return [tracker.step(**row) for row in rows]


def assert_close(found, wanted, tolerance=1e-6):
    """In the row's own standard deviations."""
    deviation = np.sqrt(np.diag(wanted.covariance))
    deviation = np.maximum(deviation, 1e-3 * deviation.max())  # a quaternion's has a zero
    square = np.outer(deviation, deviation)
    units = {"estimate": deviation, "covariance": square, "epistemic": square}
    for name, value in found.items():
        own = np.asarray(getattr(wanted, name))
        value = np.reshape(value, own.shape)
        unit = units.get(name, abs(own).max() + (name in ("nis", "predicted_observation", "fault")))
        np.testing.assert_array_equal(np.isnan(value), np.isnan(own), name)
        assert not (abs(value - own) > tolerance * unit).any(), (name, value, own)
