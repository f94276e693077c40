"""Fits the readout to the errors on left-out rows, and shrinks it as far as other rows advise."""

from itertools import product

import numpy as np
import torch
from torch import Tensor

from pbkn.filters import kalman
from pbkn.inference.constants.admission import CHANCE
from pbkn.inference.training.trainer import Scans
from pbkn.inference.upper import perceptrons
from pbkn.inference.upper.judge import Judge
from pbkn.stepping.scan import Probe

STEPS, DECAY = 1500, 0.02
FEWEST_ROWS, MOST_ROWS = 200, 20_000  # with labels
HUBER = 2.0  # in RMS errors
LEAST_GAIN = 0.02  # of a state's squared error; less is not worth a network in every step


def fit_readout(scans: Scans, judge: Judge, steps: int | None) -> float:
    """It gives the mean gain in the logarithm of the RMSE, over all labelled states."""
    method, objective, readout = judge.method, judge.objective, judge.method.readout
    truth = objective.given.rows[:, -objective.columns :][:, : method.m]
    rows = np.flatnonzero(np.isfinite(truth).any(1))
    rows = rows[:: 1 + len(rows) // MOST_ROWS]
    source = objective.given.slots[rows]
    fold, block = (
        torch.from_numpy(own[source]) for own in (objective.targets.fold, objective.targets.block)
    )
    is_judged = (fold >= 0) & (fold < method.folds)
    if min(is_judged.sum(), (fold != 0).sum()) < FEWEST_ROWS:
        return 0.0
    # A fold's network mends the errors of that fold's own constants, and not their difference.
    means, errors, variances = _recorded(scans, judge, rows)
    known = (errors.isfinite() & means.isfinite().all(-1, keepdim=True)).all(0).double()
    means, errors = means.nan_to_num(0, 0, 0), errors.nan_to_num(0, 0, 0) * known
    left_out = fold.clamp(0, method.folds - 1), torch.arange(len(rows))
    error, variance = errors[left_out], variances[left_out]
    unit = (error.square().sum(0) / known.sum(0).clamp(min=1)).sqrt().clamp(min=1e-300)
    perceptrons.standardise(readout.network, means[left_out][known.any(-1)])
    standard = readout.network.standardised(means)
    readout.range.copy_(torch.stack([standard.amin((0, 1)), standard.amax((0, 1))]))

    def loss(shift: Tensor, rows: Tensor) -> Tensor:
        own = errors[torch.arange(len(errors))[:, None], rows] / unit
        return torch.nn.functional.huber_loss(shift * known[rows], own, delta=HUBER)

    count = STEPS if steps is None else min(8 * steps, STEPS)
    perceptrons.cross_fit(readout.network, standard, fold, loss, count, DECAY)
    known = known * is_judged[:, None]
    shift = perceptrons.left_out(readout.network, standard, fold) * unit * known
    error = error * known
    share = ((shift * error).sum(0) / shift.square().sum(0).clamp(min=1e-300)).clamp(0, 1)
    left = error - share * shift
    gains = (error.square() - left.square()) / error.square().sum(0).clamp(min=1e-300)
    by_block = gains.new_zeros(int(block.max()) + 1, len(unit)).index_add_(0, block, gains)
    by_block = by_block[block[is_judged].unique()]
    gain, doubt = by_block.sum(0), (by_block - by_block.mean(0)).norm(dim=0)
    # A close call gets a part of the shift.
    share = share * (gain / (CHANCE * doubt)).nan_to_num(0).clamp(0, 1) * (gain > LEAST_GAIN)
    left = error - share * shift
    readout.unit.copy_(unit * share)
    fitted = _variance(left, variance, known, unit)
    readout.variance.copy_(torch.where(share > 0, fitted, readout.variance))
    ratios = (left.square().sum(0) / error.square().sum(0)).nan_to_num(1)
    return float(-ratios.log().sum() / 2 / method.scales.labelled.sum())


def _recorded(scans: Scans, judge: Judge, rows: np.ndarray) -> list[Tensor]:
    """Each fold's running means, errors and variances at these rows."""
    method, objective, moves = judge.method, judge.objective, judge.method.readout.moves

    def function(parts: dict[str, Tensor], targets: Tensor) -> Tensor:
        error, missing = method.system.space.residual(targets[..., : method.m], parts["x"])
        own = error.where(~missing, torch.nan), kalman.diagonal(parts["covariance"])
        return torch.cat([parts["features"], *(each[..., moves] for each in own)], dim=-1)

    sizes = [method.readout.range.shape[1], *[int(moves.sum())] * 2]
    places = np.full((len(objective.given.rows), sum(sizes)), -1)
    places[rows] = np.arange(len(rows) * sum(sizes)).reshape(len(rows), -1)
    sweep, draw = scans.sweep(Probe(function, objective.columns)), judge.draw({})
    found = sweep(method.member(draw), len(draw["raw"]), objective.given, places)
    found = found.unflatten(1, (len(rows), -1))[: method.folds]
    return list(found.split(sizes, dim=-1))


def _variance(left: Tensor, variance: Tensor, known: Tensor, unit: Tensor) -> Tensor:
    """The factor on the filter's variance, and the constant, that suit the errors `left`."""
    grid = torch.tensor(list(product(np.geomspace(0.03, 2, 16), [0, 0.02, 0.05, 0.1, 0.2, 0.4])))
    choices = grid[..., None] * torch.stack([torch.ones_like(unit), unit.square()])

    def loss(choice: Tensor) -> Tensor:
        total = choice[0] * variance + choice[1]
        return ((left.square() / total + total.log()) * known).nansum(0)

    best = torch.stack([loss(choice) for choice in choices]).argmin(0)
    return choices[best, :, torch.arange(len(unit))].T
