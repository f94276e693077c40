"""KalmanNet's second architecture: three chained GRUs that stand for Q, P⁻ and S."""

import torch
from torch import Tensor, nn

from pbkn.legacy.shared.networks.layers import GRU, Dense

WIDEST_HEAD = 128


def _layer(dense: Dense, *inputs: Tensor) -> Tensor:
    return torch.relu(dense(torch.cat(inputs, dim=-1)))


class ChainedNetwork(nn.Module):
    def __init__(self, m: int, n: int, extra: int) -> None:
        """Each of the three inputs has `extra` features beside its own."""
        super().__init__()
        states, channels = m * m, n * n
        self.sizes = [states, states, channels]
        head = min(40 * (states + channels), WIDEST_HEAD)
        self.read_update, self.read_evolution = Dense(m + extra, 5 * m), Dense(m + extra, 5 * m)
        self.read_observations = Dense(2 * n + extra, 10 * n)
        self.Q, self.P = GRU(5 * m, states), GRU(states + 5 * m, states)
        self.P_to_S, self.S = Dense(states, channels), GRU(channels + 10 * n, channels)
        self.head, self.last = Dense(states + channels, head), Dense(head, m * n, gain=0.0)
        self.gain_to_P, self.posterior = Dense(channels + m * n, states), Dense(2 * states, states)

    def forward(
        self, update: Tensor, evolution: Tensor, observations: Tensor, memory: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The gain's entries, and the three new states side by side."""
        Q, P, S = memory.split(self.sizes, dim=-1)
        Q = self.Q(_layer(self.read_update, update), Q)
        P = self.P(torch.cat([Q, _layer(self.read_evolution, evolution)], dim=-1), P)
        seen = _layer(self.read_observations, observations)
        S = self.S(torch.cat([_layer(self.P_to_S, P), seen], dim=-1), S)
        gain = self.last(_layer(self.head, P, S))
        # The gain feeds back into P's state. The cap stops that loop from growing on long runs.
        P = _layer(self.posterior, P, _layer(self.gain_to_P, S, gain)).clamp(max=6.0)
        return gain, torch.cat([Q, P, S], dim=-1)
