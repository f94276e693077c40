"""δ: a small learned correction to f and to h, linear plus a few tanh units."""

import math

import torch
from torch import Tensor, nn

from pbkn.filters import kalman, start
from pbkn.filters.features import squash
from pbkn.filters.robust.model import LayeredModel
from pbkn.stepping.method import Member

UNITS = 6
FARTHEST = 4.0  # spreads from the centre of the training data; beyond it, δ levels off
OF_PROCESS_NOISE = 0.3  # the unit of δ_f: an error in f adds up, where noise averages out


class Correction(nn.Module):
    def __init__(self, model: LayeredModel) -> None:
        super().__init__()
        self.scales, self.space = scales, space = model.scales, model.system.space
        free = ~start.is_described(model.ss)
        # A map position or a heading has an arbitrary origin, so nothing may depend on its value.
        seen = free & ~scales.structure.has_arbitrary_origin
        self.reads = (torch.eye(space.dimension).double() / scales.spread)[seen]
        self.units = {
            "f": OF_PROCESS_NOISE * scales.disturbance * free,
            "h": scales.noise * model.groups.is_real,
        }
        inputs, self.weights = len(self.reads) + len(scales.side_centre) + 1, nn.ParameterDict()
        for name, unit in self.units.items():
            first = torch.randn(model.folds, UNITS, inputs).double() / math.sqrt(inputs)
            self.weights[f"{name}_first"] = first
            self.weights[f"{name}_last"] = first.new_zeros(model.folds, len(unit), inputs + UNITS)

    def last_layers(self) -> list[Tensor]:
        return [self.weights[f"{name}_last"] for name in self.units]

    def member(self, fold: Tensor | int, share: Tensor) -> Member:
        found = {f"delta_{name}": value[fold] for name, value in self.weights.items()}
        return found | {"correction_share": share}

    def forward(self, member: Member, name: str, x: Tensor, side: Tensor) -> tuple[Tensor, Tensor]:
        """δ_f over a usual step, or δ_h; and its Jacobian. `side` is the inputs and context."""
        first, last = member[f"delta_{name}_first"], member[f"delta_{name}_last"]
        scales, count = self.scales, len(self.reads)
        own = kalman.times(self.reads, self.space.tangent(x - scales.centre))
        side = ((side - scales.side_centre) / scales.side_spread).expand(*own.shape[:-1], -1)
        plain = torch.cat([own, side], dim=-1) / FARTHEST
        inputs = torch.cat([FARTHEST * squash(plain), torch.ones_like(x[..., :1])], dim=-1)
        hidden = kalman.times(first, inputs).tanh()
        value = kalman.times(last, torch.cat([inputs, hidden], dim=-1))
        through = (last[..., -UNITS:] * (1 - hidden.square())[..., None, :]) @ first[..., :count]
        slope = (last[..., :count] + through) * (1 + plain[..., None, :count].square()) ** -1.5
        unit = member["correction_share"] * self.units[name]
        return unit * value, unit[..., None] * (slope.detach() @ self.reads)
