"""The one way back for a filter that is lost: it starts afresh on the states that it has lost.

That happens at the first reading that shows a state, at the first after a pause, and where all
readings that show it have been far off for a while. P then grows by the square of the move that
would explain the reading, and the reading gets its full weight. The hidden states of a lost filter
have taken up some of the far readings, so they are forgotten.
"""

import math
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from pbkn.filters import kalman, start
from pbkn.filters.robust.layer import Layer, Values
from pbkn.stepping.method import Member
from pbkn.stepping.scales import UNKNOWN

# In standard deviations. `fit` lowers it as far as the data allows: for the readings whose weight
# falls steeply, and for those that count towards a restart.
FARTHEST = 1000.0
# What drives a lost state gets so many times its variance, and this share of the start's. An angle
# gets enough to be searched anew, or the other states would take up its error.
GROWTH, SHARE, OF_ANGLE = 4.0, 0.02, 0.25
READINGS, SECONDS = 3, 2.0  # a state is lost after so many far readings, and so long


class Restart(Layer):
    name = "restart"

    def declare(self) -> None:
        structure, sensors = self.scales.structure, self.sensors
        self.learn("far", ["shrunk", "lost"], math.log(FARTHEST), 1.0)
        self.shows = sensors.shows * sensors.observes[:, None]
        is_plain = ~start.is_described(self.ss) & ~self.system.space.is_circular
        self.is_moved = self.shows.any(0) & is_plain
        self.is_position = self.is_moved & structure.has_arbitrary_origin
        linked = structure.drives.double() + torch.eye(len(self.states))
        self.upstream = (torch.linalg.matrix_power(linked, len(linked)) > 0).double()
        self.pace = (sensors.spacing / SECONDS).clamp(max=1 / READINGS) * (1 + 1e-9)

    def member(self, own: Values, share: Tensor) -> Member:
        far, lost = (2 * own["far"]).exp().split(1, dim=-1)
        return {"far_squared": far, "lost_squared": lost}

    def due(self, lost: Tensor, is_read: Tensor) -> Tensor:
        """The lost states that these sensors' readings start afresh."""
        return (is_read @ self.shows > 0) & (lost >= 1)

    def inflation(
        self, member: Member, state: Any, P: Tensor, is_read: Tensor, H: Tensor, e: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The variances to add to P; which sensors restart; and which show a state first."""
        is_lost, d = self.due(state.lost, is_read), len(self.states)
        is_first = (is_read @ self.shows > 0) & (state.unseen > 0)
        # Whatever drives a state may be the reason why it was lost. After a pause, all is open.
        first = member["unknown_variance"]
        share = torch.where(self.system.space.is_circular, OF_ANGLE, SHARE)
        grown = (GROWTH * kalman.diagonal(P)[..., :d].detach() + share * first).minimum(first)
        grown = torch.where((is_lost & is_first).any(-1, keepdim=True), first, grown)
        added = (is_lost.double() @ self.upstream > 0) * grown
        added = added + (is_lost | is_first) * self._moves(H, e).square().sum(-2)
        restarts, firsts = (
            is_read * (own.double() @ self.shows.T > 0) for own in (is_lost | is_first, is_first)
        )
        return pad(added, (0, state.hidden.shape[-1])), restarts, firsts

    def _moves(self, H: Tensor, e: Tensor) -> Tensor:
        """For each channel, the least change of the states that would explain its innovation."""
        H = H[..., : len(self.states)].detach()
        weighted = H * (self.is_moved * self.scales.spread.square())
        reach = (weighted * H).sum(-1) + 1e-12 * self.scales.noise.square()
        return weighted * (e.detach() / reach)[..., None]

    def move(self, H: Tensor, e: Tensor) -> Tensor:
        """Their mean, over the channels that call for one."""
        moves = self._moves(H, e)
        return moves.sum(-2) / (moves != 0).sum(-2).clamp(min=1)

    def after(
        self, member: Member, lost: Tensor, unseen: Tensor, is_read: Tensor, surprise: Tensor
    ) -> tuple[Tensor, Tensor]:
        """`lost` grows towards 1 with each far reading, and a near one halves it."""
        is_far = is_read * (surprise > member["lost_squared"])
        readings, far = is_read @ self.shows, is_far @ self.shows
        grown = torch.where(far == readings, lost + (is_far * self.pace) @ self.shows, lost / 2)
        lost = torch.where(readings > 0, torch.where(lost >= 1, 0.0, grown), lost)
        return lost, torch.where(readings > 0, 0.0, unseen)

    def unknown(self, unseen: Tensor) -> Tensor:
        """What is added to the report while no reading has shown a position."""
        return torch.diag_embed(unseen * (self.is_position * UNKNOWN * self.scales.resolution) ** 2)
