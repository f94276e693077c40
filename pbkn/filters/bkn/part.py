"""What the parts of the model share."""

from typing import ClassVar

import torch
from torch import Tensor, nn

from pbkn.filters.base import Member
from pbkn.filters.scales import Scales
from pbkn.statespace.model import StateSpace, system_of


class Part(nn.Module):
    """Learned constants, a set for each fold, with a normal prior around their first values."""

    sizes: ClassVar[tuple[str, ...]] = ()  # entries of `member` whose zeros leave the part idle

    def __init__(self, ss: StateSpace, scales: Scales, folds: int) -> None:
        super().__init__()
        self.ss, self.scales, self.folds = ss, scales, folds
        self.system = system_of(ss)
        self.priors: dict[str, tuple[float, float]] = {}
        self.build()

    def build(self) -> None:
        raise NotImplementedError

    def member(self, fold: Tensor) -> Member:
        """The constants as the step reads them."""
        raise NotImplementedError

    def learned(self, name: str, *shape: int, first: float = 0.0, width: float = 3.0) -> Tensor:
        """Most are logarithms, for which the default width says next to nothing."""
        self.priors[name] = first, width
        return nn.Parameter(torch.full((self.folds, *shape), first, dtype=torch.float64))

    def negative_log_prior(self) -> Tensor:
        scaled = [
            (getattr(self, name) - first).flatten() / width
            for name, (first, width) in self.priors.items()
        ]
        return torch.cat(scaled).square().sum() / 2
