"""What training needs of a method, beside its step."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Protocol

import pyro.distributions as dist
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
    innovation: Tensor  # each channel's usual deviation; NaN for a rotation's


class Constants(Protocol):
    constants: nn.Parameter  # (fold, entry)

    def prior(self) -> dist.TorchDistribution: ...


class Trainable(Method):
    schedule: ClassVar[Schedule]
    has_weight_decay: ClassVar[bool] = False  # on the network's weights that belong to no site

    def initialise_from(self, tuned: Any, residuals: Residuals) -> None:
        """Take starting values from a fitted `ekf_tuned`."""

    def constants(self) -> Mapping[str, Constants]:
        """Sites that the guide gives a point. `member` reads them from its draw, if it has them."""
        return {}

    def user_parameters(self) -> Sequence[Any]:
        """The sites of the model's `parameters`, if the method learns them."""
        return []

    def kl_weight(self, labels: int) -> float:
        """Of the network's sites, against a data term that is a mean over `labels` values."""
        return 0.0

    def beta(self, progress: float) -> float:
        first, last = self.schedule.beta
        return first + (last - first) * progress

    def frozen(self, step: int) -> list[nn.Parameter]:
        """The parameters that this training step leaves alone."""
        return []
