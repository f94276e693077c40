"""`bkn`'s step and smoother with every part in use, against the NumPy filter in `oracle.py`."""

from types import SimpleNamespace

import numpy as np
import pytest
import torch
import xarray as xr
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

import pbkn
from pbkn.api import results
from pbkn.data import layout
from pbkn.data.tracks import Tracks
from pbkn.filters.bkn.method import BKN
from pbkn.filters.measuring import measure
from pbkn.stepping.draws import draw_members, isolated
from pbkn.stepping.method import Options
from pbkn.storage.fitted import Fitted
from tests.filters.oracle import Oracle
from tests.systems import PARTS

START = [0.3, -0.5, 1.0]


def f(x, u, dt):
    speed = x[..., 1:2]
    rates = [speed, u[..., :1] - 0.3 * speed.sin(), u[..., 1:].sin()]
    return x + dt * torch.cat(rates, dim=-1)


def h(x, u):
    return torch.stack([x[..., 0], x[..., 2], x[..., 0] + x[..., 1].tanh() / 2 + u[..., 0] / 5], -1)


SS = pbkn.StateSpace(
    f,
    h,
    states=["x", "vx", "y"],
    observations=["east", "north", "range"],
    inputs=["thrust", "sideways"],
    sensors={"gps": ["east", "north"], "radar": ["range"]},
    dt=0.5,
    Q=0.02,
    R=0.25,
)


def arrays(count, rows, seed):
    """The radar has every other row."""
    rng = np.random.default_rng(seed)
    controls = np.sin(np.arange(rows)[:, None] / [4, 7]) + rng.normal(0, 0.05, (count, rows, 2))
    sizes = {"trajectories": count, "steps": rows, "initial_state": START}
    clean = pbkn.simulate(SS, **sizes, controls=controls, seed=seed)
    observed = clean.observed.values.copy()
    observed[:, 1::2, 2] = np.nan
    return {
        "observed": observed,
        "truth": clean.truth.values,
        "time": rng.uniform(0.45, 0.55, (count, rows)).cumsum(1),
        "controls": controls,
        "context": rng.normal(size=(count, rows, 1)),
        "variance": rng.uniform(0.1, 0.5, observed.shape),
    }


def stirred_filter(log_threshold=0.0):
    """Two folds, whose constants and networks are far from their first values."""
    data = layout.checked(SS, pbkn.dataset(SS, **arrays(6, 30, seed=0)))
    with isolated(0):
        scales = measure(SS, Tracks.of(SS, data, True), None, True)
        method = BKN(SS, scales, "mc_dropout", Options(), 2, PARTS).requires_grad_(False)
        for parameter in method.parameters():
            parameter += 0.15 * torch.randn_like(parameter)
    method.reversion.values("log_reach").sub_(3.0)
    method.trust.values("log_threshold").add_(log_threshold)
    context = tuple(data["feature"].values.tolist())
    return pbkn.Filter(Fitted("bkn", method, "nll", context, xr.Dataset()))


def oracles(filt, data, members, monkeypatch):
    """For each member: its oracle's first P, and its results. And `predict`'s, in torch."""
    method, verdicts, judge = filt._fitted.method, [], BKN.judge

    def recorded(*given):
        verdicts.append((found := judge(*given))[0])
        return found

    with monkeypatch.context() as patch:
        patch.setattr(BKN, "judge", recorded)
        patch.setattr(results, "warn_of_wrong_signs", lambda *_: None)  # it would run again
        predicted = filt.predict(data, members=members, backend="torch").isel(trajectory=0)
    tracks = Tracks.of(SS, layout.checked(SS, data, context=filt.context), True)
    x = method.origin(torch.tensor(tracks.initial_state), torch.tensor(tracks.rows[:1]))[0].numpy()
    scales = method.scales._asdict() | method.scales.structure._asdict()
    scales = SimpleNamespace(**{k: v.numpy() for k, v in scales.items() if k != "structure"})
    constants = method.member(draw_members(method, members, seed=0))
    one, found = data.isel(trajectory=0), []
    dts = np.r_[SS.dt, np.diff(one.time)]
    given = one.observed.values, dts, one.controls.values, one.context.values, one.variance.values
    for member in range(members):
        own = SimpleNamespace(**{name: value[member].numpy() for name, value in constants.items()})
        oracle = Oracle(own, scales, x, "initial_state" in data)
        said = [v._make(part.reshape(members, -1)[member].numpy() for part in v) for v in verdicts]
        found.append((oracle.P, [oracle.step(*row) for row in zip(*given, said, strict=True)]))
    return found, predicted


@pytest.mark.filterwarnings("ignore::pbkn.PbknWarning")
@pytest.mark.parametrize("start", [[START], None], ids=["given start", "late receiver"])
def test_the_step_on_rows_with_every_kind_of_trouble(start, monkeypatch):
    filt, given = stirred_filter(), arrays(1, 60, seed=1)
    y, u, variance = (given[name][0] for name in ("observed", "controls", "variance"))
    y[:3, :2] = y[8, 0] = y[40:50] = variance[5] = given["context"][0, 6] = np.nan
    y[:, 1] += 40 * (start is None)
    y[4:, 2] += 25  # a lasting jump, before the radar has earned much credit
    y[1:10, 2] += np.nan if start else 0  # a given start is credit too, which a gap uses up
    y[12, 0] += 50
    y[14:22:2, 2] += np.linspace(3, 9, 4)  # from a doubtful reading to a wild one
    y[23:25, :2] = y[22, :2]
    y[26:28, :2], variance[26:28, :2] = y[26:28, :2] + 20, 3e3
    u[30:36, 0] += 4
    y[39, 1] += 30
    y[50:] += 60
    data = pbkn.dataset(SS, **given, initial_state=start)
    members, predicted = oracles(filt, data, 2, monkeypatch)

    def wanted(name):
        return np.array([[getattr(row, name) for row in rows] for _, rows in members])

    for kind in ("faulty", "lost"):  # the rows reach every branch
        assert (wanted(kind) > 0.99).any()
        assert ((wanted(kind) > 0.05) & (wanted(kind) < 0.95)).any()
    compiled = filt.sample(data, draws=2).isel(chain=0, trajectory=0)
    assert_allclose(compiled.member_estimate, wanted("x"), 1e-7, 1e-7)
    assert_allclose(compiled.member_covariance, wanted("covariance"), 1e-6, 1e-7)
    assert abs(np.diff(wanted("x"), axis=0)).max() > 0.05
    is_close = np.abs(np.diff(wanted("x"), axis=0)).max((0, 2)) < 1  # else one may be left out
    for name in ("fault", "nis"):
        rows = is_close & predicted.nis.notnull().values
        assert_allclose(predicted[name][rows], wanted(name).mean(0)[rows], 1e-6, 1e-9)


def test_the_smoother_equals_the_dense_joint_gaussian(monkeypatch):
    filt, given = stirred_filter(log_threshold=5.0), arrays(1, 14, seed=2)
    given["observed"][0, 5:9] = given["observed"][0, 11, 0] = np.nan
    data = pbkn.dataset(SS, **given, initial_state=[START])
    ((first, rows),), _ = oracles(filt, data, 1, monkeypatch)
    assert not np.any([[row.faulty[:2], row.lost[:2]] for row in rows])

    # Each row's state, less its prediction, is linear in the start's error and the process noise.
    maps, means, change = [np.eye(8, 8 * 15)], [np.zeros(8)], np.zeros(8)
    for number, row in enumerate(rows, start=1):
        maps.append(row.F @ maps[-1] + np.eye(8, 8 * 15, 8 * number))
        means.append(row.F @ (means[-1] - change))
        change = row.change
    G, mean = np.vstack(maps[1:]), np.concatenate(means[1:])
    prior = G @ block_diag(first, *(row.Q for row in rows)) @ G.T
    H, R = block_diag(*(row.H for row in rows)), block_diag(*(row.R for row in rows))
    K = np.linalg.solve(H @ prior @ H.T + R, H @ prior).T
    mean, P = mean + K @ (np.concatenate([row.e for row in rows]) - H @ mean), prior - K @ H @ prior

    for backend in ("compiled", "torch"):
        found = filt.smooth(data, members=1, backend=backend).isel(trajectory=0)
        for number, row in enumerate(rows):
            own = slice(8 * number, 8 * number + 3)
            scaled = P[own, own] * np.outer(row.scale, row.scale)
            assert_allclose(found.estimate[number], row.predicted[:3] + mean[own], atol=1e-8)
            assert_allclose(found.covariance[number], scaled, atol=1e-8)
