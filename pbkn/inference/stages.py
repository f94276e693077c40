"""The order of training. `ekf_tuned` comes first, and every other method starts from it.

`bkn` then tries its optional parts in turn, and keeps those that gain on the left-out folds.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np
import torch

from pbkn.common.errors import PbknError
from pbkn.data.tracks import Integers, Tracks
from pbkn.filters.base import Method, Options
from pbkn.filters.bkn.method import BKN
from pbkn.filters.bkn.step import AugmentedFilter
from pbkn.filters.ekf_tuned import TunedEKF
from pbkn.filters.scales import Scales
from pbkn.filters.scan import Readout, Scan, estimates
from pbkn.filters.trained import Residuals, Trained
from pbkn.inference import folds, losses
from pbkn.inference.eager import ScanEnsemble
from pbkn.inference.folds import ByFold, Split
from pbkn.inference.guide import isolated
from pbkn.inference.losses import Objective
from pbkn.inference.survey import survey
from pbkn.inference.training import Plan, Run, set_weights, train, weights_of
from pbkn.inference.validation import Validation, Validator

USUAL_ROWS = 30_000  # with more, a network takes up to twice its usual steps
# Beside labels, the observations' likelihood tells white noise from drift, and blackouts show how
# errors grow. Without labels they are all there is.
WITH_TRUTH, WITHOUT_TRUTH = Objective("nll", 0.3, 0.05, True), Objective("nll", 1.0, 0.3)
LEAST_GAIN, LEAST_STANDARD_ERRORS = 0.001, 0.5  # of the loss, for a part to stay
FAILED_RMSE = 2.0  # times the median fold's, on the same rows


class Stage(NamedTuple):
    name: str
    parts: tuple[str, ...]
    steps: int
    rate: float  # of all but the weights of δ and of the network
    patience: float


BASE = Stage("level", ("level", "report"), 60, 0.08, 1e9)
OPTIONAL = (
    Stage("hidden", ("tails", "delay", "damping", "push", "drift"), 180, 0.1, 1e9),
    Stage("correction", ("correction",), 150, 0.03, 0.5),
)
NETWORK_RATE = 0.015  # of the constants, while the network trains
CORRECTION_RATE = 0.02


class Scans(Protocol):
    """Time loops of one method."""

    is_compiled: bool

    def __call__(self, readout: Readout) -> Scan: ...


class Outcome(NamedTuple):
    method: Trained
    run: Run  # of the last stage
    score: Validation | None = None  # of `method`, on the left-out rows
    rival: Validation | None = None  # of `ekf_tuned`, on the same
    left_out: ByFold | None = None  # rows whose errors are like those on new data


class _Interrupted(Exception):
    pass


@dataclass
class Stages:
    tracks: Tracks  # with the targets for truth
    recording: Integers  # of each row
    validation: Tracks | None
    steps: int | None
    seed: int
    scans: Callable[[Method], Scans]
    progress: Callable[[str, int], AbstractContextManager[Callable[[Run], None]]]

    def train(self, name: str, method: Trained, loss: str) -> Outcome:
        outcome = self._without_gate(name, method, loss)
        if not isinstance(method := outcome.method, AugmentedFilter):
            return outcome
        # The gate has no gradient, and is there for what training never showed. So it comes last.
        if outcome.score is not None:
            method.gate.set_from(torch.from_numpy(outcome.score.z), "level" in method.parts)
        return outcome._replace(method=method.with_parts({*method.parts, "gate"}))

    def _without_gate(self, name: str, method: Trained, loss: str) -> Outcome:
        tracks, judged = self.tracks, judged_rows(method.scales, self.tracks)
        self.sample = folds.sample(tracks, judged, self.seed)
        if self.validation is None:
            # `ekf_tuned` has too few parameters to overfit, so nothing is held out from it.
            whole = Split.of(tracks, self.sample)
            self.split = folds.cross_fitted(tracks, judged, self.recording, method.folds, self.seed)
        else:
            given = self.validation.only_at(judged_rows(method.scales, self.validation))
            whole = self.split = Split.of(self.tracks, given)
        if isinstance(method, TunedEKF):
            tuned = method
        else:
            with isolated(self.seed):
                tuned = TunedEKF(method.ss, method.scales, method.guide, Options())
        tuned = tuned.with_parts(_stated_parts(tuned))
        scans = self.scans(tuned)
        if isinstance(method, TunedEKF):
            return self._tuned(tuned, scans, whole, loss, self.steps)
        first = self._tuned(tuned, scans, whole, "nll", self._at_most(tuned.schedule.steps))

        known = np.isfinite(self.tracks.truth)
        labels = int(known[:, : method.m].sum() or known.sum())
        seen = survey(
            ScanEnsemble(tuned, scans(estimates(tuned)), 1, self.seed), self.sample, labels
        )
        with isolated(self.seed), torch.no_grad():
            method.initialise_from(tuned, seen)
        self.best = Outcome(method, Run(interrupted=True))
        if first.run.interrupted:
            return self.best
        try:
            objective, left_out = _objective(tuned, "nll"), self.split.validation
            scan = scans(losses.terms(tuned, objective))
            rival = Validator(
                tuned, scan, objective, left_out._replace(fold=0 * left_out.fold), self.seed
            )()
            if isinstance(method, BKN):
                return self._in_stages(method, loss, seen)._replace(rival=rival)
            run, _ = self._last_stage(name, method, loss, seen)
            return Outcome(method, run, run.checks.get(run.best_step), rival)
        except (KeyboardInterrupt, _Interrupted):  # the loop itself handles one within its steps
            return self.best._replace(run=replace(self.best.run, interrupted=True), score=None)

    def _at_most(self, usual: int) -> int | None:
        """A user who asks for few steps gets short early stages too."""
        return None if self.steps is None or self.steps >= usual else max(self.steps, 20)

    def _tuned(
        self, method: TunedEKF, scans: Scans, split: Split, loss: str, steps: int | None
    ) -> Outcome:
        schedule = method.schedule
        steps = (
            (schedule.steps if scans.is_compiled else schedule.steps_in_torch)
            if steps is None
            else steps
        )
        plan = Plan(split.training, _objective(method, loss), steps, schedule.rate)
        run, _ = self._run("ekf_tuned", method, scans, plan, split.validation)
        return Outcome(method, run, run.checks.get(run.best_step), left_out=split.validation)

    def _last_stage(
        self, name: str, method: Trained, loss: str, seen: Residuals
    ) -> tuple[Run, Validator]:
        schedule, scans = method.schedule, self.scans(method)
        longer = min(max(len(self.tracks.rows) / USUAL_ROWS, 1) ** 0.3, 2)
        usual = schedule.steps if scans.is_compiled else schedule.steps_in_torch
        steps = round(longer * usual) if self.steps is None else self.steps
        plan = Plan(
            self.split.training,
            _objective(method, loss),
            steps,
            schedule.rate,
            independent=seen.independent,
        )
        if isinstance(method, BKN):
            plan = replace(
                plan,
                rate=NETWORK_RATE,
                checks=10,
                slow=("network.", "correction."),
                slow_rate=schedule.rate,
            )
        return self._run(name, method, scans, plan, self.split.validation)

    def _stage(self, method: BKN, stage: Stage, seen: Residuals) -> tuple[Run, Validator]:
        scans = self.scans(method)
        steps = self._at_most(stage.steps) or (
            stage.steps if scans.is_compiled else stage.steps // 3
        )
        plan = Plan(
            self.split.training,
            _objective(method, "nll"),
            steps,
            stage.rate,
            3,
            seen.independent,
            ("correction.",),
            CORRECTION_RATE,
            stage.patience,
        )
        run, validate = self._run(stage.name, method, scans, plan, self.split.validation)
        if run.interrupted:
            raise _Interrupted
        return run, validate

    def _in_stages(self, method: BKN, loss: str, seen: Residuals) -> Outcome:
        stated, has_truth = _stated_parts(method), bool(method.scales.structure.has_truth)
        # Without labels, nothing could show that errors follow the innovations' level.
        method = method.with_parts(stated | set(BASE.parts if has_truth else ()))
        self.best = self.best._replace(method=method)
        run, validate = self._stage(method, BASE, seen)
        score = run.checks[run.best_step]
        for stage in OPTIONAL:
            new = [
                part
                for part in stage.parts
                if part not in stated and (has_truth or part in _SEEN_WITHOUT_TRUTH)
            ]
            if not new:
                continue
            before, trial = weights_of(method), method.with_parts({*method.parts, *new})
            if (
                "drift" in new
                and has_truth
                and method.scales.labelled[method.scales.resolution > 0].all()
            ):
                trial.drift.initialise_from(trial.noise.member(torch.arange(trial.folds))["r"])
                trial.report.log_scale.data.zero_()
            try:
                run, own = self._stage(trial, stage, seen)
            except _Interrupted:
                set_weights(method, before)
                raise
            found = _muted_where_idle(trial, new, own, run.checks[run.best_step])
            if _gains(found, score):
                method, score, validate = trial.with_parts(trial.parts - trial.muted), found, own
                method.muted = frozenset()
                self.best = self.best._replace(method=method)
            else:
                set_weights(method, before)

        before, trial = weights_of(method), method.with_parts({*method.parts, "network"})
        run, own = self._last_stage("bkn", trial, loss, seen)
        if run.checks and (loss != "nll" or _gains(run.checks[run.best_step], run.checks[0])):
            method, score, validate = trial, run.checks[run.best_step], own
        else:
            set_weights(method, before)
            run.best_step = 0
        self.best = Outcome(method, run, score, left_out=self.split.validation)
        return self.best if run.interrupted else self._without_failed_folds(validate)

    def _without_failed_folds(self, validate: Validator) -> Outcome:
        """A fold that is far worse than the others on the same rows makes way for the median one."""
        method, left_out = self.best.method, self.split.validation
        if method.folds < 3:
            return self.best
        everywhere = ByFold.of([self.sample] * method.folds)
        found = Validator(
            validate.method, validate.scan, validate.objective, everywhere, self.seed
        )()
        errors = (
            found.fold_rmse
            if method.scales.structure.has_truth
            else np.exp(found.fold_loss - found.fold_loss.min())
        )
        usual = np.argsort(found.fold_loss)[(method.folds - 1) // 2]
        is_failed = ~(errors <= FAILED_RMSE * errors[usual]) & (
            found.fold_loss > found.fold_loss[usual]
        )
        is_failed |= found.fold_loss > found.fold_loss[usual] + 1
        with torch.no_grad():
            for parameter in method.parameters():
                parameter[torch.from_numpy(is_failed)] = parameter[usual].clone()
        (kept,) = (~is_failed[left_out.fold]).nonzero()
        return self.best._replace(left_out=ByFold(left_out.tracks.take(kept), left_out.fold[kept]))

    def _run(
        self, name: str, method: Trained, scans: Scans, plan: Plan, left_out: ByFold
    ) -> tuple[Run, Validator]:
        scan = scans(losses.terms(method, plan.objective))
        validate = Validator(method, scan, plan.objective, left_out, self.seed)
        with self.progress(name, plan.steps) as show:
            run = train(method, scan, validate, plan, self.seed, show)
        if run.checks and run.checks[run.best_step].loss == np.inf:
            raise PbknError(
                f"{name} gives no finite estimate on this data. Check that f, h and their "
                "derivatives are finite for the states in it, and that its units are the model's."
            )
        return run, validate


# Without labels, a delay or a correction to h moves the state, and no observation would show it.
_SEEN_WITHOUT_TRUTH = ("tails", "damping", "push", "drift")


def with_targets(tracks: Tracks, channels: int) -> Tracks:
    """The observations follow the truth, as targets that no blackout hides."""
    return replace(tracks, truth=np.hstack([tracks.truth, tracks.rows[:, :channels]]))


def judged_rows(scales: Scales, tracks: Tracks) -> np.ndarray:
    """Those with a label; without any truth, those with an observation."""
    columns = slice(len(scales.centre)) if scales.structure.has_truth else slice(None)
    return np.asarray(np.isfinite(tracks.truth[:, columns]).any(axis=1))


def _stated_parts(method: Method) -> set[str]:
    """A stated accuracy needs the drift, which holds what the white noise leaves of it."""
    return {"drift"} if method.scales.structure.accuracy.isfinite().any() else set()


def _objective(method: Method, loss: str) -> Objective:
    if not method.scales.structure.has_truth:
        return WITHOUT_TRUTH
    if isinstance(method, BKN) or _stated_parts(method):
        return WITH_TRUTH._replace(loss=loss)
    return Objective(loss)


def _gains(new: Validation, old: Validation) -> bool:
    gain, standard_error = new.gain_over(old)
    return gain > max(LEAST_GAIN, LEAST_STANDARD_ERRORS * standard_error)


def _muted_where_idle(
    method: BKN, parts: list[str], validate: Validator, score: Validation
) -> Validation:
    """Mute, one by one, the parts without which the filter is no worse. Give the score then."""
    for part in parts if len(parts) > 1 else ():
        method.muted |= {part}
        if _gains(score, without := validate()):
            method.muted -= {part}
        else:
            score = without
    return score
