"""Hidden states of unit variance, for errors that last: first-order Gauss-Markov processes."""

import torch
from torch import Tensor

from pbkn.filters import start
from pbkn.filters.base import Member
from pbkn.filters.bkn.part import Part
from pbkn.filters.kalman import MOST_CORRELATED_CHANNELS

# The least drift, as a share of a stated accuracy. It keeps the root's derivative finite.
LEAST_DRIFT = 0.03


class Push(Part):
    """A force that the model lacks, on each state that no other state drives: G a."""

    sizes = ("push",)

    def build(self) -> None:
        # A state with `deviations` is already the model's own account of such a force.
        free = ~start.is_described(self.ss)
        is_top = free & ~(self.scales.structure.drives & free).any(1)
        self.onto = torch.eye(len(free), dtype=torch.float64)[:, is_top if is_top.any() else free]
        self.count = self.onto.shape[1]
        # At first a fifth of the white noise, lasting a dozen steps.
        self.log_size = self.learned("log_size", self.count, first=-1.5)
        self.log_time = self.learned("log_time", self.count, first=2.5)

    def member(self, fold: Tensor) -> Member:
        size = self.log_size[fold].exp() * (self.scales.disturbance @ self.onto)
        return {"push": size, "push_rate": (-self.log_time[fold]).exp()}


class Drift(Part):
    """A slow error in each channel: B b."""

    sizes = ("drift", "steady")

    def build(self) -> None:
        n = len(self.scales.noise)
        has_own = start.has_own_errors(self.ss, self.scales)
        self.count = 0 if has_own or n > MOST_CORRELATED_CHANNELS else n
        # At first half of the sensor's error, lasting twenty of its readings.
        self.log_size = self.learned("log_size", n, first=-0.7)
        self.log_time = self.learned("log_time", n, first=3.0)
        self.steady = self.learned("steady", 1)

    def member(self, fold: Tensor) -> Member:
        rate = (-self.log_time[fold]).exp() / self.scales.structure.spacing
        return {
            "drift": self.log_size[fold].exp() * self.scales.noise,
            "drift_rate": rate,
            "steady": self.steady[fold].sigmoid(),
        }

    @torch.no_grad()
    def initialise_from(self, white: Tensor) -> None:
        """Where the sensor's error is far above its `white` noise, the rest of it must be slow."""
        excess = (self.scales.noise / white).square() - 1
        self.log_size.copy_((excess / (1 + excess)).clamp(min=0.1).log() / 2)
        self.log_time.copy_((4 * excess).clamp(20, 1000).log())

    def from_accuracy(self, member: Member) -> Tensor:
        """Where the total error is stated, what the white noise leaves of it."""
        accuracy = self.scales.structure.accuracy
        total = accuracy.nan_to_num(1.0).square()
        left = (total - member["r"].square()).clamp(min=0) + LEAST_DRIFT**2 * total
        return torch.where(accuracy.isnan(), member["drift"], left.sqrt())
