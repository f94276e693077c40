"""What training needs of a method, beside its step."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Protocol

import pyro.distributions as dist
from torch import nn

from pbkn.legacy.shared.base import Method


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


class Constants(Protocol):
    constants: nn.Parameter  # (fold, entry)

    def prior(self) -> dist.TorchDistribution: ...


class Trainable(Method):
    schedule: ClassVar[Schedule]
    has_weight_decay: ClassVar[bool] = False  # on the network's weights that belong to no site

    def constants(self) -> Mapping[str, Constants]:
        """Sites that the guide gives a point. `member` reads them from its draw, if it has them."""
        return {}

    def user_parameters(self) -> Sequence[Any]:
        """The sites of the model's `parameters`, if the method learns them."""
        return []
