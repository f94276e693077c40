"""The one training loop: SVI steps on windows, validation on whole trajectories."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import reduce

import numpy as np
import torch
from pyro.infer import SVI, TraceMeanField_ELBO
from torch import Tensor

from pbkn.data.tracks import Tracks
from pbkn.filters.trainable import Trainable
from pbkn.inference.program.training import TrainingProgram
from pbkn.inference.training.data import Task
from pbkn.inference.training.folds import ByFold
from pbkn.inference.training.optimiser import ClippedAdam, one_cycle
from pbkn.inference.training.validation import Validation, Validator
from pbkn.inference.training.windows import Windows
from pbkn.stepping.draws import isolated
from pbkn.stepping.scan import Scan

MOST_FAILURES_IN_A_ROW = 30
SPOILED_COPIES = 2  # of each track get faults, beside the one that stays as it is
AVERAGED = 0.06  # of a run's steps: validation takes a running mean of the weights over so many


@dataclass(frozen=True)
class Plan:
    task: Task
    steps: int
    rate: float
    checks: int = 15  # at most
    independent: float = 1.0  # targets that the data is worth
    slow: tuple[str, ...] = ()  # parameters with these prefixes take `slow_rate`
    slow_rate: float = 0.0
    patience: float = 0.0  # see `_chosen`; a few constants cannot overfit, and can have more


@dataclass
class Run:
    """What happened in training. Step 0 is the start."""

    losses: list[float] = field(default_factory=lambda: [np.nan])
    checks: dict[int, Validation] = field(default_factory=dict)
    best_step: int = 0
    interrupted: bool = False
    stuck: bool = False


def weights_of(method: Trainable) -> dict[str, Tensor]:
    return {name: value.detach().clone() for name, value in method.named_parameters()}


@torch.no_grad()
def set_weights(method: Trainable, weights: dict[str, Tensor]) -> None:
    for name, value in method.named_parameters():
        value.copy_(weights[name])


def _chosen(checks: dict[int, Validation], patience: float) -> int:
    """The last step that is within `patience` standard errors of the best."""
    fewest = min(check.lost for check in checks.values())
    checks = {step: check for step, check in checks.items() if check.lost == fewest}
    best = reduce(lambda a, b: b if b.gain_over(a)[0] > 0 else a, checks.values())
    gains = {step: check.gain_over(best) for step, check in checks.items()}
    near = [step for step, (gain, error) in gains.items() if not gain <= -patience * error]
    return max(near + [step for step, check in checks.items() if check is best])


def train(
    method: Trainable,
    scan: Scan,
    validate: Validator,
    plan: Plan,
    seed: int,
    on_step: Callable[[Run], None],
) -> Run:
    """Follow the plan, and leave `method` with the weights that did best in validation.

    All folds train side by side, and stop at one step: a step chosen for each would flatter it.
    """
    run, kept, steps = Run(), {0: weights_of(method)}, plan.steps
    # A time loop's cost follows its length, and validation should cost less than training.
    interval = max(25, -(-steps // plan.checks), int(validate.tracks.lengths.max()) // 80)

    average = weights_of(method)

    def check(step: int) -> None:
        own, kept[step] = weights_of(method), {name: each.clone() for name, each in average.items()}
        set_weights(method, average)
        run.checks[step] = validate()
        set_weights(method, own)
        run.best_step = _chosen(run.checks, plan.patience)

    try:
        with (
            isolated(seed),
            torch.enable_grad(),
            warnings.catch_warnings(),
            np.errstate(invalid="ignore"),
        ):
            warnings.filterwarnings("ignore", "Encountered")  # Pyro on a NaN loss, which is skipped
            check(0)
            learn, failures = _Learner(method, scan, plan, seed), 0
            for step in range(1, steps + 1):
                run.losses.append(learn(step, step / steps))
                failures = failures + 1 if np.isnan(run.losses[-1]) else 0
                if failures == min(MOST_FAILURES_IN_A_ROW, steps):
                    run.stuck = True
                    break
                for name, value in method.named_parameters():
                    average[name].lerp_(value.detach(), 1 / (1 + AVERAGED * steps))
                if step % interval == 0 or step == steps:
                    check(step)
                on_step(run)
    except KeyboardInterrupt:
        run.interrupted = True
    set_weights(method, kept[run.best_step])
    method.zero_grad()
    return run


def program_and_windows(
    method: Trainable, scan: Scan, plan: Plan, seed: int
) -> tuple[TrainingProgram, Windows]:
    (data, _), objective, faults, spoiled = plan.task
    data = data if objective.observed else data.labels_only(method.m)
    known, sound = np.isfinite(data.tracks.truth), len(data.fold)
    labels = int(known[:, : method.m].sum() or known.sum()) // method.folds
    parts = [data, *[spoiled] * SPOILED_COPIES] if spoiled else [data]
    tracks, _ = Tracks.joined([part.tracks for part in parts]).subdivided(
        method.longest_step, method.n
    )
    data = ByFold(tracks, np.concatenate([part.fold for part in parts]))
    windows = Windows(method, data, objective.hidden, seed, faults(seed) if faults else None, sound)
    program = TrainingProgram(method, scan, objective, max(labels, 1), plan.independent)
    # Windows go on from each other's ends, so the later ones need a first pass.
    with torch.no_grad():
        for _, batch in zip(range(plan.steps), windows.first_pass(), strict=False):
            TraceMeanField_ELBO().loss(program.model, program.guide, batch)
            windows.hand_on(batch)
    return program, windows


class _Learner:
    """One SVI step a call. It gives a fold's mean loss, or NaN if the step had to be skipped."""

    def __init__(self, method: Trainable, scan: Scan, plan: Plan, seed: int) -> None:
        self.method, (program, self.windows) = method, program_and_windows(method, scan, plan, seed)
        self.count = self.windows.batch_size(method.schedule.batch_rows)
        rates = {
            parameter: plan.slow_rate if name.startswith(plan.slow) else plan.rate
            for name, parameter in method.named_parameters()
        }
        self.optimiser, elbo = ClippedAdam(rates, method.folds), TraceMeanField_ELBO()

        def loss_and_grads(*args: object) -> float:
            # The ELBO's own would look for parameters in the global store.
            value = elbo.differentiable_loss(*args)
            if value.requires_grad:
                value.backward(inputs=list(rates))
            return value.item() / method.folds

        self.svi = SVI(program.model, program.guide, self.optimiser, elbo.loss, loss_and_grads)

    def __call__(self, step: int, progress: float) -> float:
        self.optimiser.prepare(one_cycle(progress), self.method.frozen(step))
        batch = self.windows.next(self.count)._replace(beta=self.method.beta(progress))
        value = self.svi.step(batch)
        self.windows.hand_on(batch)
        return value if self.optimiser.stepped and not batch.lost.all() else np.nan
