import numpy as np
import pytest
import torch
from torch.distributions import RelaxedBernoulli

from pbkn.networks.concrete import TEMPERATURE, Concrete
from pbkn.networks.layers import GRU, Dense, Dropout


@pytest.fixture(autouse=True)
def seeded():
    with torch.random.fork_rng():
        torch.manual_seed(0)
        yield


@torch.no_grad()
def test_gru_equals_torchs_cell():
    cell, ours = torch.nn.GRUCell(3, 4).double(), GRU(3, 4)
    bias = (cell.bias_ih + cell.bias_hh)[:8, None]
    ours.gates.weight[:] = torch.cat([cell.weight_ih[:8], cell.weight_hh[:8], bias], 1)
    ours.from_input.weight[:] = torch.cat([cell.weight_ih[8:], cell.bias_ih[8:, None]], 1)
    ours.from_state.weight[:] = torch.cat([cell.weight_hh[8:], cell.bias_hh[8:, None]], 1)
    x, state = torch.randn(5, 3).double(), torch.randn(5, 4).double()
    torch.testing.assert_close(ours(x, state), cell(x, state))


def test_masks_drop_at_their_rates_and_the_rates_get_gradients():
    layer = Dropout("mask", 3, torch.tensor([0.1, 0.5, 0.8]), feeds=Dense(3, 1), precision=1.0)
    masks = layer.posterior({}).rsample((40_000,))
    np.testing.assert_allclose((masks < 0.5).double().mean(0), [0.1, 0.5, 0.8], atol=0.01)
    np.testing.assert_allclose(
        layer(1.0, {"mask": layer.applied({"mask": masks})}).mean(0).detach(), 1, atol=0.03
    )
    masks.mean(0).sum().backward()
    np.testing.assert_allclose(layer.rate_logit.grad, [-0.09, -0.25, -0.16], atol=0.015)


def test_a_masks_density_is_the_relaxed_bernoullis():
    logits, masks = torch.tensor([-1.0, 0.3, 2.0]).double(), torch.rand(20, 3).double()
    wanted = RelaxedBernoulli(torch.tensor(TEMPERATURE).double(), logits=logits).log_prob(masks)
    torch.testing.assert_close(Concrete(logits).log_prob(masks), wanted)
