"""From the filter's own P and S to the covariances that it reports. Nothing here feeds back.

A weighted update is not the Kalman filter's, so its P and S do not describe its errors as they are.
"""

import math

import torch
from torch import Tensor

from pbkn.filters import kalman
from pbkn.filters.robust.layer import Layer, Values
from pbkn.statespace.geometry import UNKNOWN_ANGLE
from pbkn.stepping.method import Member


class Report(Layer):
    name = "report"

    def declare(self) -> None:
        # Without truth, P has only the observations to answer to, and these factors would hide it.
        has_truth, sensors = self.scales.structure.has_truth, self.sensors
        self.learn("state", self.states, 0.0, 0.7, self.scales.labelled & has_truth)
        self.learn("innovation", self.sensor_names, 0.0, 0.7, sensors.observes & has_truth)

    def member(self, own: Values, share: Tensor) -> Member:
        innovation = (2 * share * own["innovation"]).exp()
        return {"log_report": share * own["state"], "innovation_scale": innovation}

    def scaled(self, P: Tensor, log_factor: Tensor) -> Tensor:
        """An angle whose variance passes 1 rad² is unknown, whatever the factor."""
        variance = torch.where(self.system.space.is_circular, kalman.diagonal(P), 0.0)
        known = 1 / (1 + variance**4)
        widest = (math.log(UNKNOWN_ANGLE) - variance.clamp(min=1e-12).log() / 2).clamp(max=0)
        return P * kalman.outer((known * log_factor + (1 - known) * widest).exp())


class Confinement(Layer):
    """In an outage, a position that never strayed far in training is near where it was last seen.

    That is a second measurement, with the deviation `reach`, which only the report takes.
    """

    name = "confinement"

    def declare(self) -> None:
        reach = self.scales.structure.reach
        self.is_confined = reach.isfinite() & self.sensors.shows.any(0)
        self.learn("reach", self.states, reach.nan_to_num(1.0).log(), 0.5, self.is_confined)

    def member(self, own: Values, share: Tensor) -> Member:
        return {"confinement": share * (-2 * own["reach"]).exp()}

    def last_seen(self, old: Tensor, x: Tensor, is_read: Tensor) -> Tensor:
        is_shown = is_read @ self.sensors.shows > 0
        new = self.system.space.tangent(x)[..., self.is_confined]
        return torch.where(is_shown[..., self.is_confined], new, old)

    def applied(self, member: Member, seen: Tensor, x: Tensor, P: Tensor) -> tuple[Tensor, Tensor]:
        space, own = self.system.space, self.is_confined
        onto = kalman.identity(own).double()[own]
        pull = 1 - 1 / (1 + (member["confinement"] * kalman.diagonal(P))[..., own])
        shift = pull * (seen - space.tangent(x)[..., own])
        return space.add(x, shift @ onto), P * kalman.outer((1 - pull @ onto).sqrt())
