"""The one training loop: SVI steps on windows, validation on whole trajectories."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import torch
from pyro.infer import SVI, Trace_ELBO
from torch import Tensor

from pbkn.filters.scan import Scan
from pbkn.filters.trained import Trained
from pbkn.inference.folds import ByFold
from pbkn.inference.guide import isolated
from pbkn.inference.losses import Objective
from pbkn.inference.model import Lost, Training
from pbkn.inference.optimiser import ClippedAdam, one_cycle
from pbkn.inference.validation import Validation, Validator
from pbkn.inference.windows import TrainingBatch, Windows

MOST_FAILURES_IN_A_ROW = 30
# A fold whose validation loss is this far above its own best has gone wrong, and goes back there.
SETBACK = 0.3


@dataclass(frozen=True)
class Plan:
    training: ByFold
    objective: Objective
    steps: int
    rate: float
    checks: int = 15  # at most
    independent: float = 1.0  # targets that the data is worth
    slow: tuple[str, ...] = ()  # parameters with these prefixes take `slow_rate`
    slow_rate: float = 0.0


@dataclass
class Run:
    """What happened in training. Step 0 is the start."""

    losses: list[float] = field(default_factory=lambda: [np.nan])
    checks: dict[int, Validation] = field(default_factory=dict)
    best_step: int = 0
    interrupted: bool = False
    stuck: bool = False


def weights_of(method: Trained) -> dict[str, Tensor]:
    return {name: value.detach().clone() for name, value in method.named_parameters()}


@torch.no_grad()
def set_weights(method: Trained, weights: dict[str, Tensor], fold: int | None = None) -> None:
    own = ... if fold is None else fold
    for name, value in method.named_parameters():
        value[own] = weights[name][own]


def train(
    method: Trained,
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

    def setbacks() -> np.ndarray:
        """(check, fold)."""
        losses = np.array([check.fold_loss for check in run.checks.values()])
        return np.nan_to_num(losses - losses.min(axis=0), nan=np.inf)

    def check(step: int) -> None:
        kept[step] = weights_of(method)
        run.checks[step] = validate()
        overall = setbacks() if method.folds == 1 else setbacks().clip(max=SETBACK)
        run.best_step = list(run.checks)[overall.sum(axis=1).argmin()]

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
                if step % interval == 0 or step == steps:
                    check(step)
                on_step(run)
    except KeyboardInterrupt:
        run.interrupted = True
    set_weights(method, kept[run.best_step])
    method.zero_grad()
    if method.folds > 1 and not run.interrupted:
        checked, behind = list(run.checks), setbacks()
        (failed,) = (behind[checked.index(run.best_step)] > SETBACK).nonzero()
        for fold in failed:
            set_weights(method, kept[checked[behind[:, fold].argmin()]], fold)
        if len(failed):
            run.checks[run.best_step] = validate()
    return run


class _Learner:
    """One SVI step a call. It gives a fold's mean loss, or NaN if the step had to be skipped."""

    def __init__(self, method: Trained, scan: Scan, plan: Plan, seed: int) -> None:
        self.method = method
        data = plan.training if plan.objective.observed else plan.training.labels_only(method.m)
        tracks, _ = data.tracks.subdivided(method.longest_step, method.n)
        self.windows = Windows(method, data._replace(tracks=tracks), plan.objective.hidden, seed)
        self.count = self.windows.batch_size(method.schedule.batch_rows)
        rates = {
            parameter: plan.slow_rate if name.startswith(plan.slow) else plan.rate
            for name, parameter in method.named_parameters()
        }
        self.optimiser, elbo = ClippedAdam(rates, method.folds), Trace_ELBO()
        known = np.isfinite(tracks.truth)
        labels = int(known[:, : method.m].sum() or known.sum()) // method.folds
        program = Training(method, scan, plan.objective, max(labels, 1), plan.independent)

        def loss_and_grads(*args: object) -> float:
            # Trace_ELBO's own would look for parameters in the global store.
            value = elbo.differentiable_loss(*args)
            value.backward(inputs=list(rates))
            return value.item() / method.folds

        self.svi = SVI(program.model, program.guide, self.optimiser, elbo.loss, loss_and_grads)

    def __call__(self, step: int, progress: float) -> float:
        method = self.method
        self.optimiser.prepare(one_cycle(progress), method.frozen(step))
        batch: TrainingBatch = self.windows.next(self.count)
        while len(batch.rows):
            try:
                value = self.svi.step(batch, method.beta(progress))
            except Lost as error:  # one bad track must not spoil the others
                self.windows.forget(batch.window.numpy()[error.args[0]])
                batch = batch.without(error.args[0])
            else:
                self.windows.hand_on(batch)
                return value if self.optimiser.stepped else np.nan
        return np.nan
