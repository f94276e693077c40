"""Adam behind Pyro's optimiser interface."""

import math
from collections.abc import Mapping, Sequence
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
    """One Adam for parameters that are in no global store, each with its peak rate.

    Each fold's gradient is clipped by itself, and one that is not finite counts as zero.
    """

    def __init__(self, rates: Mapping[nn.Parameter, float], folds: int) -> None:
        super().__init__(torch.optim.Adam, {})
        self.parameters, self.folds = list(rates), folds
        groups = [
            {"params": [each for each, own in rates.items() if own == peak], "peak": peak}
            for peak in set(rates.values())
        ]
        self.adam = torch.optim.Adam(groups, betas=(0.9, 0.99), fused=True)
        self.frozen: Sequence[Tensor] = ()
        self.stepped = False

    def prepare(self, share: float, frozen: Sequence[Tensor]) -> None:
        for group in self.adam.param_groups:
            group["lr"] = share * group["peak"]
        self.frozen, self.stepped = frozen, False
        self.adam.zero_grad()

    def __call__(self, *_: Any, **__: Any) -> None:
        for parameter in self.frozen:
            parameter.grad = None
        moved = [each for each in self.parameters if each.grad is not None and each.numel()]
        parts = [each.grad.reshape(self.folds, -1) for each in moved if each.grad is not None]
        if not parts:
            return
        whole = torch.cat(parts, dim=1)
        norms = whole.norm(dim=1, keepdim=True)
        if norms.isfinite().any():
            whole = torch.where(norms.isfinite(), whole / norms.clamp(min=1.0), 0.0)
            for each, part in zip(
                moved, whole.split([p.shape[1] for p in parts], dim=1), strict=True
            ):
                each.grad = part.reshape(each.shape).contiguous()
            self.adam.step()
            self.stepped = True
