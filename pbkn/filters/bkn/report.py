"""From a member's own P to the covariance that it reports. Nothing here feeds back."""

import math

import torch
from torch import Tensor

from pbkn.filters import kalman
from pbkn.filters.base import Member
from pbkn.filters.bkn.part import Part
from pbkn.filters.features import squash
from pbkn.statespace.geometry import UNKNOWN_ANGLE

LARGEST_LOG_FACTOR = 6.0


class Report(Part):
    def build(self) -> None:
        self.log_scale = self.learned("log_scale", len(self.scales.disturbance))

    def member(self, fold: Tensor) -> Member:
        return {"log_scale": self.log_scale[fold]}

    def learned_log_factor(self, member: Member, from_network: Tensor | float) -> Tensor:
        """Only labels can correct a report."""
        total = (member["log_scale"] + from_network) / LARGEST_LOG_FACTOR
        checked = self.scales.labelled & self.scales.structure.has_truth
        return LARGEST_LOG_FACTOR * squash(total) * checked

    def scaled(self, P: Tensor, log_factor: Tensor | float) -> Tensor:
        """An angle whose variance passes 1 rad² is unknown, whatever the factor."""
        is_circular = self.system.space.is_circular
        variance = torch.where(is_circular, kalman.diagonal(P), 0.0)
        known = 1 / (1 + variance**4)
        uniform = math.log(UNKNOWN_ANGLE) - variance.clamp(min=1e-12).log() / 2
        return P * kalman.outer((known * log_factor + (1 - known) * uniform).exp())
