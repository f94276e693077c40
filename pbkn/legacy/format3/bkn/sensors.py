"""Which channels make up each sensor. A value for each sensor lies on the last axis."""

import torch
from torch import Tensor

from pbkn.legacy.shared import start
from pbkn.statespace.model import StateSpace, system_of
from pbkn.stepping.scales import Scales


class Sensors:
    def __init__(self, ss: StateSpace, scales: Scales) -> None:
        system, structure = system_of(ss), scales.structure
        channels, owner = system.channels, structure.owner
        self.count = int(owner.max()) + 1
        of_y, of_u = torch.eye(self.count).double()[owner].split([channels.size, len(ss.inputs)])
        self.of_channel, self.of_input = of_y[channels.kept], of_u  # one-hot rows
        self.channels = [own.nonzero()[:, 0].tolist() for own in self.of_channel.T]
        self.has_inputs = self.of_input.any(0)
        self.is_real = torch.tensor([name not in system.virtual for name in channels.tangent_names])
        self.is_gauged = torch.tensor(  # whether its innovations show the noise
            [name not in (*system.virtual, *system.discounted) for name in channels.tangent_names]
        )
        self.observes = self.of_channel[self.is_real].any(0)
        self.has_data = self.observes | self.has_inputs
        # A discounted sensor is too coarse to say how far the filter is off.
        self.opens = self.of_channel[self.is_gauged | ~self.is_real].any(0).double()
        # An IMU that is integrated into a rotation costs much to doubt, so a fault must be sure.
        integrates = self.has_inputs & bool(system.space.rotations)
        self.is_relied_on = integrates | ~self.is_gauged.any() | ~self.has_data
        self.shows = (self.of_channel.T @ structure.shows.double() > 0).double()  # (sensor, state)
        # Those that show where the motion has led, as fixes do and wheels do not; or else all.
        is_error = start.is_described(ss) & ~system.space.is_circular
        locates = (self.shows * (~structure.drives.any(0) & ~is_error)).any(1) & self.observes
        self.locates = locates if locates.any() else self.observes
        apart = torch.where(self.of_channel > 0, structure.spacing[:, None], torch.inf)
        self.spacing = apart.amin(0).nan_to_num(posinf=1.0)  # usual steps between its readings
        # A sensor can be checked if another one bears on the same states, or on linked ones.
        linked = (structure.drives | structure.drives.T).double() + torch.eye(len(structure.drives))
        bears = self.shows + of_u.T @ structure.moves.double()
        shared = bears @ torch.linalg.matrix_power(linked, len(linked)) @ bears.T > 0
        is_other = ~torch.eye(self.count, dtype=torch.bool) & (self.observes | self.has_inputs)
        self.is_checked = (shared & is_other).any(1)

    def total(self, by_channel: Tensor) -> Tensor:
        return by_channel @ self.of_channel

    def mean(self, by_channel: Tensor, present: Tensor) -> Tensor:
        """Over the channels that a row has; zero without any."""
        return self.total(by_channel * present) / self.total(present).clamp(min=1)

    def mean_of_inputs(self, by_input: Tensor) -> Tensor:
        return by_input @ (self.of_input / self.of_input.sum(0).clamp(min=1))

    def to_channels(self, by_sensor: Tensor) -> Tensor:
        return by_sensor @ self.of_channel.T

    def to_inputs(self, by_sensor: Tensor) -> Tensor:
        return by_sensor @ self.of_input.T
