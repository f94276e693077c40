"""Few things keep their course for long, which matters when nothing shows where they are."""

import torch
from torch import Tensor

from pbkn.filters import start
from pbkn.filters.bkn.part import Constants, Part
from pbkn.stepping.method import Member

UNSET = 1e30  # an anchor's variance before the first row
LEAST_REACH = 0.25  # of a position's spread in training; a few short outages could teach less


class Reversion(Part):
    """An Ornstein-Uhlenbeck pull towards an anchor, which sets in as a state grows uncertain.

    A state that sensors show is anchored where it was last sure, and a rate at its usual value.
    """

    def build(self) -> None:
        free = ~start.is_described(self.ss) & ~self.system.space.is_circular
        self.is_shown = self.scales.structure.shows.any(0)
        self.reverts = free & (self.is_shown | self.scales.structure.drives.any(0))
        # At first the reach is three times the data's spread, and is felt over fifty steps.
        self.learn("log_reach", self.d, first=1.0)
        self.learn("log_rate", self.d, first=-4.0)

    def member(self, own: Constants) -> Member:
        reach = (own["log_reach"].exp() + LEAST_REACH * self.is_shown) * self.scales.spread
        return {"reach_squared": reach.square(), "reversion": own["log_rate"].exp()}

    def forward(
        self, member: Member, x: Tensor, anchor: Tensor, variances: Tensor, elapsed: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The change to x, and the diagonal D that scales F."""
        place, doubt = anchor.split([x.shape[-1], self.d], dim=-1)
        away = self.system.space.tangent(x - place)
        # Motion that is known well, as from wheels, may go beyond the reach.
        known = torch.where(self.is_shown, away.detach().square(), 0.0)
        # Only what has grown since counts. Or the pull would make x surer than its anchor.
        ratio = (variances.detach() - doubt).clamp(min=0) / (member["reach_squared"] + known)
        kept = (1 + member["reversion"] * elapsed * ratio.square()).sqrt().rsqrt()
        kept = torch.where(self.reverts, kept, 1.0)
        return (kept - 1) * away, kept

    def first(self, x: Tensor) -> Tensor:
        """An anchor holds a state, and then its variances."""
        return torch.cat([x, torch.full_like(x[..., : self.d], UNSET)], dim=-1)

    def anchored(self, anchor: Tensor, x: Tensor, variances: Tensor, trust: Tensor) -> Tensor:
        """The anchor after a row whose channels were believed as far as `trust`."""
        (place, doubt), space = anchor.split([x.shape[-1], self.d], dim=-1), self.system.space
        sure = (trust @ self.scales.structure.shows.double()).clamp(max=1)
        place = place + space.spread_out(sure) * (x - place)
        place = torch.where(space.spread_out(self.is_shown), place, self.scales.centre)
        doubt = doubt.minimum(variances).lerp(variances, sure) * self.is_shown
        return torch.cat([place, doubt], dim=-1).detach()
