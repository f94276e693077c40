"""What training needs of a method, beside its step."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

from torch import Tensor, nn

from pbkn.filters.base import Method


@dataclass(frozen=True)
class Schedule:
    """A method's defaults for training."""

    steps: int
    rate: float  # the peak learning rate
    losses: tuple[str, ...] = ("nll", "empirical", "l2")  # its own comes first
    batch_rows: int = 2000  # for each fold
    window: int = 100  # rows, at most
    always_restarts: bool = True  # it practises unknown starts even if the data has none
    steps_in_torch: int = 300  # where the step cannot be compiled, and costs ten times as much
    beta: tuple[float, float] = (0.01, 0.5)  # of the empirical loss, first and last


class Steady(NamedTuple):
    """A usual step of `ekf_tuned`, and the variances of its two kinds of start."""

    posterior: Tensor
    prior: Tensor
    S: Tensor
    K: Tensor
    H: Tensor
    Q: Tensor
    R: Tensor
    given_variance: Tensor
    unknown_variance: Tensor


class Trainable(Method):
    schedule: ClassVar[Schedule]

    def initialise_from(self, steady: Steady) -> None:
        """Take starting values from a fitted `ekf_tuned`."""

    def trained(self) -> list[nn.Parameter]:
        """The parameters that SVI moves."""
        return list(self.parameters())

    def kl_weight(self, labels: int) -> float:
        """Of the network's sites, against a data term that is a mean over `labels` values."""
        return 0.0

    def beta(self, progress: float) -> float:
        first, last = self.schedule.beta
        return first + (last - first) * progress

    def frozen(self, step: int) -> list[nn.Parameter]:
        """The parameters that this training step leaves alone."""
        return []
