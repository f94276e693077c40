"""The order of training. `ekf_tuned` comes first, and every other method starts from it."""

import numpy as np
import torch

from pbkn.data.tracks import Integers, Tracks
from pbkn.filters.base import Options
from pbkn.filters.bkn.method import BKN
from pbkn.filters.bkn.step import AugmentedFilter
from pbkn.filters.ekf_tuned import TunedEKF
from pbkn.filters.scan import estimates
from pbkn.filters.trainable import Trainable
from pbkn.inference.ensemble.eager import ScanEnsemble
from pbkn.inference.program.guide import isolated
from pbkn.inference.training import folds
from pbkn.inference.training.folds import Split
from pbkn.inference.training.loop import Run
from pbkn.inference.training.objectives import judged_rows, stated_parts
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
    if validation is None:
        # `ekf_tuned` has too few parameters to overfit, so nothing is held out from it.
        whole = Split.of(tracks, sample)
        split = folds.cross_fitted(tracks, judged, recording, method.folds, trainer.seed)
    else:
        whole = split = Split.of(tracks, validation.only_at(judged_rows(method.scales, validation)))
    if isinstance(method, TunedEKF):
        method = method.with_parts(stated_parts(method))
        return _with_gate(_in_one_stage(trainer, name, method, loss, whole))

    with isolated(trainer.seed):
        tuned = TunedEKF(method.ss, method.scales, method.guide, Options())
    tuned = tuned.with_parts(stated_parts(tuned))
    scans, schedule = trainer.scans(tuned), tuned.schedule
    steps = trainer.early_steps(schedule.steps, scans)
    first, validate = trainer.run(
        "ekf_tuned", tuned, scans, whole, "nll", steps=steps, rate=schedule.rate
    )
    known = np.isfinite(tracks.truth)
    labels = int(known[:, : method.m].sum() or known.sum())
    seen = survey(ScanEnsemble(tuned, scans(estimates(tuned)), 1, trainer.seed), sample, labels)
    with isolated(trainer.seed), torch.no_grad():
        method.initialise_from(tuned, seen)
    selection = (
        Selection(trainer, method, split, sample, seen.independent)
        if isinstance(method, BKN)
        else None
    )
    try:
        if first.interrupted:
            raise KeyboardInterrupt
        rival = validate.on(split.validation._replace(fold=0 * split.validation.fold))()
        if selection is not None:
            outcome = selection.train(loss)
        else:
            outcome = _in_one_stage(trainer, name, method, loss, split, seen.independent)
    except KeyboardInterrupt:  # the loop itself handles one within its steps
        return _with_gate(
            Outcome(method if selection is None else selection.method, Run(interrupted=True))
        )
    return _with_gate(outcome._replace(rival=rival))


def _in_one_stage(
    trainer: Trainer,
    name: str,
    method: Trainable,
    loss: str,
    split: Split,
    independent: float = 1.0,
) -> Outcome:
    scans, rate = trainer.scans(method), method.schedule.rate
    steps = trainer.last_steps(method, scans)
    run, _ = trainer.run(
        name, method, scans, split, loss, steps=steps, rate=rate, independent=independent
    )
    return Outcome(method, run, run.checks.get(run.best_step), left_out=split.validation)


def _with_gate(outcome: Outcome) -> Outcome:
    """The gate has no gradient, and is there for what training never showed. So it comes last."""
    if not isinstance(method := outcome.method, AugmentedFilter):
        return outcome
    if outcome.score is not None:
        method.gate.set_from(torch.from_numpy(outcome.score.z), "level" in method.parts)
    return outcome._replace(method=method.with_parts({*method.parts, "gate"}))
