"""A sensor that shows the state as it was a little earlier."""

import torch
from torch import Tensor

from pbkn.legacy.format3.bkn.part import Constants, Part
from pbkn.legacy.shared import kalman, start
from pbkn.stepping.method import Member

SHORTEST_STEP = 1e-3  # in usual steps; the motion over a shorter one is mostly rounding


class Delay(Part):
    sizes = ("delay",)

    def build(self) -> None:
        self.learn("readings", self.sensors.count)
        # A state with `deviations` wanders by chance: its last step says nothing of its past.
        self.moves = ~start.is_described(self.ss) | self.system.space.is_circular

    def member(self, own: Constants) -> Member:
        steps = self.sensors.to_channels(own["readings"] * self.sensors.spacing)
        return {"delay": steps * self.sensors.is_real}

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
