"""A second small network, outside the loop, for labelled states that no sensor shows directly.

Such a state is told by slow patterns in the signed signals, which the gain network must not see.
The readout only shifts what is reported, so it cannot upset the filter.
"""

import torch
from torch import Tensor, nn

from pbkn.networks.layers import Dense
from pbkn.statespace.system import System
from pbkn.stepping.method import Draw
from pbkn.stepping.scales import Scales

RATES = (1.0, 0.5, 0.15, 0.04, 0.01)  # of the running means of each signal, in a row
UNITS = 32
MOST_SIGNALS = 40
FADING = 0.5  # a signal this many spreads outside training's range halves the shift


class Readout(nn.Module):
    """The buffers are set when it is fitted."""

    centre: Tensor  # of each signal
    spread: Tensor
    range: Tensor  # the least and the largest of each running mean
    unit: Tensor  # of each state's shift; zero where left-out rows showed no gain
    variance: Tensor  # after a whole shift: a factor on the filter's own, and a constant

    def __init__(self, system: System, scales: Scales, folds: int) -> None:
        super().__init__()
        structure, self.system = scales.structure, system
        # Nothing may depend on a map position or a heading, whose origin is arbitrary.
        self.states = ~structure.has_arbitrary_origin
        self.channels = ~(structure.shows & ~self.states).any(1) & ~system.channels.is_circular
        is_shown = structure.has_arbitrary_origin & structure.shows.any(0)
        self.moves = scales.labelled & structure.has_truth & ~is_shown & ~system.space.is_circular
        sizes = (
            int(self.states.sum()),
            int(self.channels.sum()),
            len(scales.noise),
            len(scales.side_centre),
        )
        count, outputs = sum(sizes), int(self.moves.sum())
        self.is_of_use = bool(outputs) and count <= MOST_SIGNALS
        self.size = len(RATES) * count
        if self.is_of_use:
            self.hidden = Dense(self.size, UNITS, folds=(folds,))
            self.last = Dense(self.size + UNITS, outputs, 0.0, (folds,))
            shapes = {"centre": [count], "spread": [count], "range": [2, self.size]}
            for name, shape in (shapes | {"unit": [outputs], "variance": [2, outputs]}).items():
                self.register_buffer(name, torch.ones(shape, dtype=torch.float64))

    def signals(self, x: Tensor, y: Tensor, z: Tensor, side: Tensor) -> Tensor:
        """y is the expected observation plus the innovation, and z that in deviations."""
        x, y = self.system.space.tangent(x), self.system.channels.tangent(y)
        own = [x[..., self.states], y[..., self.channels], z.asinh()]
        return torch.cat([*own, side.expand(*x.shape[:-1], -1)], dim=-1)

    def running(self, means: Tensor, signals: Tensor) -> Tensor:
        standard = ((signals - self.centre) / self.spread)[..., None, :]
        means = means.unflatten(-1, (len(RATES), -1))
        return (means + means.new_tensor(RATES)[:, None] * (standard - means)).flatten(-2)

    def forward(self, means: Tensor, draw: Draw | None) -> Tensor:
        """The shift, in units."""
        hidden = self.hidden(means, draw)
        return self.last(torch.cat([means, hidden * hidden.sigmoid()], dim=-1), draw)

    def familiarity(self, means: Tensor) -> Tensor:
        """1 within the range of training, and fading outside it."""
        outside = (means - means.clamp(*self.range)) / FADING
        return 1 / (1 + outside.square().sum(-1, keepdim=True))

    def applied(
        self, draw: Draw, means: Tensor, share: Tensor, x: Tensor, P: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The reported x and P, with this `share` of the shift."""
        onto = torch.eye(len(self.moves), dtype=torch.float64)[self.moves]
        shift = share * self.unit * self(means.clamp(*self.range), draw)
        factor = (1 + (share * (self.variance[0] - 1)) @ onto).sqrt()
        added = torch.diag_embed((share * self.variance[1]) @ onto)
        return self.system.space.add(x, shift @ onto), P * factor[..., None] * factor[
            ..., None, :
        ] + added
