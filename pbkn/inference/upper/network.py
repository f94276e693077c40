"""Trains the gain network and the correction by SVI, and admits as much of each as helps."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from itertools import product

import numpy as np
from torch import Tensor

from pbkn.data.tracks import Tracks
from pbkn.filters.bayesian.method import BKN
from pbkn.inference.constants.objective import Objective, Score
from pbkn.inference.constants.targets import entries_of
from pbkn.inference.program import losses
from pbkn.inference.program.bayesian import BayesianProgram
from pbkn.inference.training.loop import train
from pbkn.inference.training.trainer import Run, Scans, Trainer
from pbkn.inference.training.windows import Windows
from pbkn.inference.upper.judge import Judge

TRAINED = ("network", "correction")
LONGEST_WINDOW = 1200  # rows
# Fewer steps are taken where each costs more than so many rows of a filter of so many states.
USUAL_WORK, FEWEST_STEPS = 2500 * 12**2, 60
CHECKS = 3
WORTH = 10.0  # the most labels that an independent target counts for, against the regulariser
SHARES = (0.0, 0.5, 1.0)


def weighted_tracks(method: BKN, objective: Objective, sums: Tensor) -> Tracks:
    """With the targets of `losses.weighted_layout`, at every row. No sensor is faulty."""
    tracks, entries = objective.targets.tracks, entries_of(method, objective.targets, 2**62)
    layout, kept = losses.weighted_layout(method), ~entries.is_scale
    weights, precisions = np.zeros((2, len(tracks.rows), *layout.shapes["weights"]))
    by_column = np.zeros(weights.shape[1] + 1)
    own = objective.entries
    by_column[own.column] = objective.precision(sums).numpy() / own.weight.clip(min=1e-300)
    at = entries.row[kept], entries.column[kept]
    weights[at] = objective.nll_weight * entries.weight[kept]
    precisions[at] = (entries.weight * (entries.pool >= 0))[kept] * by_column[at[1]]
    faults = np.full((len(weights), len(method.sensors)), np.nan)
    return replace(tracks, truth=np.hstack([tracks.truth, weights, precisions, faults]))


def windows_of(method: BKN, objective: Objective, tracks: Tracks, seed: int) -> Windows:
    """A window spans so many readings of the sensors that locate, whatever the rate of the rest."""
    rows = method.schedule.window * float(method.gain.spacing / method.scales.dt)
    fold = objective.targets.fold
    by_fold = [tracks.only_at((fold != own) | (fold == own).all()) for own in range(method.folds)]
    return Windows(method, by_fold, round(min(rows, LONGEST_WINDOW)), seed)


@contextmanager
def _left_out_constants(judge: Judge) -> Iterator[None]:
    """A fold's network trains on that fold's own constants, or it would learn their difference."""
    method, whole = judge.method, judge.method.mean.clone()
    method.mean.copy_(judge.left_out[: method.folds])
    try:
        yield
    finally:
        method.mean.copy_(whole)


def fit_network(
    trainer: Trainer, scans: Scans, judge: Judge, loss: str
) -> tuple[Run, dict[str, float]]:
    method, objective = judge.method, judge.objective
    layers = [name for name in TRAINED if name in method.used]
    (base,) = judge.sums([dict.fromkeys(layers, 0.0)])
    tracks = weighted_tracks(method, objective, base)
    windows = windows_of(method, objective, tracks, trainer.seed)
    if (steps := trainer.steps) is None:
        size = method.system.space.dimension + sum(method.hidden_sizes)
        work = windows.length * windows.count * size**2 * (1 if scans.is_compiled else 3)
        steps = max(round(method.schedule.steps * min(USUAL_WORK / work, 1)), FEWEST_STEPS)
    labels = int(np.count_nonzero(losses.weighted_layout(method).part(tracks.truth, "precisions")))
    labels = min(labels, round(WORTH * float(method.independent)))
    program = BayesianProgram(method, scans(losses.weighted_terms(method, loss)), labels, objective)

    def validate() -> Score:
        return objective.score(judge.sums([{}], members=5)[0], judge.blocks)

    # A few left-out recordings would choose the step by their accidents, so the priors decide.
    stops_early = not objective.is_trained.all()
    gives_up = len(layers) > 1  # a correction that is of use shows that soon
    interval = max(-(-steps // CHECKS), 20)
    with trainer.progress("bkn", steps) as show, _left_out_constants(judge):
        settings = steps, interval, trainer.seed, show, stops_early, gives_up
        run = train(program, windows, validate, *settings)
    if run.interrupted:
        return run, {}
    tried = [dict(zip(layers, own, strict=True)) for own in product(SHARES, repeat=len(layers))]
    return run, judge.admit(tried)
