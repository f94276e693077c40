"""Dense and recurrent layers, and the two ways of making them random.

A random layer does not sample when it is applied. It describes one latent site, and reads that
site's value from a `Draw`, so one draw can serve a whole sequence.

A cross-fitted layer has a first axis of folds on its parameters, and the draw picks one.
"""

import math
from typing import NamedTuple

import pyro.distributions as dist
import torch
from scipy.linalg import hadamard
from torch import Tensor, nn

from pbkn.networks.concrete import Concrete
from pbkn.stepping.method import Draw

Folds = tuple[int, ...]  # their number; empty for a layer that is not cross-fitted


class Penalty(NamedTuple):
    """The weights of the regulariser's two terms: squared weights, and entropy."""

    c1: float
    c2: float

    @property
    def precision(self) -> float:
        """Of the weights' normal prior, if the regulariser is c₂ times a KL divergence."""
        return 2 * self.c1 / self.c2


def parameter(*shape: int, fill: float = 0.0) -> nn.Parameter:
    return nn.Parameter(torch.full(shape, fill, dtype=torch.float64))


def of_fold(values: Tensor, draw: Draw | None) -> Tensor:
    return values[draw["fold"]] if draw and "fold" in draw else values


def _with_one(x: Tensor) -> Tensor:
    return torch.cat([x, x.new_ones(*x.shape[:-1], 1)], dim=-1)


def _applied(weight: Tensor, x: Tensor) -> Tensor:
    if weight.ndim == 2:
        return _with_one(x) @ weight.T
    return torch.einsum("...oi,...i->...o", weight, _with_one(x))


class Dense(nn.Module):
    """Xavier weights times `gain`. The bias is the last column: one matrix, one product."""

    def __init__(self, inputs: int, outputs: int, gain: float = 1.0, folds: Folds = ()) -> None:
        super().__init__()
        self.weight = parameter(*folds, outputs, inputs + 1)
        for weight in self.weight.data.view(-1, outputs, inputs + 1):
            nn.init.xavier_uniform_(weight[:, :-1], gain)

    def forward(self, x: Tensor, draw: Draw | None = None) -> Tensor:
        return _applied(of_fold(self.weight, draw), x)

    def input_weights(self) -> Tensor:
        return self.weight[..., :-1]


class GRU(nn.Module):
    """The cell of `torch.nn.GRUCell`, from dense layers that the compiler can see."""

    def __init__(self, inputs: int, size: int, folds: Folds = ()) -> None:
        super().__init__()
        self.size = size
        self.gates = Dense(inputs + size, 2 * size, folds=folds)
        self.from_input = Dense(inputs, size, folds=folds)
        self.from_state = Dense(size, size, folds=folds)

    def forward(self, x: Tensor, state: Tensor, draw: Draw | None = None) -> Tensor:
        gates = torch.sigmoid(self.gates(torch.cat([x, state], dim=-1), draw))
        reset, keep = gates.chunk(2, dim=-1)
        new = torch.tanh(self.from_input(x, draw) + reset * self.from_state(state, draw))
        return new + keep * (state - new)

    def input_weights(self) -> Tensor:
        return torch.cat(
            [self.gates.weight[..., : -self.size - 1], self.from_input.weight[..., :-1]], dim=-2
        )


class Dropout(nn.Module):
    """Concrete dropout with learned rates p: one for each unit, or one for all."""

    def __init__(
        self, site: str, units: int, rates: Tensor, feeds: Dense | GRU, precision: float
    ) -> None:
        """It `feeds` a layer whose weights have a normal prior of that `precision`."""
        super().__init__()
        self.site, self.units, self.precision = site, units, precision
        self._weights = feeds.input_weights
        self.rate_logit = nn.Parameter(rates.double().logit())

    def forward(self, x: Tensor, draw: Draw) -> Tensor:
        return x * draw[self.site]

    def applied(self, draw: Draw) -> Tensor:
        """The mask over 1 − p, which `forward` takes in the mask's place."""
        return draw[self.site] * (1 + of_fold(self.rate_logit, draw).exp())

    def renewed(self, applied: Tensor, clock: Tensor) -> Tensor:
        """Units with one rate are exchangeable, so a mask that is turned is another draw."""
        turns = (torch.arange(self.units)[:, None] + torch.arange(clock.shape[-1])) % self.units
        return (applied[..., turns] * clock[..., None, :]).sum(-1)

    def prior(self) -> dist.TorchDistribution:
        logits = torch.zeros(self.units, dtype=torch.float64)
        return Concrete(logits, precision=self.precision).to_event(1)

    def posterior(self, draw: Draw) -> dist.TorchDistribution:
        logit, squares = of_fold(self.rate_logit, draw), self._weights().square().sum(-2)
        logits = -logit.expand(*logit.shape[:-1], self.units)
        return Concrete(logits, squares=of_fold(squares, draw)).to_event(1)


class GaussianDense(Dense):
    """A dense layer whose weights are a latent site with a mean-field normal guide."""

    def __init__(
        self,
        site: str,
        inputs: int,
        outputs: int,
        gain: float,
        spread: tuple[float, float],
        folds: Folds,
        precision: float,
    ) -> None:
        """`spread` is the standard deviation at the start, and the largest that can be learned.

        Without a ceiling, weights that the data never exercise (for gaps, say) would take the
        prior's spread, and swamp the network when they are first used.
        """
        super().__init__(inputs, outputs, gain, folds)
        first, self.ceiling = spread
        self.site, self.precision = site, precision
        share = min(first / self.ceiling, 0.9)
        self.spread_logit = parameter(*self.weight.shape, fill=math.log(share / (1 - share)))

    def forward(self, x: Tensor, draw: Draw | None = None) -> Tensor:
        assert draw is not None
        return _applied(draw[self.site], x)

    def applied(self, draw: Draw) -> Tensor:
        return draw[self.site]

    def renewed(self, applied: Tensor, clock: Tensor) -> Tensor:
        """As in Flipout, other signs on the deviations make another draw."""
        patterns = torch.from_numpy(hadamard(clock.shape[-1], float))
        signs = clock @ patterns[:, torch.arange(applied.shape[-1]) % len(patterns)]
        return self.weight.detach() + (applied - self.weight.detach()) * signs[..., None, :]

    def prior(self) -> dist.TorchDistribution:
        zeros = self.weight.new_zeros(self.weight.shape[-2:])
        return dist.Normal(zeros, max(self.precision, 1e-30) ** -0.5).to_event(2)

    def posterior(self, draw: Draw) -> dist.Independent:
        spread = self.ceiling * self.spread_logit.sigmoid()
        return dist.Normal(of_fold(self.weight, draw), of_fold(spread, draw)).to_event(2)
