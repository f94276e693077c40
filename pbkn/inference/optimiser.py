"""Adam behind Pyro's optimiser interface."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from pyro.optim import PyroOptim
from torch import Tensor, nn


def one_cycle(progress: float) -> float:
    """The share of the peak rate: up over the first tenth, then down along a cosine."""
    if progress < 0.1:
        return 0.05 + 9.5 * progress
    return 0.005 + 0.995 * (1 + math.cos(math.pi * (progress - 0.1) / 0.9)) / 2


class ClippedAdam(PyroOptim):
    """One Adam for parameters that are in no global store. It skips a step that is not finite."""

    def __init__(self, parameters: Sequence[nn.Parameter]) -> None:
        super().__init__(torch.optim.Adam, {})
        self.parameters = parameters
        self.adam = torch.optim.Adam(parameters, betas=(0.9, 0.99), fused=True)
        self.frozen: Sequence[Tensor] = ()
        self.stepped = False

    def prepare(self, rate: float, frozen: Sequence[Tensor]) -> None:
        self.adam.param_groups[0]["lr"], self.frozen, self.stepped = rate, frozen, False
        self.adam.zero_grad()

    def __call__(self, *_: Any, **__: Any) -> None:
        for parameter in self.frozen:
            parameter.grad = None
        if nn.utils.clip_grad_norm_(self.parameters, 1.0, foreach=True).isfinite():
            self.adam.step()
            self.stepped = True
