"""The one rule by which a layer is let in: on left-out rows it is no worse, beyond chance."""

from typing import NamedTuple

import torch
from torch import Tensor

from pbkn.inference.constants.objective import Objective
from pbkn.stepping.method import Draw

CHANCE = 1.5  # standard errors
IDLE = 2e-3  # a layer that gains less in the loss is not worth its time in every step


class Comparison(NamedTuple):
    gain: float  # in the loss
    is_worse: bool  # in the likelihood or in the size of the errors, beyond chance
    error: float  # the gain's standard error


def left_out_sums(objective: Objective, draws: list[Draw]) -> Tensor:
    """(draw, block, sum). Each draw has a lane for each fold, or as many for each, in turn."""
    folds, lanes = int(objective.fold.max()) + 1, len(draws[0]["raw"])
    whole = {site: torch.cat([own[site] for own in draws]) for site in draws[0]}
    sums = objective.sums(whole).unflatten(0, (len(draws), lanes // folds, folds)).mean(1)
    return sums[:, objective.fold.clamp(min=0), torch.arange(len(objective.fold))]


def compared(objective: Objective, new: Tensor, old: Tensor, blocks: Tensor) -> Comparison:
    """From two sets of `left_out_sums`."""
    gains = objective.parts(old - new, (old + new) / 2, blocks).nan_to_num(-torch.inf)
    mass = objective.mass[blocks, :1] / objective.mass[blocks, 0].sum()
    scatter = gains - mass * gains.sum(0)
    gain = float(objective.loss(old, blocks) - objective.loss(new, blocks))
    is_worse = not bool((gains.sum(0) >= -CHANCE * scatter.norm(dim=0)).all())
    return Comparison(gain, is_worse, float(scatter.sum(1).norm()))
