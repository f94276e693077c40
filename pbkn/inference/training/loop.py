"""The one training loop of the networks: SVI steps on windows, validation on whole trajectories."""

import warnings
from collections.abc import Callable

import numpy as np
import torch
from pyro.infer import SVI, TraceMeanField_ELBO
from torch import nn
from torch.optim.swa_utils import get_ema_multi_avg_fn

from pbkn.inference.constants.objective import Score
from pbkn.inference.program.training import TrainingProgram
from pbkn.inference.training.optimiser import ClippedAdam
from pbkn.inference.training.trainer import Run
from pbkn.inference.training.windows import Windows
from pbkn.stepping.draws import isolated

MOST_FAILURES_IN_A_ROW = 30
AVERAGED = 0.06  # of a run's steps: validation takes a running mean of the weights over so many


def train(
    program: TrainingProgram,
    windows: Windows,
    validate: Callable[[], Score],
    steps: int,
    interval: int,
    seed: int,
    on_step: Callable[[Run], None],
    stops_early: bool = True,
    gives_up: bool = False,
) -> Run:
    """Leave the method with the weights that did best in validation, which comes at an `interval`.

    Unless it `stops_early`, those are the last with which no more estimates were lost. If it
    `gives_up`, it ends at a first check that is worse than the start.
    All folds train side by side, and stop at one step: a step chosen for each would flatter it.
    """
    run, parameters = Run(), program.method.trained()
    average, best = _copies(parameters), _copies(parameters)
    update_average = get_ema_multi_avg_fn(1 - 1 / (1 + AVERAGED * steps))

    def check(step: int) -> None:
        own = _copies(parameters)
        _set(parameters, average)
        run.checks[step] = validate()
        _set(parameters, own)
        new, old = run.checks[step], run.checks[run.best_step]
        is_better = new.loss < old.loss or not stops_early
        if new.lost < old.lost or (new.lost == old.lost and is_better):
            run.best_step = step
            _set(best, average)

    try:
        with (
            isolated(seed),
            torch.enable_grad(),
            warnings.catch_warnings(),
            np.errstate(invalid="ignore"),
        ):
            warnings.filterwarnings("ignore", "Encountered")  # Pyro on a NaN loss, which is skipped
            check(0)
            learn, failures = _Learner(program, windows, steps), 0
            for step in range(1, steps + 1):
                run.losses.append(learn(step, step / steps))
                failures = failures + 1 if np.isnan(run.losses[-1]) else 0
                if failures == min(MOST_FAILURES_IN_A_ROW, steps):
                    run.stuck = True
                    break
                update_average(average, list(parameters), step)
                if step % interval == 0 or step == steps:
                    check(step)
                on_step(run)
                if gives_up and step == interval and run.checks[step].loss > run.checks[0].loss:
                    break
    except KeyboardInterrupt:
        run.interrupted = True
    _set(parameters, best)
    program.method.zero_grad()
    return run


def _copies(parameters: list[nn.Parameter]) -> list[torch.Tensor]:
    return [each.detach().clone() for each in parameters]


@torch.no_grad()
def _set(targets: list[nn.Parameter] | list[torch.Tensor], values: list[torch.Tensor]) -> None:
    for target, value in zip(targets, values, strict=True):
        target.copy_(value)


@torch.no_grad()
def pass_over(program: TrainingProgram, windows: Windows) -> None:
    """Windows go on from each other's ends, so the later ones need a first pass."""
    for batch in windows.first_pass():
        TraceMeanField_ELBO().loss(program.model, program.guide, batch)
        windows.hand_on(batch)


class _Learner:
    """One SVI step a call. It gives a fold's mean loss, or NaN if the step had to be skipped."""

    def __init__(self, program: TrainingProgram, windows: Windows, steps: int) -> None:
        self.method, self.windows, parameters = program.method, windows, program.method.trained()
        if steps:
            pass_over(program, windows)
        self.optimiser = ClippedAdam(
            parameters, self.method.schedule.rate, steps, self.method.folds
        )
        elbo = TraceMeanField_ELBO()

        def loss_and_grads(*args: object) -> float:
            # The ELBO's own would look for parameters in the global store.
            value = elbo.differentiable_loss(*args)
            if value.requires_grad:
                value.backward(inputs=parameters)
            return value.item() / self.method.folds

        self.svi = SVI(program.model, program.guide, self.optimiser, elbo.loss, loss_and_grads)

    def __call__(self, step: int, progress: float) -> float:
        self.optimiser.prepare(self.method.frozen(step))
        batch = self.windows.next()._replace(beta=self.method.beta(progress))
        value = self.svi.step(batch)
        self.windows.hand_on(batch)
        return value if self.optimiser.stepped and not batch.lost.all() else np.nan
