"""What the parts of the filter share."""

from typing import ClassVar

import pyro.distributions as dist
import torch
from torch import Tensor, nn

from pbkn.common.packing import Layout
from pbkn.filters.bkn.sensors import Sensors
from pbkn.statespace.model import StateSpace, system_of
from pbkn.stepping.method import Member
from pbkn.stepping.scales import Scales

Constants = dict[str, Tensor]


class Part(nn.Module):
    """Learned constants, a set for each fold, with a normal prior around their first values."""

    sizes: ClassVar[tuple[str, ...]] = ()  # entries of `member` whose zeros leave the part idle

    def __init__(self, ss: StateSpace, scales: Scales, sensors: Sensors, folds: int) -> None:
        super().__init__()
        self.ss, self.system, self.scales, self.sensors = ss, system_of(ss), scales, sensors
        self.d, self.n = len(scales.disturbance), len(scales.noise)
        self._first: Constants = {}
        self._width: Constants = {}
        self.build()
        self.layout = Layout({name: first.shape for name, first in self._first.items()})
        self.centre, self.width = (self.layout.pack(own, ()) for own in (self._first, self._width))
        self.constants = nn.Parameter(self.centre.repeat(folds, 1))

    def build(self) -> None:
        """Declare the constants with `learn`."""
        raise NotImplementedError

    def member(self, own: Constants) -> Member:
        """From one fold's constants to the values that the step reads."""
        raise NotImplementedError

    def learn(self, name: str, *shape: int, first: float = 0.0, width: float = 3.0) -> None:
        """Most are logarithms, for which the default width says next to nothing."""
        self._first[name] = torch.full(shape, first, dtype=torch.float64)
        self._width[name] = torch.tensor(width, dtype=torch.float64)

    def values(self, name: str) -> Tensor:
        """A view of one constant in all folds, to write first values into."""
        return self.layout.part(self.constants.detach(), name)

    def prior(self) -> dist.TorchDistribution:
        return dist.Normal(self.centre, self.width).to_event(1)
