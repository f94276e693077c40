"""Hidden states of unit variance, for errors that last: first-order Gauss-Markov processes."""

import torch
from torch import Tensor

from pbkn.filters import kalman, start
from pbkn.filters.bkn.part import Constants, Part
from pbkn.filters.kalman import MOST_CORRELATED_CHANNELS
from pbkn.stepping.method import Member

# The least drift, as a share of a stated accuracy. It keeps the root's derivative finite.
LEAST_DRIFT = 0.03
FARTHEST_DRIFT = 10.0  # times its size; a real receiver among buildings goes that far
MOST_DRIFTS = 24  # each is a state, and a step costs at least the square of the states


class Push(Part):
    """A force that the model lacks, on each state that no other state drives: G a."""

    sizes = ("push",)

    def build(self) -> None:
        # A state with `deviations` is already the model's own account of such a force.
        free = ~start.is_described(self.ss)
        # Beside an accelerometer, a push could stand in for any error of the tilt, and hide it.
        turns = [axis for own in self.system.space.turns for axis in own]
        free &= ~self.scales.structure.drives[:, turns].any(1)
        is_top = free & ~(self.scales.structure.drives & free).any(1)
        self.onto = torch.eye(self.d, dtype=torch.float64)[:, is_top if is_top.any() else free]
        self.count = self.onto.shape[1]
        # At first a fifth of the white noise, lasting a dozen steps.
        self.learn("log_size", self.count, first=-1.5)
        self.learn("log_time", self.count, first=2.5)

    def member(self, own: Constants) -> Member:
        size = own["log_size"].exp() * (self.scales.disturbance @ self.onto)
        return {"push": size, "push_rate": (-own["log_time"]).exp()}


class Drift(Part):
    """A slow error in each channel for which the model has no error states of its own: B b."""

    sizes = ("drift",)

    def build(self) -> None:
        sensors = self.sensors
        is_small = sensors.to_channels(sensors.of_channel.sum(0)) <= MOST_CORRELATED_CHANNELS
        drifts = is_small & sensors.is_gauged & ~start.has_own_errors(self.ss, self.scales)
        if drifts.sum() > MOST_DRIFTS:
            drifts &= self.scales.structure.accuracy.isfinite()
        self.onto = torch.eye(self.n, dtype=torch.float64)[:, drifts]
        self.count = self.onto.shape[1]
        # At first half of the sensor's error, lasting twenty of its readings.
        self.learn("log_size", self.n, first=-0.7)
        self.learn("log_time", self.n, first=3.0)

    def member(self, own: Constants) -> Member:
        rate = (-own["log_time"]).exp() / self.scales.structure.spacing
        return {"drift": own["log_size"].exp() * self.scales.noise, "drift_rate": rate @ self.onto}

    def initialise_from(self, white: Tensor) -> None:
        """Where the sensor's error is far above its `white` noise, the rest of it must be slow."""
        excess = (self.scales.noise / white).square() - 1
        self.values("log_size").copy_((excess / (1 + excess)).clamp(min=0.1).log() / 2)
        self.values("log_time").copy_((4 * excess).clamp(20, 1000).log())

    def held(self, drifts: Tensor, P: Tensor, factor: Tensor | float) -> Tensor:
        """The most probable change to all states that brings the `drifts` back within reach.

        Without it, a drift can take up any error of the filter, as long as that grows slowly.
        """
        reach = FARTHEST_DRIFT * ((factor * self.onto.sum(1)) @ self.onto).detach().clamp(min=1)
        excess = drifts - drifts.minimum(reach).maximum(-reach)
        slopes = P[..., -self.count :] / (kalman.diagonal(P)[..., None, -self.count :] + 1e-12)
        return -kalman.times(slopes.detach(), excess)

    def with_accuracy(self, member: Member) -> Tensor:
        """The drift's size. Where the whole error is stated, it is what the white noise leaves."""
        accuracy = self.scales.structure.accuracy
        total = accuracy.nan_to_num(1.0).square()
        left = (total - member["r"].square()).clamp(min=0) + LEAST_DRIFT**2 * total
        return torch.where(accuracy.isnan(), member["drift"], left.sqrt()) * self.onto.sum(1)
