"""Which channels make up each sensor, and what each shows. Sensors lie on the last axis."""

import torch
from torch import Tensor

from pbkn.filters import start
from pbkn.statespace.model import StateSpace, system_of
from pbkn.stepping.scales import Scales


class Sensors:
    """A sensor has observations, or inputs, or both."""

    def __init__(self, ss: StateSpace, scales: Scales) -> None:
        system, structure = system_of(ss), scales.structure
        channels, owner = system.channels, structure.owner
        self.count = int(owner.max()) + 1
        of_y, of_u = torch.eye(self.count).double()[owner].split([channels.size, len(ss.inputs)])
        self.of_channel, self.of_input = of_y[channels.kept], of_u  # one-hot rows
        self.channels = [own.nonzero()[:, 0].tolist() for own in self.of_channel.T]
        self.has_channels = self.of_channel.any(0)
        self.is_real = flags(channels.tangent_names, but=system.virtual)
        # The channels whose innovations show their noise.
        self.is_gauged = flags(channels.tangent_names, but=(*system.virtual, *system.discounted))
        self.observes = self.of_channel[self.is_real].any(0)
        self.shows = (self.of_channel.T @ structure.shows.double() > 0).double()  # (sensor, state)
        # Those that show where the motion has led, as fixes do and wheels do not; or else all.
        is_error = start.is_described(ss) & ~system.space.is_circular
        locates = (self.shows * (~structure.drives.any(0) & ~is_error)).any(1) & self.observes
        self.locates = locates if locates.any() else self.observes
        apart = torch.where(self.of_channel > 0, structure.spacing[:, None], torch.inf)
        self.spacing = apart.amin(0).nan_to_num(posinf=1.0) * scales.dt  # seconds between readings

    def total(self, by_channel: Tensor) -> Tensor:
        return by_channel @ self.of_channel

    def to_channels(self, by_sensor: Tensor) -> Tensor:
        return by_sensor @ self.of_channel.T

    def to_inputs(self, by_sensor: Tensor) -> Tensor:
        return by_sensor @ self.of_input.T


def flags(names: tuple[str, ...], but: tuple[str, ...]) -> Tensor:
    return torch.tensor([name not in but for name in names], dtype=torch.bool)
