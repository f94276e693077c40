"""From a member's own P to the covariance that it reports. Nothing here feeds back."""

import math

import torch
from torch import Tensor

from pbkn.legacy.format3.bkn.level import Levels
from pbkn.legacy.format3.bkn.part import Constants, Part
from pbkn.legacy.shared import kalman, start
from pbkn.legacy.shared.features import squash
from pbkn.statespace.geometry import UNKNOWN_ANGLE
from pbkn.stepping.method import Member

LARGEST_LOG_FACTOR = 6.0


class Report(Part):
    def build(self) -> None:
        self.learn("log_scale", self.d)
        self.learn("steady", 1)
        self.has_own_errors = start.has_own_errors(self.ss, self.scales).double()

    def member(self, own: Constants) -> Member:
        return {"log_scale": own["log_scale"], "steady_odds": own["steady"].exp()}

    def scaled(self, P: Tensor, member: Member, levels: Levels, by_sensor: Tensor) -> Tensor:
        """An angle whose variance passes 1 rad² is unknown, whatever the factor."""
        log_factor = self._log_factor(member, levels, by_sensor) if "log_scale" in member else 0
        variance = torch.where(self.system.space.is_circular, kalman.diagonal(P), 0.0)
        known = 1 / (1 + variance**4)
        uniform = math.log(UNKNOWN_ANGLE) - variance.clamp(min=1e-12).log() / 2
        return P * kalman.outer((known * log_factor + (1 - known) * uniform).exp())

    def of_level(self, member: Member, level: Tensor) -> Tensor:
        """The factor from P to the true covariance.

        Slow errors do not show in the innovations, so their share does not follow the level.
        """
        slow = member.get("drift", 0) ** 2 / member["r"].square() + self.has_own_errors
        odds = member.get("steady_odds", 0) * slow.mean(-1, keepdim=True)
        return (odds + level) / (odds + 1)

    def _log_factor(self, member: Member, levels: Levels, by_sensor: Tensor) -> Tensor:
        """On the deviations: from the level, and for labelled states also as learned."""
        level = self.of_level(member, levels.common * (1 + 1 / levels.evidence))
        learned = (member["log_scale"] + by_sensor.sum(-1, keepdim=True)) / LARGEST_LOG_FACTOR
        return level.log() / 2 + LARGEST_LOG_FACTOR * squash(learned) * self.scales.labelled
