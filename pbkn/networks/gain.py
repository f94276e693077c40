"""The gain network: KalmanNet's first architecture, deterministic or Bayesian."""

import pyro
import torch
from pyro.nn import PyroModule
from torch import Tensor

from pbkn.networks.layers import GRU, Dense, Draw, Dropout, Folds, GaussianDense, Penalty

GUIDES = ("mc_dropout", "gaussian")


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
    ) -> None:
        super().__init__()

        def dense(site: str, inputs: int, outputs: int, gain: float = 1.0) -> Dense:
            if guide == "gaussian":
                return GaussianDense(site, inputs, outputs, gain, spread, folds)
            return Dense(inputs, outputs, gain, folds)

        self.width = width
        self.first = dense("weights_first", inputs, width)
        self.gru = GRU(width, width, folds)
        self.hidden = dense("weights_hidden", width, width)
        self.last = dense("weights_last", width, outputs, output_gain)
        self.dropout = torch.nn.ModuleList()
        if guide == "mc_dropout":
            assert rates is not None
            self.dropout.append(Dropout("mask_first", width, rates[0]))
            self.dropout.append(Dropout("mask_hidden", width, rates[1]))

    def step(self, draw: Draw, features: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        """The outputs, and the GRU's new state."""
        x = torch.relu(self.first(features, draw))
        state = self.gru(self.dropout[0](x, draw) if self.dropout else x, state, draw)
        x = torch.relu(self.hidden(state, draw))
        return self.last(self.dropout[1](x, draw) if self.dropout else x, draw), state

    def applied(self, draw: Draw) -> Draw:
        """What `step` takes, from the sites' values."""
        return {layer.site: layer.applied(draw) for layer in self.latents()}

    def deviates(self, draw: Draw, count: int) -> Tensor:
        """Numbers (..., count) with mean 0 and variance 1 that a draw of the sites fixes."""
        return self.latents()[1].deviates(draw)[..., torch.arange(count) % self.width]

    def latents(self) -> list[Dropout | GaussianDense]:
        return [layer for layer in self.modules() if isinstance(layer, Dropout | GaussianDense)]

    def forward(self, shape: tuple[int, ...] = ()) -> Draw:
        """Sample every site, `shape` times over. `regulariser` stands in for their densities."""
        return {
            layer.site: pyro.sample(
                layer.site, layer.prior().expand(shape).to_event(len(shape)).mask(False)
            )
            for layer in self.latents()
        }

    def squares_outside_latents(self) -> Tensor:
        """The sum of the squared weights that `regulariser` leaves free."""
        gru = self.gru
        free = [gru.from_state.weight, gru.gates.weight[..., self.width : -1]]
        if self.dropout:
            free += [self.first.weight, self.hidden.weight]
        else:
            free += [gru.input_weights()]
        return torch.stack([weights.square().sum() for weights in free]).sum()

    def regulariser(self, penalty: Penalty) -> Tensor:
        """The KL term of the BKN loss."""
        after_dropout = (self.gru.input_weights(), self.last.weight[..., :-1])
        terms = [
            layer.regulariser(after_dropout[i], penalty)
            if isinstance(layer, Dropout)
            else layer.regulariser(penalty)
            for i, layer in enumerate(self.latents())
        ]
        return sum(terms, torch.zeros((), dtype=torch.float64))
