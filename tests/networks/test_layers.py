import numpy as np
import pytest
import torch
from torch.distributions import Normal, kl_divergence

from pbkn.networks.gain import GainNetwork
from pbkn.networks.layers import GRU, Dropout, GaussianDense, Penalty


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
    layer = Dropout("mask", 3, torch.tensor([0.1, 0.5, 0.8]))
    masks = layer.posterior({}).rsample((40_000,))
    np.testing.assert_allclose((masks < 0.5).double().mean(0), [0.1, 0.5, 0.8], atol=0.01)
    np.testing.assert_allclose(
        layer(1.0, {"mask": layer.applied({"mask": masks})}).mean(0).detach(), 1, atol=0.03
    )
    masks.mean(0).sum().backward()
    np.testing.assert_allclose(layer.rate_logit.grad, [-0.09, -0.25, -0.16], atol=0.015)


@torch.no_grad()
def test_the_gaussian_regulariser_is_a_kl_divergence():
    c1, c2, gaps = 0.3, 0.05, []
    for first in (0.02, 0.3):
        layer = GaussianDense("w", 3, 2, 1.0, (first, 1.0))
        kl = kl_divergence(Normal(layer.weight, first), Normal(0.0, (c2 / (2 * c1)) ** 0.5)).sum()
        gaps.append(float(layer.regulariser(Penalty(c1, c2)) - c2 * kl))
    assert gaps[0] == pytest.approx(gaps[1], abs=1e-6)


@torch.no_grad()
def test_deviates_are_standardised_masks():
    rates = torch.linspace(0.1, 0.6, 4)
    network = GainNetwork(5, 3, 4, guide="mc_dropout", rates=(rates, rates))
    draw = {layer.site: layer.posterior({}).sample((20_000,)) for layer in network.latents()}
    deviates = network.deviates(draw, 6)
    np.testing.assert_allclose(deviates.mean(0), 0, atol=0.03)
    np.testing.assert_allclose(deviates.std(0), 1, atol=0.08)
