"""What is added to f and h: a correction, damping in outages, and a delay."""

import torch
from torch import Tensor

from pbkn.legacy.format2 import start
from pbkn.legacy.format2.noise import Part
from pbkn.legacy.shared import kalman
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
        self.units = {"f": OF_PROCESS_NOISE * scales.disturbance * free, "h": scales.noise}
        inputs = len(self.reads) + len(scales.side_centre) + 1
        for name, unit in self.units.items():
            setattr(self, f"{name}_first", self.learned(UNITS, inputs))
            setattr(self, f"{name}_last", self.learned(len(unit), inputs + UNITS))

    def member(self, fold: Tensor) -> Member:
        return {f"delta_{name}": value[fold] for name, value in self.named_parameters()}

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


class Damping(Part):
    """Unseen rates decay (D), and what was seen stays within some reach of where it last was."""

    def build(self) -> None:
        scales = self.scales
        free = ~start.is_described(self.ss) & ~self.system.space.is_circular
        self.is_rate = free & (scales.resolution == 0) & scales.structure.drives.any(0)
        self.is_seen = free & (scales.resolution > 0)
        self.log_rate = self.learned(len(free))
        self.log_reach = self.learned(len(free))

    def member(self, fold: Tensor) -> Member:
        # Only labels can show a reach.
        inverse_reach = (-self.log_reach[fold]).exp() / self.scales.spread
        inverse_reach = inverse_reach * (self.scales.labelled & self.scales.structure.has_truth)
        return {"damping": self.log_rate[fold].exp(), "inverse_reach": inverse_reach}

    def apply_to(
        self, member: Member, x: Tensor, F: Tensor, elapsed: Tensor, gap: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The change to x, and D F. It sets in once a reading has been missed."""
        # The margin keeps the threshold off the whole steps, where rounding would decide.
        elapsed = elapsed * (gap > self.scales.structure.spacing.min() - 0.1)
        kept = torch.where(self.is_rate, (-member["damping"] * elapsed).exp(), 1.0)
        return (kept - 1) * self.system.space.tangent(x - self.scales.centre), kept[..., None] * F

    def held_back(
        self, member: Member, x: Tensor, P: Tensor, anchor: Tensor
    ) -> tuple[Tensor, Tensor]:
        """As if the `anchor`, the place last seen, were an observation whose error is the reach."""
        space, ratio = self.system.space, kalman.diagonal(P) * member["inverse_reach"].square()
        kept = torch.where(self.is_seen, 1 / (1 + ratio), 1.0)
        x = space.add(x, (kept - 1) * space.tangent(x - anchor))
        return x, P * kalman.outer(kept.sqrt())

    def bridged(
        self,
        x: Tensor,
        last_seen: Tensor,
        gap: Tensor,
        elapsed: Tensor,
        note: Tensor,
        straightness: Tensor | float,
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The smoother's x; its anchor, on the line from the place last seen to the next; its note.

        The note holds that next place, and the steps until then: zero if there is none. x is drawn
        to the line, because poor fixes after a gap read as a speed, which is carried far back.
        """
        space = self.system.space
        next_seen, until = note.split([x.shape[-1], 1], dim=-1)
        share = torch.where(until > 0, gap / (gap + until), 0.0)
        anchor = torch.where(gap > 0, last_seen + share * (next_seen - last_seen), x)
        pull = torch.where(
            self.is_seen & (until > 0), straightness * space.tangent(anchor - x), 0.0
        )
        until = torch.where(gap > 0, until + elapsed * (until > 0), elapsed + 1e-9)
        note = torch.cat([torch.where(gap > 0, next_seen, x), until], dim=-1)
        return space.add(x, pull), anchor, note


SHORTEST_STEP = 1e-3  # in usual steps; the motion over a shorter one is mostly rounding


class Delay(Part):
    def build(self) -> None:
        self.readings = self.learned(len(self.scales.noise))
        # A state with `deviations` wanders by chance: its last step says nothing of its past.
        self.moves = ~start.is_described(self.ss) | self.system.space.is_circular

    def member(self, fold: Tensor) -> Member:
        return {"delay": self.readings[fold] * self.scales.structure.spacing}

    def effect(
        self, member: Member, H: Tensor, F: Tensor, motion: Tensor, elapsed: Tensor
    ) -> tuple[Tensor, Tensor]:
        """−τ H ẋ, and its Jacobian. `motion` and `F` are those of this step."""
        steps = torch.where(
            elapsed > SHORTEST_STEP, member["delay"] / elapsed.clamp(min=SHORTEST_STEP), 0.0
        )
        H = H * self.moves
        slope = H @ (F - torch.eye(*F.shape[-2:], dtype=F.dtype))
        return -steps * kalman.times(H, motion), -steps[..., None] * slope
