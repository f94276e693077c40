"""The order of training. `ekf_tuned` comes first, and every other method starts from it."""

import numpy as np
import torch

from pbkn.data.tracks import Integers, Tracks
from pbkn.filters.base import Options
from pbkn.filters.bkn.method import BKN
from pbkn.filters.ekf_tuned import TunedEKF
from pbkn.filters.scan import estimates
from pbkn.filters.trainable import Trainable
from pbkn.inference.ensemble.eager import ScanEnsemble
from pbkn.inference.program.guide import isolated
from pbkn.inference.training import folds
from pbkn.inference.training.folds import Split
from pbkn.inference.training.loop import Run
from pbkn.inference.training.objectives import judged_rows, objective_of, stated_parts
from pbkn.inference.training.selection import Selection
from pbkn.inference.training.survey import survey
from pbkn.inference.training.trainer import Outcome, Trainer


def trained(
    trainer: Trainer,
    name: str,
    method: Trainable,
    loss: str,
    tracks: Tracks,
    recording: Integers,
    validation: Tracks | None,
) -> Outcome:
    """The tracks have the targets for truth, and `recording` numbers each row's."""
    judged = judged_rows(method.scales, tracks)
    sample = folds.sample(tracks, judged, trainer.seed)
    if validation is not None:
        validation = validation.only_at(judged_rows(method.scales, validation))

    def split_of(tracks: Tracks) -> Split:
        if validation is not None:
            return Split.of(tracks, validation)
        if isinstance(method, TunedEKF):  # it has too few parameters to overfit
            return Split.of(tracks, sample)
        return folds.cross_fitted(tracks, judged, recording, method.folds, trainer.seed)

    split, parts = split_of(tracks), stated_parts(method)
    if isinstance(method, TunedEKF):
        outcome = _in_one_stage(trainer, name, tuned := method.with_parts(parts), loss, split)
        if outcome.score is not None:
            tuned.set_gate(torch.from_numpy(outcome.score.z))
        return outcome

    with isolated(trainer.seed):
        tuned = TunedEKF(method.ss, method.scales, method.guide, Options(), method.folds, parts)
    scans, schedule, objective = trainer.scans(tuned), tuned.schedule, objective_of(tuned, "nll")
    steps = trainer.early_steps(schedule.steps, scans)
    first, validate = trainer.run(
        "ekf_tuned",
        tuned,
        scans,
        split,
        objective,
        steps=steps,
        rate=schedule.rate,
        independent=_count(tracks, method),
    )
    seen = survey(
        ScanEnsemble(tuned, scans(estimates(tuned)), 1, trainer.seed),
        sample,
        _count(tracks, method),
    )
    with isolated(trainer.seed), torch.no_grad():
        method.initialise_from(tuned, seen)
    selection = None
    if isinstance(method, BKN):
        selection = Selection(trainer, method, tracks, split_of, sample, seen)
    try:
        if first.interrupted:
            raise KeyboardInterrupt
        tuned.set_gate(torch.from_numpy(first.checks[first.best_step].z))
        rival = validate()
        if selection is not None:
            return selection.train(loss)._replace(rival=rival)
        return _in_one_stage(trainer, name, method, loss, split, seen.independent)._replace(
            rival=rival
        )
    except KeyboardInterrupt:  # the loop itself handles one within its steps
        return Outcome(method if selection is None else selection.method, Run(interrupted=True))


def _count(tracks: Tracks, method: Trainable) -> int:
    """Of the labels; without any, of the observations."""
    known = np.isfinite(tracks.truth)
    return int(known[:, : method.m].sum() or known.sum())


def _in_one_stage(
    trainer: Trainer, name: str, method: Trainable, loss: str, split: Split, independent: float = 0
) -> Outcome:
    scans, objective = trainer.scans(method), objective_of(method, loss)
    independent = independent or _count(split.training.tracks, method)
    plan = {"steps": trainer.last_steps(method, scans), "rate": method.schedule.rate}
    run, _ = trainer.run(name, method, scans, split, objective, **plan, independent=independent)
    return Outcome(method, run, run.checks.get(run.best_step), None, split.validation, independent)
