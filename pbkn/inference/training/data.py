"""The data of a fit, and how a method is to be trained on it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from pbkn.data.tracks import Integers, Tracks
from pbkn.filters.bkn.method import BKN
from pbkn.filters.moments import tangent_covariance
from pbkn.filters.trainable import Residuals
from pbkn.inference.program.losses import Objective
from pbkn.inference.program.model import StateGaussian
from pbkn.inference.training import folds
from pbkn.inference.training.faults import Faults, FaultsBySeed
from pbkn.inference.training.folds import ByFold, Split
from pbkn.inference.training.objectives import WITH_TRUTH, judged_rows, objective_of
from pbkn.stepping.draws import isolated
from pbkn.stepping.runs import Ensemble, filtered
from pbkn.stepping.scales import Scales


class Task(NamedTuple):
    split: Split
    objective: Objective
    faults: FaultsBySeed | None = None
    spoiled: ByFold | None = None  # the tracks that they are laid over


@dataclass(frozen=True)
class TrainingData:
    """The tracks have the targets for their truth, and `recording` numbers each row's."""

    scales: Scales
    tracks: Tracks
    recording: Integers
    validation: Tracks | None
    seed: int

    @cached_property
    def judged(self) -> NDArray[np.bool_]:
        return judged_rows(self.scales, self.tracks)

    @cached_property
    def sample(self) -> Tracks:
        return folds.sample(self.tracks, self.judged, self.seed)

    @property
    def labels(self) -> int:
        """How many there are; without any, how many observations."""
        known = np.isfinite(self.tracks.truth)
        return int(known[:, : len(self.scales.centre)].sum() or known.sum())

    def split(self, count: int) -> Split:
        """Into so many folds. With none, nothing is held out."""
        if (given := self.validation) is not None:
            return Split.of(self.tracks, given.only_at(judged_rows(self.scales, given)))
        if not count:
            return Split.of(self.tracks, self.sample)
        return folds.cross_fitted(self.tracks, self.judged, self.recording, count, self.seed)

    def with_faults(self, method: BKN, loss: str, seen: Residuals, teacher: Ensemble) -> Task:
        """The labels of rows with faults come from a `teacher` that saw them without.

        That needs no truth, and is less noisy than the truth, whose errors last.
        """
        objective = objective_of(method, loss)
        objective = objective._replace(has_faults=True, has_labels=True, hidden=WITH_TRUTH.hidden)
        given = self.validation and _taught(teacher, self.validation, self.seed)
        taught = replace(self, tracks=_taught(teacher, self.tracks, self.seed), validation=given)
        spoiled = taught.split(method.folds)
        split = self.split(method.folds) if self.scales.structure.has_truth else spoiled
        usual = self.scales.noise.fmax(seen.innovation).numpy()
        rows = int(np.median(self.tracks.lengths.repeat(self.tracks.lengths)))

        def faults(seed: int) -> Faults:
            return Faults(method, usual, rows, np.random.default_rng([seed, 1]))

        return Task(split, objective, faults, spoiled.training)


def _taught(teacher: Ensemble, tracks: Tracks, seed: int) -> Tracks:
    """Each label is a draw from the teacher's Gaussian. So their likelihood is a cross-entropy."""
    method, space = teacher.method, teacher.method.system.space
    found = method.moment_layout.unpack(filtered(teacher, tracks))
    x, covariance = torch.from_numpy(found["estimate"]), tangent_covariance(space, found)
    with isolated(seed):
        labels = StateGaussian(method, x, covariance).sample()
    targets = tracks.truth.copy()
    is_wanted = space.spread_out(method.scales.labelled)
    if method.scales.structure.has_truth:  # the same rows, so that the folds are the same
        is_wanted = torch.from_numpy(np.isfinite(targets[:, : method.m]))
    targets[:, : method.m] = labels.where(is_wanted, torch.nan)
    return replace(tracks, truth=targets)
