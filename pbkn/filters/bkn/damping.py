"""Few things keep their course for long, which matters when observations stop."""

import torch
from torch import Tensor

from pbkn.filters import kalman, start
from pbkn.filters.base import Member
from pbkn.filters.bkn.part import Part


class Damping(Part):
    """Unseen rates decay (D), and what was seen stays within some reach of where it last was."""

    sizes = ("damping", "inverse_reach")

    def build(self) -> None:
        scales = self.scales
        free = ~start.is_described(self.ss) & ~self.system.space.is_circular
        self.is_rate = free & (scales.resolution == 0) & scales.structure.drives.any(0)
        self.is_seen = free & (scales.resolution > 0)
        # At first a rate lasts 50 steps, and the reach is three times the data's spread.
        self.log_rate = self.learned("log_rate", len(free), first=-4.0)
        self.log_reach = self.learned("log_reach", len(free), first=1.0)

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
