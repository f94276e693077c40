"""The order of training. `ekf_tuned` comes first, and every other method starts from it."""

import torch

from pbkn.filters.bkn.method import BKN
from pbkn.filters.ekf_tuned import TunedEKF
from pbkn.filters.trainable import Trainable
from pbkn.inference.training.data import Task, TrainingData
from pbkn.inference.training.folds import Split
from pbkn.inference.training.loop import Plan, Run
from pbkn.inference.training.objectives import objective_of, stated_parts
from pbkn.inference.training.scanning import ScanEnsemble
from pbkn.inference.training.selection import Selection
from pbkn.inference.training.survey import survey
from pbkn.inference.training.trainer import Outcome, Trainer
from pbkn.stepping.draws import isolated
from pbkn.stepping.method import Options
from pbkn.stepping.scan import estimates


def trained(
    trainer: Trainer, name: str, method: Trainable, loss: str, data: TrainingData
) -> Outcome:
    parts = stated_parts(method)
    if isinstance(method, TunedEKF):  # it has too few parameters to overfit
        tuned = method.with_parts(parts)
        outcome = _in_one_stage(trainer, name, tuned, loss, data.split(0), data.labels)
        if outcome.score is not None:
            tuned.set_gate(torch.from_numpy(outcome.score.z))
        if tuned.ss.inputs and not outcome.run.interrupted:
            scan = trainer.scans(tuned)(estimates(tuned))
            trainer.check_inputs(ScanEnsemble(tuned, scan, 1, trainer.seed))
        return outcome

    with isolated(trainer.seed):
        tuned = TunedEKF(method.ss, method.scales, method.guide, Options(), method.folds, parts)
    scans, schedule, split = trainer.scans(tuned), tuned.schedule, data.split(method.folds)
    task, steps = (
        Task(split, objective_of(tuned, "nll")),
        trainer.early_steps(schedule.steps, scans),
    )
    first, validate = trainer.run(
        "ekf_tuned", tuned, scans, Plan(task, steps, schedule.rate, independent=data.labels)
    )
    ensemble = ScanEnsemble(tuned, scans(estimates(tuned)), 1, trainer.seed)
    seen = survey(ensemble, data.sample, data.labels)
    with isolated(trainer.seed), torch.no_grad():
        method.initialise_from(tuned, seen)
    selection = Selection(trainer, method, data, seen) if isinstance(method, BKN) else None
    try:
        if first.interrupted:
            raise KeyboardInterrupt
        tuned.set_gate(torch.from_numpy(first.checks[first.best_step].z))
        rival = validate()
        trainer.check_inputs(ensemble)
        if selection is None:
            outcome = _in_one_stage(trainer, name, method, loss, split, seen.independent)
        else:
            outcome = selection.train(loss)
    except KeyboardInterrupt:  # the loop itself handles one within its steps
        return Outcome(method if selection is None else selection.method, Run(interrupted=True))
    return outcome._replace(rival=rival)


def _in_one_stage(
    trainer: Trainer, name: str, method: Trainable, loss: str, split: Split, independent: float
) -> Outcome:
    scans, task = trainer.scans(method), Task(split, objective_of(method, loss))
    steps, rate = trainer.last_steps(method, scans), method.schedule.rate
    run, _ = trainer.run(name, method, scans, Plan(task, steps, rate, independent=independent))
    return Outcome(method, run, run.checks.get(run.best_step), left_out=split.validation)
