"""Trains `bkn` in stages. It keeps an optional part of the model if that gains on left-out rows."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pbkn.filters.bkn.method import BKN
from pbkn.filters.trainable import Residuals
from pbkn.inference.program.losses import terms
from pbkn.inference.training.data import Task, TrainingData
from pbkn.inference.training.folds import ByFold
from pbkn.inference.training.left_out import by_fold
from pbkn.inference.training.loop import Plan, Run, set_weights, weights_of
from pbkn.inference.training.objectives import objective_of, stated_parts
from pbkn.inference.training.readouts import fit_readout
from pbkn.inference.training.scanning import ScanEnsemble
from pbkn.inference.training.trainer import Outcome, Trainer
from pbkn.inference.training.validation import Validation, Validator
from pbkn.stepping.draws import isolated
from pbkn.stepping.runs import filtered
from pbkn.stepping.scan import estimates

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
READOUT_STEPS = 400


@dataclass
class Selection:
    trainer: Trainer
    method: BKN  # the best so far
    data: TrainingData
    seen: Residuals
    gains: dict[str, float] = field(default_factory=dict)

    def train(self, loss: str) -> Outcome:
        self.has_truth = bool(self.method.scales.structure.has_truth)
        self.method = self.method.with_parts({*stated_parts(self.method), *BASE.parts})
        self.task = Task(self.data.split(self.method.folds), objective_of(self.method, "nll"))
        first = weights_of(self.method)
        run, self.validate = self._run(self.method, BASE, self.task)
        self.score = run.checks[run.best_step]
        # What white noise had to do to explain errors that last is no good start for those.
        self._try(HIDDEN, first)
        if self.has_truth:
            self._try(CORRECTION)
        run, left_out = self._train_network(loss), self.task.split.validation
        if not run.interrupted:
            left_out = self._replace_failed_folds()
            self._try_readout(left_out)
        return Outcome(self.method, run, self.score, left_out=left_out, gains=self.gains)

    def _run(self, method: BKN, stage: Stage, task: Task) -> tuple[Run, Validator]:
        trainer = self.trainer
        scans = self.scans = trainer.scans(method)
        steps = (
            trainer.last_steps(method, scans)
            if stage.steps is None
            else trainer.early_steps(stage.steps, scans)
        )
        slow = ("network.", "correction."), stage.slow_rate
        plan = Plan(
            task, steps, stage.rate, stage.checks, self.seen.independent, *slow, stage.patience
        )
        run, validate = trainer.run(stage.name, method, scans, plan)
        if run.interrupted and (stage.name != NETWORK.name or not run.checks):
            raise KeyboardInterrupt
        return run, validate

    def _train_network(self, loss: str) -> Run:
        trainer, old = self.trainer, self.method
        method = old.with_parts({*old.parts, "network", *["faults"] * trainer.has_faults})
        task = plain = self.task._replace(objective=objective_of(method, loss))
        if trainer.has_faults:
            teacher = ScanEnsemble(old, trainer.scans(old)(estimates(old)), old.folds, trainer.seed)
            task = self.data.with_faults(method, loss, self.seen, teacher)
        # The noise of an IMU that is integrated would grow to cover the faults that go unnoticed.
        is_held = bool((method.rig.is_relied_on & method.rig.has_inputs).any())
        stage = NETWORK._replace(rate=NETWORK.rate / 5) if is_held else NETWORK
        run, validate = self._run(method, stage, task)
        self.validate = validate.on(plain.split.validation, plain.objective)
        self.method, before, self.score = method, self.score, self.validate()
        if loss == "nll":
            self.gains["network"] = self.score.gain_over(before)[0]
        return run

    def _try_readout(self, left_out: ByFold) -> None:
        method, seed = self.method, self.trainer.seed
        if not method.readout.is_of_use or method.folds < 2:
            return
        scan = self.scans(estimates(method))
        found = by_fold(
            filtered, lambda fold: ScanEnsemble(method, scan, 1, seed, torch.tensor(fold)), left_out
        )
        with isolated(seed):
            self.gains["readout"] = fit_readout(
                method,
                left_out,
                method.moment_layout.unpack(found),
                self.trainer.early_steps(READOUT_STEPS, self.scans),
            )
        if self.gains["readout"]:
            self.method = method = method.with_parts({*method.parts, "readout"})
            objective, rows = self.validate.objective, self.task.split.validation
            scan = self.trainer.scans(method)(terms(method, objective))
            self.score = Validator(method, scan, objective, rows, seed)()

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
            run, validate = self._run(trial, stage, self.task)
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
        method, left_out = self.method, self.task.split.validation
        if method.folds < 3:
            return left_out
        found = self.validate.on(ByFold.of([self.data.sample] * method.folds))()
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
