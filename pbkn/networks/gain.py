"""The gain network: KalmanNet's first architecture, deterministic or Bayesian."""

from collections.abc import Callable

import pyro
import torch
from pyro.nn import PyroModule
from torch import Tensor

from pbkn.networks.layers import GRU, Dense, Dropout, Folds, GaussianDense, Penalty
from pbkn.stepping.method import Draw

GUIDES = ("mc_dropout", "gaussian")
UNIT_NORMAL = Penalty(0.5, 1.0)


class GainNetwork(PyroModule):
    """Dense, dropout, GRU, dense, dropout, dense.

    Calling it samples its latent sites from their priors, and `step` applies one such draw.
    Parameters are read only outside of calls, so they never enter Pyro's global store.
    """

    def __init__(
        self,
        inputs: int,
        outputs: int,
        width: int,
        *,
        guide: str | None = None,
        rates: tuple[Tensor, Tensor] | None = None,
        spread: tuple[float, float] = (0.01, 0.1),
        output_gain: float = 0.0,
        folds: Folds = (),
        penalty: Penalty = UNIT_NORMAL,
        skips: bool = False,
        activation: Callable[[Tensor], Tensor] = torch.relu,
    ) -> None:
        """With `skips`, the first layer also goes round the GRU, which can then be slow."""
        super().__init__()

        def dense(site: str, inputs: int, outputs: int, gain: float = 1.0) -> Dense:
            if guide == "gaussian":
                return GaussianDense(site, inputs, outputs, gain, spread, folds, penalty.precision)
            return Dense(inputs, outputs, gain, folds)

        self.width, self.penalty, self.skips = width, penalty, skips
        self.activation = activation
        self.first = dense("weights_first", inputs, width)
        self.gru = GRU(width, width, folds)
        self.hidden = dense("weights_hidden", width, width)
        self.last = dense("weights_last", width, outputs, output_gain)
        self.dropout = torch.nn.ModuleList()
        if guide == "mc_dropout":
            assert rates is not None
            first = Dropout("mask_first", width, rates[0], self.gru, penalty.precision)
            second = Dropout("mask_hidden", width, rates[1], self.last, penalty.precision)
            self.dropout.extend([first, second])

    def step(self, draw: Draw, features: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        """The outputs, and the GRU's new state."""
        x = self.activation(self.first(features, draw))
        x = self.dropout[0](x, draw) if self.dropout else x
        state = self.gru(x, state, draw)
        x = self.activation(self.hidden(state + x if self.skips else state, draw))
        return self.last(self.dropout[1](x, draw) if self.dropout else x, draw), state

    def applied(self, draw: Draw) -> Draw:
        """What `step` takes, from the sites' values."""
        return {layer.site: layer.applied(draw) for layer in self.latents()}

    def latents(self) -> list[Dropout | GaussianDense]:
        return [layer for layer in self.modules() if isinstance(layer, Dropout | GaussianDense)]

    def forward(self) -> Draw:
        return {layer.site: pyro.sample(layer.site, layer.prior()) for layer in self.latents()}

    def other_weights(self) -> Tensor:
        """Those that belong to no latent site, in one vector."""
        gru = self.gru
        free = [gru.from_state.weight, gru.gates.weight[..., self.width : -1]]
        free += [self.first.weight, self.hidden.weight] if self.dropout else [gru.input_weights()]
        return torch.cat([weights.flatten() for weights in free])
