"""Fits a `Perceptron` to features that were recorded from the filter.

They are (row, feature), or (fold, row, feature) where each fold's filter has recorded its own.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from pbkn.networks.perceptron import Perceptron

ROWS, RATE = 256, 0.02


def standardise(network: Perceptron, features: Tensor) -> None:
    spread = features.std(0)
    network.centre.copy_(features.mean(0))
    network.spread.copy_(spread.where(spread > 1e-9 * network.centre.abs(), 1.0))


def left_out(network: Perceptron, standard: Tensor, fold: Tensor) -> Tensor:
    """Each row's outputs, from the network that has not seen it."""
    folds = len(network.last.weight)
    found = network(standard.expand(folds, -1, -1), {"fold": torch.arange(folds)[:, None]})
    return found[fold.clamp(0, folds - 1), torch.arange(len(fold))]


@torch.enable_grad()
def cross_fit(
    network: Perceptron,
    standard: Tensor,
    fold: Tensor,
    loss: Callable[[Tensor, Tensor], Tensor],
    steps: int,
    decay: float,
) -> None:
    """Each fold's network learns from the other folds' rows. `loss` takes outputs and rows."""
    folds = torch.arange(len(network.last.weight))
    others = [((fold != own) | (fold == own).all()).nonzero()[:, 0] for own in folds]
    adam = torch.optim.AdamW(
        network.requires_grad_().parameters(), RATE, weight_decay=decay, fused=True
    )
    falling = torch.optim.lr_scheduler.LinearLR(adam, 1.0, 0.0, steps)
    for _ in range(steps):
        rows = torch.stack([own[torch.randint(len(own), (ROWS,))] for own in others])
        adam.zero_grad()
        own = standard.expand(len(folds), -1, -1)[folds[:, None], rows]
        loss(network(own, {"fold": folds[:, None]}), rows).backward()
        adam.step()
        falling.step()
    network.zero_grad()
