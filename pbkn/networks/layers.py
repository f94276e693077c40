"""Dense and recurrent layers, and the two ways of making them random.

A random layer does not sample when it is applied. It describes one latent site, and reads that
site's value from a `Draw`, so one draw can serve a whole sequence.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import pyro.distributions as dist
import torch
from torch import Tensor, nn

Draw = dict[str, Tensor]  # by site; leading axes broadcast against the batch
TEMPERATURE = 0.1


class Penalty(NamedTuple):
    """The weights of the regulariser's two terms: squared weights, and entropy."""

    c1: float
    c2: float


def parameter(*shape: int, fill: float = 0.0) -> nn.Parameter:
    return nn.Parameter(torch.full(shape, fill, dtype=torch.float64))


def _with_one(x: Tensor) -> Tensor:
    return torch.cat([x, x.new_ones(*x.shape[:-1], 1)], dim=-1)


class Dense(nn.Module):
    """Xavier weights times `gain`. The bias is the last column: one matrix, one product."""

    def __init__(self, inputs: int, outputs: int, gain: float = 1.0) -> None:
        super().__init__()
        self.weight = parameter(outputs, inputs + 1)
        nn.init.xavier_uniform_(self.weight[:, :-1], gain)

    def forward(self, x: Tensor, draw: Draw | None = None) -> Tensor:
        return _with_one(x) @ self.weight.T


class GRU(nn.Module):
    """The cell of `torch.nn.GRUCell`, from dense layers that the compiler can see."""

    def __init__(self, inputs: int, size: int) -> None:
        super().__init__()
        self.size = size
        self.gates = Dense(inputs + size, 2 * size)
        self.from_input, self.from_state = Dense(inputs, size), Dense(size, size)

    def forward(self, x: Tensor, state: Tensor) -> Tensor:
        reset, keep = torch.sigmoid(self.gates(torch.cat([x, state], dim=-1))).chunk(2, dim=-1)
        new = torch.tanh(self.from_input(x) + reset * self.from_state(state))
        return new + keep * (state - new)

    def input_weights(self) -> Tensor:
        return torch.cat([self.gates.weight[:, : -self.size - 1], self.from_input.weight[:, :-1]])


class Concrete(dist.TorchDistribution):
    """Relaxed keep-masks. Sampled in logits, so nothing is clamped; the KL term is analytic."""

    arg_constraints = {}  # noqa: RUF012
    support = dist.constraints.unit_interval
    has_rsample = True

    def __init__(self, logits: Tensor) -> None:
        self.logits = logits
        super().__init__(logits.shape, validate_args=False)

    def expand(self, batch_shape: Sequence[int], _instance: None = None) -> "Concrete":
        return Concrete(self.logits.expand(batch_shape))

    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        noise = torch.rand(
            self._extended_shape(tuple(sample_shape)), dtype=self.logits.dtype
        ).logit()
        return torch.sigmoid((self.logits + noise) / TEMPERATURE)


class Dropout(nn.Module):
    """Concrete dropout with learned rates p: one for each unit, or one for all."""

    def __init__(self, site: str, units: int, rates: Tensor) -> None:
        super().__init__()
        self.site, self.units = site, units
        self.rate_logit = nn.Parameter(rates.double().logit())

    def forward(self, x: Tensor, draw: Draw) -> Tensor:
        return x * draw[self.site] * (1 + self.rate_logit.exp())  # over 1 − p

    def prior(self) -> dist.TorchDistribution:
        return dist.Bernoulli(logits=torch.zeros(self.units, dtype=torch.float64)).to_event(1)

    def posterior(self) -> dist.TorchDistribution:
        return Concrete(-self.rate_logit.expand(self.units)).to_event(1)

    def regulariser(self, weights: Tensor, penalty: Penalty) -> Tensor:
        """c₁‖θ‖²/(1−p) − c₂·n·H(p), unit by unit; `weights` has a column for each unit."""
        logit = self.rate_logit
        entropy = nn.functional.softplus(logit) - torch.sigmoid(logit) * logit
        squares = weights.square().sum(0) * (1 + logit.exp())
        return (penalty.c1 * squares - penalty.c2 * entropy).sum()


class GaussianDense(Dense):
    """A dense layer whose weights are a latent site with a mean-field normal guide."""

    def __init__(
        self, site: str, inputs: int, outputs: int, gain: float, spread: tuple[float, float]
    ) -> None:
        """`spread` is the standard deviation at the start, and the largest that can be learned.

        Without a ceiling, weights that the data never exercise (for gaps, say) would take the
        prior's spread, and swamp the network when they are first used.
        """
        super().__init__(inputs, outputs, gain)
        first, self.ceiling = spread
        self.site = site
        self.spread_logit = parameter(outputs, inputs + 1)
        self.set_spread(first)

    @torch.no_grad()
    def set_spread(self, spread: float) -> None:
        share = min(spread / self.ceiling, 0.9)
        self.spread_logit.fill_(math.log(share / (1 - share)))

    def forward(self, x: Tensor, draw: Draw | None = None) -> Tensor:
        assert draw is not None
        return torch.einsum("...oi,...i->...o", draw[self.site], _with_one(x))

    def prior(self) -> dist.TorchDistribution:
        return dist.Normal(torch.zeros_like(self.weight), 1.0).to_event(2)

    def posterior(self) -> dist.TorchDistribution:
        return dist.Normal(self.weight, self.ceiling * self.spread_logit.sigmoid()).to_event(2)

    def regulariser(self, penalty: Penalty) -> Tensor:
        """c₂ times the KL divergence from N(0, c₂ / 2c₁), less a constant."""
        spread = self.ceiling * self.spread_logit.sigmoid()
        squares = self.weight.square() + spread.square()
        return (penalty.c1 * squares - penalty.c2 * (spread / self.ceiling).log()).sum()
