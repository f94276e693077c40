"""What the layers of the filter share."""

from collections.abc import Sequence
from typing import ClassVar

from torch import Tensor

from pbkn.filters.robust.constants import Constants
from pbkn.filters.robust.sensors import Sensors
from pbkn.statespace.grouping import sensor_names
from pbkn.statespace.model import StateSpace, system_of
from pbkn.stepping.method import Member
from pbkn.stepping.scales import Scales

Values = dict[str, Tensor]


class Layer:
    """It declares its constants, and turns their values into what the step reads."""

    name: ClassVar[str]

    def __init__(
        self, ss: StateSpace, scales: Scales, sensors: Sensors, constants: Constants
    ) -> None:
        self.ss, self.system, self.scales, self.sensors = ss, system_of(ss), scales, sensors
        self.states = self.system.space.tangent_names
        self.channels = self.system.channels.tangent_names
        self.sensor_names = sensor_names(ss, scales.structure.owner.tolist())
        self._constants = constants
        self.declare()

    def declare(self) -> None:
        """Call `learn` for each kind of constant."""
        raise NotImplementedError

    def member(self, own: Values, share: Tensor) -> Member:
        """With a `share` of 0, the layer must change nothing, and with 1 it is as it was fitted."""
        raise NotImplementedError

    def learn(
        self,
        kind: str,
        entries: Sequence[str],
        first: Tensor | float,
        width: Tensor | float,
        where: Tensor | bool = True,
        is_signed: bool = False,
    ) -> None:
        """`first` and `width` are the prior's mean and deviation. Sizes are logarithms."""
        self._constants.declare(f"{self.name}.{kind}", entries, first, width, where, is_signed)
