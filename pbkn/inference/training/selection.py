"""Trains `bkn` in stages. It keeps an optional part of the model if that gains on left-out rows."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from pbkn.data.tracks import Tracks
from pbkn.filters.bkn.method import BKN
from pbkn.filters.scan import estimates
from pbkn.filters.trainable import Residuals
from pbkn.inference.ensemble.eager import ScanEnsemble
from pbkn.inference.program.losses import Objective
from pbkn.inference.training.faults import Faults
from pbkn.inference.training.folds import ByFold, Split
from pbkn.inference.training.loop import Run, set_weights, weights_of
from pbkn.inference.training.objectives import WITH_TRUTH, objective_of, stated_parts
from pbkn.inference.training.teacher import taught
from pbkn.inference.training.trainer import Outcome, Trainer
from pbkn.inference.training.validation import Validation, Validator

LEAST_GAIN, LEAST_STANDARD_ERRORS = 0.001, 0.5  # of the loss, for a part to stay
# A correction does not follow the noise level, and a drift loosens the report's tie to it. So a
# small gain from these would cost much at a level that training never showed.
LEAST_GAINS = {"drift": 0.02, "correction": 0.02}
# A fold has failed with this many times the median fold's RMSE, or this much more loss.
FAILED_RMSE, FAILED_LOSS = 2.0, 1.0
# Without labels, a delay or a correction to h moves the state, and no observation would show it.
NEED_TRUTH = frozenset({"delay", "correction"})


class Stage(NamedTuple):
    name: str
    parts: tuple[str, ...]
    steps: int | None  # None is the method's own, or the user's
    rate: float  # of the constants
    slow_rate: float = 0.0  # of the weights of δ and of the network
    patience: float = math.inf  # a few constants cannot overfit, so their last step is kept
    checks: int = 1


BASE = Stage("level", ("level", "report", "reversion"), 80, 0.1)
HIDDEN = Stage("hidden", ("delay", "push", "drift"), 180, 0.1)
CORRECTION = Stage("correction", ("correction",), 150, 0.03, 0.02, patience=0.5, checks=3)
NETWORK = Stage("bkn", ("network",), None, 0.015, 0.03, patience=0.5, checks=5)


@dataclass
class Selection:
    trainer: Trainer
    method: BKN  # the best so far
    tracks: Tracks
    split_of: Callable[[Tracks], Split]
    sample: Tracks  # of all folds
    seen: Residuals
    gains: dict[str, float] = field(default_factory=dict)

    def train(self, loss: str) -> Outcome:
        self.split, self.has_truth = (
            self.split_of(self.tracks),
            self.method.scales.structure.has_truth,
        )
        self.method = self.method.with_parts({*stated_parts(self.method), *BASE.parts})
        first, self.objective = weights_of(self.method), objective_of(self.method, "nll")
        run, self.validate = self._run(self.method, BASE, self.split, self.objective)
        self.score = run.checks[run.best_step]
        # What white noise had to do to explain errors that last is no good start for those.
        self._try(HIDDEN, first)
        if self.has_truth:
            self._try(CORRECTION)
        run = self._train_network(loss)
        left_out = self.split.validation if run.interrupted else self._replace_failed_folds()
        return Outcome(
            self.method, run, self.score, None, left_out, self.seen.independent, self.gains
        )

    def _run(
        self, method: BKN, stage: Stage, split: Split, objective: Objective, **plan: Any
    ) -> tuple[Run, Validator]:
        trainer, scans = self.trainer, self.trainer.scans(method)
        plan |= {name: getattr(stage, name) for name in ("rate", "slow_rate", "patience", "checks")}
        plan |= {"independent": self.seen.independent, "slow": ("network.", "correction.")}
        plan["steps"] = (
            trainer.last_steps(method, scans)
            if stage.steps is None
            else trainer.early_steps(stage.steps, scans)
        )
        run, validate = trainer.run(stage.name, method, scans, split, objective, **plan)
        if run.interrupted and (stage is not NETWORK or not run.checks):
            raise KeyboardInterrupt
        return run, validate

    def _train_network(self, loss: str) -> Run:
        trainer, split, plain = self.trainer, self.split, objective_of(self.method, loss)
        method, objective = self.method.with_parts({*self.method.parts, "network"}), plain
        usual = method.scales.noise.fmax(self.seen.innovation).numpy()
        rows = int(np.median(self.tracks.lengths.repeat(self.tracks.lengths)))

        def faults(seed: int) -> Faults:
            return Faults(method, usual, rows, np.random.default_rng([seed, 1]))

        if trainer.has_faults:
            objective = objective._replace(has_faults=True)
            if not self.has_truth:
                scan = trainer.scans(self.method)(estimates(self.method))
                teacher = ScanEnsemble(self.method, scan, method.folds, trainer.seed)
                split = self.split_of(taught(teacher, self.tracks, trainer.seed))
                objective = objective._replace(has_labels=True, hidden=WITH_TRUTH.hidden)
            method.trust.hold_out_longer()
        run, validate = self._run(
            method, NETWORK, split, objective, faults=faults if trainer.has_faults else None
        )
        self.validate = validate.on(self.split.validation, plain)
        self.method, before, self.score = method, self.score, self.validate()
        if loss == "nll":
            self.gains["network"] = self.score.gain_over(before)[0]
        return run

    def _try(self, stage: Stage, weights: dict[str, Tensor] | None = None) -> None:
        barred = self.method.parts | (frozenset() if self.has_truth else NEED_TRUTH)
        if self.method.system.adapted is not None and len(self.method.sensors) > 1:
            barred -= {"delay"} - self.method.parts  # a rig's IMU or wheels set the clock
        new = [part for part in stage.parts if part not in barred]
        before, trial = weights_of(self.method), self.method.with_parts({*self.method.parts, *new})
        is_kept = False
        try:
            set_weights(trial, weights or before)
            if "drift" in new:
                trial.hand_report_to_drift()
            run, validate = self._run(trial, stage, self.split, self.objective)
            found = run.checks[run.best_step]
            if len(new) > 1:
                found = self._muted_where_idle(trial, new, validate, found)
            is_kept = self._earns(new[0] if len(new) == 1 else stage.name, found, self.score)
        finally:
            if not is_kept:
                set_weights(self.method, before)
        if is_kept:
            self.method, self.score = trial.with_parts(trial.parts - trial.muted), found
            self.method.muted = frozenset()

    def _earns(self, name: str, new: Validation, old: Validation) -> bool:
        self.gains[name], standard_error = new.gain_over(old)
        least = LEAST_GAINS.get(name, LEAST_GAIN)
        return self.gains[name] > max(least, LEAST_STANDARD_ERRORS * standard_error)

    def _muted_where_idle(
        self, method: BKN, parts: list[str], validate: Validator, score: Validation
    ) -> Validation:
        """Mute, one by one, the parts without which the filter is no worse. Give the score then."""
        for part in parts:
            method.muted |= {part}
            if self._earns(part, score, without := validate()):
                method.muted -= {part}
            else:
                score = without
        return score

    def _replace_failed_folds(self) -> ByFold:
        """By the median fold, judged on the same rows. It gives what the others left out."""
        method, left_out = self.method, self.split.validation
        if method.folds < 3:
            return left_out
        found = self.validate.on(ByFold.of([self.sample] * method.folds))()
        usual = np.argsort(found.fold_loss)[(method.folds - 1) // 2]
        excess = found.fold_loss - found.fold_loss[usual]
        is_far = ~(found.fold_rmse <= FAILED_RMSE * found.fold_rmse[usual]) & np.isfinite(
            found.rmse
        )
        is_failed = excess > np.where(is_far, 0, FAILED_LOSS)
        with torch.no_grad():
            for parameter in method.parameters():
                parameter[torch.from_numpy(is_failed)] = parameter[usual].clone()
        (kept,) = (~is_failed[left_out.fold]).nonzero()
        return ByFold(left_out.tracks.take(kept), left_out.fold[kept])
