"""The architecture of the authors' own code, from its description. It shares no code with pbkn's.

It drops the input features and the GRU's output, and its network gives all of K. Its members run
apart, and it forms variances only.
"""

from inspect import signature

import numpy as np
import torch
import xarray as xr
from torch import Tensor, nn
from torch.distributions import RelaxedBernoulli
from torch.nn.functional import normalize

import pbkn

MEMBERS, WIDTH, BATCH, ROWS = 20, 32, 24, 50
C1, C2 = 1e-6, 1e-5


class DroppedLinear(nn.Module):
    """Concrete dropout with one learned rate, and then a dense layer."""

    def __init__(self, inputs: int, outputs: int, gain: float = 1.0) -> None:
        super().__init__()
        self.linear = nn.Linear(inputs, outputs)
        nn.init.xavier_uniform_(self.linear.weight, gain)
        nn.init.zeros_(self.linear.bias)
        self.logit = nn.Parameter((0.5 + 0.3 * torch.rand(())).logit())

    def masks(self, *shape: int) -> Tensor:
        kept = RelaxedBernoulli(torch.tensor(0.1), logits=-self.logit)
        return kept.rsample((*shape, self.linear.in_features)) / (1 - self.logit.sigmoid())

    def regulariser(self) -> Tensor:
        p = self.logit.sigmoid()
        entropy = -p * p.log() - (1 - p) * (1 - p).log()
        squares = self.linear.weight.square().sum()
        return C1 * squares / (1 - p) - C2 * self.linear.in_features * entropy


class Network(nn.Module):
    def __init__(self, ss: pbkn.StateSpace) -> None:
        super().__init__()
        self.ss, self.shape = ss, (len(ss.states), len(ss.observations))
        m, n = self.shape
        self.first = DroppedLinear(2 * (m + n), WIDTH)
        self.gru = nn.GRUCell(WIDTH, WIDTH)
        self.hidden = DroppedLinear(WIDTH, WIDTH)
        self.last = nn.Linear(WIDTH, m * n)
        for weights in self.last.parameters():  # a gain of order one would diverge at once
            weights.data.mul_(0.05)

    def forward(self, start: Tensor, observed: Tensor) -> tuple[Tensor, Tensor]:
        """The members' mean and variance, each (trajectory, step, state)."""
        x, observed = (own.repeat_interleave(MEMBERS, dim=0) for own in (start, observed))
        memory, before, predicted, last_y = x.new_zeros(len(x), WIDTH), x, x, self._seen(x)
        masks = [layer.masks(observed.shape[1], len(x)) for layer in (self.first, self.hidden)]
        estimates = []
        for y, first_mask, hidden_mask in zip(observed.unbind(1), *masks, strict=True):
            prior = self._moved(x)
            innovation = y - self._seen(prior)
            features = y - last_y, innovation, x - before, x - predicted
            features = torch.cat([normalize(own.detach(), dim=-1) for own in features], dim=-1)
            memory = self.gru(self.first.linear(first_mask * features).relu(), memory)
            K = self.last(self.hidden.linear(hidden_mask * memory).relu()).unflatten(-1, self.shape)
            before, predicted, last_y = x, prior, y
            x = prior + (K @ innovation[..., None])[..., 0]
            estimates.append(x)
        members = torch.stack(estimates, dim=1).unflatten(0, (-1, MEMBERS))
        return members.mean(1), members.var(1, correction=0)

    def _seen(self, x: Tensor) -> Tensor:
        return self.ss.h(x.double()).float()

    def _moved(self, x: Tensor) -> Tensor:
        dt = torch.full_like(x[..., :1], self.ss.dt).double()
        takes_dt = "dt" in signature(self.ss.f).parameters
        return (self.ss.f(x.double(), dt=dt) if takes_dt else self.ss.f(x.double())).float()


def _tensors(data: xr.Dataset) -> list[Tensor]:
    return [torch.tensor(data[name].values).float() for name in ("initial_state", "observed")]


def _errors(ss: pbkn.StateSpace, estimate: Tensor, data: xr.Dataset) -> Tensor:
    error = estimate - torch.tensor(data.truth.values).float()
    is_angle = torch.tensor([name in ss.angles for name in ss.states])
    return torch.where(is_angle, (error + torch.pi) % (2 * torch.pi) - torch.pi, error)


def trained(ss: pbkn.StateSpace, data: xr.Dataset, loss: str, steps: int, seed: int) -> Network:
    """`loss` is "empirical", with β rising from 0.01 to 0.9, or "nll"."""
    torch.manual_seed(seed)
    network, rng = Network(ss), np.random.default_rng(seed)
    adam = torch.optim.Adam(network.parameters())
    cycle = torch.optim.lr_scheduler.OneCycleLR(adam, 0.01, steps + 10, pct_start=0.1)
    for beta in np.linspace(0.01, 0.9, steps):
        batch = data.isel(trajectory=rng.choice(data.sizes["trajectory"], BATCH), step=slice(ROWS))
        estimate, variance = network(*_tensors(batch))
        squares = _errors(ss, estimate, batch).square()
        if loss == "empirical":
            value = (1 - beta) * squares + beta * (squares - variance).abs()
        else:
            value = (squares / (variance + 1e-9) + (variance + 1e-9).log()) / 2
        adam.zero_grad()
        (value.mean() + network.first.regulariser() + network.hidden.regulariser()).backward()
        if nn.utils.clip_grad_norm_(network.parameters(), 1.0).isfinite():
            adam.step()
        cycle.step()
    return network


@torch.no_grad()
def scores(network: Network, data: xr.Dataset) -> dict[str, float]:
    estimate, variance = network(*_tensors(data))
    squares = _errors(network.ss, estimate, data).square()
    return {
        "mse_db": float(10 * squares.mean().log10()),
        "anees": float((squares / variance).mean()),
        "variance_ratio": float(variance.mean() / squares.mean()),
    }
