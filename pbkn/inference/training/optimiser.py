"""Adam behind Pyro's optimiser interface."""

from collections.abc import Sequence
from typing import Any

import torch
from pyro.optim import PyroOptim
from torch import Tensor, nn


class ClippedAdam(PyroOptim):
    """One Adam for parameters that are in no global store, over one cycle of its rate.

    Each fold's gradient is clipped by itself, and one that is not finite counts as zero.
    """

    def __init__(self, parameters: list[nn.Parameter], rate: float, steps: int, folds: int) -> None:
        super().__init__(torch.optim.Adam, {})
        self.parameters, self.folds = parameters, folds
        self.adam = torch.optim.Adam(parameters, betas=(0.9, 0.99), fused=True)
        self.cycle = torch.optim.lr_scheduler.OneCycleLR(
            self.adam, rate, steps + 11, pct_start=0.1, cycle_momentum=False, final_div_factor=10
        )
        self.frozen: Sequence[Tensor] = ()
        self.stepped = False

    def prepare(self, frozen: Sequence[Tensor]) -> None:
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
            parts = whole.split([part.shape[1] for part in parts], dim=1)
            for each, part in zip(moved, parts, strict=True):
                each.grad = part.reshape(each.shape).contiguous()
            self.adam.step()
            self.cycle.step()
            self.stepped = True
