import warnings

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import pbkn
from pbkn.runtime.scan import CompiledScan
from pbkn.runtime.tracing import TracedStep
from pbkn.stepping.draws import draw_members
from pbkn.stepping.scan import estimates, torch_scan
from tests.systems import ROBOT, assert_same, quick_fit, robot_logs

# The monitor is hardly trained.
pytestmark = pytest.mark.filterwarnings("ignore::pbkn.calibration.faults.FaultWarning")
KERNELS = [("bkn", "mc_dropout"), ("bkn", "gaussian"), ("ekf",), ("ekf_tuned",)]


@pytest.mark.parametrize("which", KERNELS, ids="-".join)
@settings(max_examples=8, derandomize=True, deadline=None, database=None)
@given(seed=st.integers(0, 10**6), members=st.integers(1, 45), steps=st.integers(11, 25))
def test_the_kernel_equals_torch(robot_filter, which, seed, members, steps):
    filt, data = robot_filter(*which), robot_logs(ROBOT, seed, 4, steps)
    found = (
        filt.predict(data, members=members, seed=seed, backend=b) for b in ("compiled", "torch")
    )
    assert_same(*found, tolerance=1e-7)


@pytest.mark.parametrize("which", KERNELS, ids="-".join)
@pytest.mark.parametrize(("how", "more"), [("smooth", {}), ("forecast", {"ahead": 3})])
@pytest.mark.parametrize("members", [3, 27])  # fewer than the folds, and more than the lanes
def test_smoothing_and_forecasts_equal_torchs(robot_filter, which, how, more, members):
    run, data = getattr(robot_filter(*which), how), robot_logs(ROBOT, 2, 4)
    data["time"][:, 9:] += 1.7  # a step that is divided
    assert_same(*(run(data, members=members, backend=b, **more) for b in ("compiled", "torch")))


def test_smoothing_a_track_longer_than_the_tape(robot_filter, monkeypatch):
    monkeypatch.setattr("pbkn.runtime.ensemble.TAPE_VALUES", 1)
    filt, data = robot_filter(), robot_logs(ROBOT, 3, 2, 26)
    assert_same(*(filt.smooth(data, members=5, backend=b) for b in ("compiled", "torch")))


def test_long_uneven_tracks_and_threads(robot_filter):
    filt, data = robot_filter(), robot_logs(ROBOT, 1, 4, 140)
    data["time"][0, 30:] = np.nan
    wanted = filt.predict(data, backend="torch")
    torch.set_num_threads(2)
    try:
        assert_same(filt.predict(data), wanted)
        many = filt.predict(data, members=2000)
    finally:
        torch.set_num_threads(1)
    assert many.identical(filt.predict(data, members=2000))


@pytest.mark.parametrize(
    "which",
    [*KERNELS[:2], ("kalmannet2",), ("split_kalmannet",), ("rkn",), ("recursive_kalmannet",)],
    ids="-".join,
)
def test_compiled_gradients_equal_torchs(robot_filter, robot_data, which):
    filt = robot_filter(*which)
    method, batch = filt._fitted.method.requires_grad_(True), filt.batch(robot_data)
    draw, found = draw_members(method, 8, 0), []
    sites = [value.requires_grad_() for value in draw.values() if value.is_floating_point()]
    leaves, readout = [*method.parameters(), *sites], estimates(method)
    compiled = CompiledScan(TracedStep(method, trainable=True), readout)
    for scan in (compiled, torch_scan(method, readout)):
        first = batch.rows[:, 0]
        state = method.begin(method.origin(batch.initial_state, first), first)
        values = scan(method.member(draw), state, batch.rows)[1]
        value = values[values.isfinite()].sin().sum()
        gradients = torch.autograd.grad(value, leaves, materialize_grads=True)
        found.append(torch.cat([gradient.detach().ravel() for gradient in gradients]))
    method.requires_grad_(False)
    assert found[1].abs().max() > 0.01
    np.testing.assert_allclose(*found, rtol=1e-6, atol=1e-8 * found[1].abs().max())


def test_the_shared_filter_has_folds(robot_filter):
    """Or the tests above would not reach the placement of members by fold."""
    assert robot_filter()._fitted.method.folds > 1


def _model(f):
    return pbkn.StateSpace(f, lambda x: x, states=["a"], observations=["a"], Q=0.1, R=1.0)


def test_float32_constants_and_modules_reach_the_kernel():
    layer, decay = torch.nn.Linear(1, 1), torch.tensor([[0.9]])
    with pytest.warns(pbkn.PbknWarning, match="fit does not train"):
        ss = _model(lambda x: x @ decay + 0.1 * layer(x).tanh())
    data = pbkn.simulate(ss, trajectories=8, steps=6)
    filt = quick_fit(ss, data)
    assert_same(filt.predict(data, backend="compiled"), filt.predict(data, backend="torch"))
    assert layer.weight.grad is None


@pytest.mark.parametrize(
    "f",
    [
        lambda x: 0.9 * x if x.abs().max() < 1e6 else x,
        lambda x: 0.9 * x + torch.from_numpy(np.sin(x.detach().numpy())),
    ],
    ids=["branch", "numpy"],
)
def test_an_untraceable_model_runs_in_torch_with_one_warning(f):
    ss = _model(f)
    data = pbkn.simulate(ss, trajectories=8, steps=6)
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        filt = quick_fit(ss, data)
        found = filt.predict(data)
        filt.stream().step([0.0])
    assert ["cannot be compiled" in str(warning.message) for warning in said] == [True]
    assert found.identical(filt.predict(data, backend="torch"))
    with pytest.raises(pbkn.PbknError, match="cannot be compiled"):
        filt.predict(data, backend="compiled")


def test_a_row_costs_only_its_readings_and_keeps_every_digit(robot_filter, monkeypatch):
    filt, data = robot_filter(), robot_logs(ROBOT, 4, 12, 40)
    routine = filt._backends.kernel.routine("filter")
    blank = np.array([np.nan] * 3 + [0.5, 0, 1, 1, np.nan])
    assert len(routine.plan(blank)) < 0.7 * len(routine.general)
    specialised = filt.predict(data), filt.smooth(data)
    monkeypatch.setattr("pbkn.runtime.kernel.MOST_PATTERNS", 0)
    assert specialised[0].identical(filt.predict(data))
    assert specialised[1].identical(filt.smooth(data))


def test_a_fit_that_is_too_large_is_refused_at_once(monkeypatch):
    ss = pbkn.models.constant_velocity([f"a{i}" for i in range(32)], Q=0.01, R=1.0)
    data = pbkn.simulate(ss, trajectories=10, steps=10)
    with pytest.raises(pbkn.PbknError, match=r"64 states would take hours.*method='ekf'"):
        pbkn.fit(ss, data)
    monkeypatch.setattr("os.sysconf", lambda _: 2**14)
    with pytest.raises(pbkn.PbknError, match="GB, and the machine has"):
        pbkn.fit(ss, data, steps=1)
