"""δ: a small learned correction to f and to h, linear plus a few tanh units."""

import math

import torch
from torch import Tensor

from pbkn.legacy.format3.bkn.part import Constants, Part
from pbkn.legacy.shared import kalman, start
from pbkn.legacy.shared.features import squash
from pbkn.stepping.method import Member

UNITS = 8
FARTHEST = 4.0  # spreads from the centre of the training data; beyond it, δ levels off
OF_PROCESS_NOISE = 0.3  # the unit of δ_f: an error in f adds up, where noise averages out


class Correction(Part):
    def build(self) -> None:
        scales, free = self.scales, ~start.is_described(self.ss)
        # A map position or a heading has an arbitrary origin, so nothing may depend on its value.
        seen = free & ~scales.structure.has_arbitrary_origin
        self.reads = (torch.eye(len(free), dtype=torch.float64) / scales.spread)[seen]
        self.units = {
            "f": OF_PROCESS_NOISE * scales.disturbance * free,
            "h": scales.noise * self.sensors.is_real,
        }
        inputs = len(self.reads) + len(scales.side_centre) + 1
        for name, unit in self.units.items():
            self.learn(f"{name}_first", UNITS, inputs)
            self.learn(f"{name}_last", len(unit), inputs + UNITS, width=1.3)

    def randomise(self) -> None:
        """Each fold's hidden units start at values of their own."""
        for name in self.units:
            first = self.values(f"{name}_first")
            first.normal_(std=1 / math.sqrt(first.shape[-1]))

    def member(self, own: Constants) -> Member:
        return {f"delta_{name}": value for name, value in own.items()}

    def forward(self, member: Member, name: str, x: Tensor, side: Tensor) -> tuple[Tensor, Tensor]:
        """δ_f or δ_h, and its Jacobian. `side` holds the inputs and the context."""
        first, last = member[f"delta_{name}_first"], member[f"delta_{name}_last"]
        scales, count = self.scales, len(self.reads)
        own = kalman.times(self.reads, self.system.space.tangent(x - scales.centre))
        plain = torch.cat([own, (side - scales.side_centre) / scales.side_spread], -1) / FARTHEST
        inputs = torch.cat([FARTHEST * squash(plain), torch.ones_like(x[..., :1])], dim=-1)
        hidden = kalman.times(first, inputs).tanh()
        value = kalman.times(last, torch.cat([inputs, hidden], dim=-1))
        through = (last[..., -UNITS:] * (1 - hidden.square())[..., None, :]) @ first[..., :count]
        slope = (last[..., :count] + through) * (1 + plain[..., None, :count].square()) ** -1.5
        return self.units[name] * value, self.units[name][:, None] * (slope.detach() @ self.reads)
