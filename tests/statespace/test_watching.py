"""Functions that leave torch, or hide from autograd, where the probe sees nothing of it."""

import numpy as np
import pytest
import torch

import pbkn
from pbkn.statespace.model import system_of

NAMES = {"states": ["a"], "observations": ["p"], "Q": 1.0, "R": 1.0}


def table(values):
    return np.interp(values, [100, 200], [0, 200])


def one_by_one(convert):
    def h(x):
        values = [table(convert(value)) for value in x.detach().flatten()]
        return torch.tensor(values).reshape(x.shape)

    return h


def ramp(x):
    return 2 * (x.clamp(100, 200) - 100)


def through_a_buffer(x):
    buffer = torch.zeros_like(x)
    buffer[..., 0] = x[..., 0]
    return torch.from_numpy(table(buffer.numpy(force=True)))


HIDDEN = {
    "numpy": lambda x: torch.from_numpy(table(x.detach().numpy())),
    "buffer": through_a_buffer,
    "array": lambda x: torch.from_numpy(table(x.detach())),
    "dlpack": lambda x: torch.from_numpy(table(np.from_dlpack(x.detach()))),
    "tolist": lambda x: torch.from_numpy(table(x.tolist())),
    "item": one_by_one(torch.Tensor.item),
    "float": one_by_one(float),
    "list": lambda x: ramp(torch.tensor(list(x.flatten()), dtype=x.dtype).reshape(x.shape)),
    "in a branch": lambda x: torch.from_numpy(table(x.tolist())) if x.max() > 100 else 0 * x,
    "detach": lambda x: ramp(x.detach()),
    "data": lambda x: ramp(x.data),
    "no_grad": torch.no_grad()(ramp),
    "half of it": lambda x: (ramp(x) + ramp(x.detach())) / 2,
}


def filtered(ss, observed, start, **settings):
    data = pbkn.dataset(ss, observed=np.reshape(observed, (1, -1, 1)), initial_state=[[start]])
    return pbkn.fit(ss, data, method="ekf").predict(data, **settings)


@pytest.mark.filterwarnings("ignore:The model cannot be compiled", "ignore:Converting a tensor")
@pytest.mark.parametrize("name", HIDDEN)
def test_a_table_that_is_flat_at_the_probe_has_its_slope(name):
    ss = pbkn.StateSpace(lambda x: x, HIDDEN[name], **NAMES, initial_covariance=1.0)
    # P⁻ = 2 and H = 2, so the gain is 4/9; the innovation is 9.
    assert filtered(ss, [109.0], 150.0).estimate.item() == pytest.approx(154.0, abs=1e-6)


def friction(x):
    return x - 0.5 * torch.from_numpy(np.sign(x.detach().numpy()))


def timed(x, dt):
    return x - 0.5 * torch.from_numpy(np.sign(dt.numpy() - 0.9))


@pytest.mark.parametrize(
    ("f", "start", "wanted"), [(friction, -3.0, -2.5), (friction, 0.0, 0.0), (timed, 1.0, 0.5)]
)
def test_a_constant_from_numpy_is_not_frozen_and_a_jump_is_no_slope(f, start, wanted):
    ss = pbkn.StateSpace(f, lambda x: x, **NAMES, initial_covariance=1.0)
    with pytest.warns(pbkn.PbknWarning, match="out of torch"):
        found = filtered(ss, [wanted], start)
    assert (found.estimate.item(), found.covariance.item()) == pytest.approx((wanted, 2 / 3))


def test_constants_may_leave_torch():
    gain = torch.tensor(0.5)

    def f(x):
        return x * gain.item() * float(x.new_ones(())) * gain.to(x).numpy().item() * x.shape[-1]

    ss = pbkn.StateSpace(f, lambda x: x, **NAMES)
    assert not system_of(ss).f.hides_from_autograd
    assert filtered(ss, [2.0], 8.0, backend="compiled").estimate.item() == pytest.approx(2.0)


def test_a_harmless_detach_costs_no_precision():
    ss = pbkn.StateSpace(lambda x: 0.3 * x + 5e6 + x.detach().floor(), lambda x: x, **NAMES)
    assert (system_of(ss).transition(*system_of(ss).trial_points(3))[1] == 0.3).all()


def test_a_parameter_that_is_not_trained_gets_a_warning():
    layer = torch.nn.Linear(1, 1)
    with pytest.warns(pbkn.PbknWarning, match=r"f holds an nn.Parameter.*parameters="):
        pbkn.StateSpace(layer, lambda x: x, **NAMES)
    pbkn.StateSpace(layer.requires_grad_(False), lambda x: x, **NAMES)
