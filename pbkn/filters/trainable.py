"""What training needs of a method, beside its step."""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import torch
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


class Residuals(NamedTuple):
    """What the run of `ekf_tuned` over the training data shows."""

    nis: float  # the mean for one channel, without the wildest rows
    independent: float  # how many independent labels the data is worth
    covariance: Tensor  # on a usual row


class Trainable(Method):
    schedule: ClassVar[Schedule]

    def initialise_from(self, tuned: Any, residuals: Residuals) -> None:
        """Take starting values from a fitted `ekf_tuned`."""

    def regulariser(self, labels: int) -> Tensor:
        """The KL term, against a data term that is a mean over `labels` values."""
        return torch.zeros((), dtype=torch.float64)

    def beta(self, progress: float) -> float:
        first, last = self.schedule.beta
        return first + (last - first) * progress

    def frozen(self, step: int) -> list[nn.Parameter]:
        """The parameters that this training step leaves alone."""
        return []
