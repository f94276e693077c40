"""The one training loop: SVI steps on windows, validation on whole trajectories."""

import copy
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import torch
from pyro.infer import SVI, Trace_ELBO
from torch import nn

from pbkn.data.tracks import Tracks
from pbkn.filters.base import Method, Scan
from pbkn.inference.ensemble import ScanEnsemble
from pbkn.inference.guide import isolated
from pbkn.inference.model import Lost, Training
from pbkn.inference.optimiser import ClippedAdam, one_cycle
from pbkn.inference.validation import Validation, validate
from pbkn.inference.windows import TrainingBatch, Windows

CHECKS = 15  # at most
VALIDATION_MEMBERS = 4
MOST_FAILURES_IN_A_ROW = 30


@dataclass(frozen=True)
class Plan:
    training: Tracks
    validation: Tracks
    loss: str
    steps: int
    rate: float
    parameters: list[nn.Parameter]
    margin: float = 0.0  # by which validation must improve on the start, to be more than luck


@dataclass
class Run:
    """What happened in training. Step 0 is the start."""

    losses: list[float] = field(default_factory=lambda: [np.nan])
    checks: dict[int, Validation] = field(default_factory=dict)
    best_step: int = 0
    interrupted: bool = False
    stuck: bool = False


def train(method: Method, scan: Scan, plan: Plan, seed: int, on_step: Callable[[Run], None]) -> Run:
    """Follow the plan, and leave `method` with the weights that did best in validation."""
    run, best, steps = Run(), copy.deepcopy(method.state_dict()), plan.steps
    members = VALIDATION_MEMBERS if method.is_bayesian and not method.is_own_ensemble else 1
    # A time loop's cost follows its length, and validation should cost less than training.
    interval = max(25, -(-steps // CHECKS), int(plan.validation.lengths.max()) // 80)

    def rank(step: int) -> tuple[int, float]:
        return run.checks[step].lost, run.checks[step].loss + (plan.margin if step else 0.0)

    def check(step: int) -> None:
        nonlocal best
        ensemble = ScanEnsemble(method, scan, members, seed)
        run.checks[step] = validate(ensemble, plan.validation, plan.loss)
        if rank(step) < rank(run.best_step):
            best, run.best_step = copy.deepcopy(method.state_dict()), step

    try:
        with isolated(seed), torch.enable_grad(), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Encountered")  # Pyro on a NaN loss, which is skipped
            learn, failures = _Learner(method, scan, plan, seed), 0
            check(0)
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
    method.load_state_dict(best)
    method.zero_grad()
    return run


class _Learner:
    """One SVI step a call. It gives the loss, or NaN if the step had to be skipped."""

    def __init__(self, method: Method, scan: Scan, plan: Plan, seed: int) -> None:
        self.method, self.rate = method, plan.rate
        tracks, parameters = plan.training, plan.parameters
        wanted = method.schedule.always_restarts or np.isnan(tracks.initial_state).any()
        restarts = bool(wanted and method.scales.placeable)
        self.windows = Windows(
            tracks,
            method.schedule.window,
            method.n,
            method.state_size,
            method.origin,
            restarts,
            seed,
        )
        self.count = self.windows.batch_size(method.schedule.batch_rows)
        self.optimiser, elbo = ClippedAdam(parameters), Trace_ELBO()
        program = Training(method, scan, plan.loss, method.penalty(tracks.labels))

        def loss_and_grads(*args: object) -> float:
            # Trace_ELBO's own would look for parameters in the global store.
            value = elbo.differentiable_loss(*args)
            value.backward(inputs=parameters)
            return value.item()

        self.svi = SVI(program.model, program.guide, self.optimiser, elbo.loss, loss_and_grads)

    def __call__(self, step: int, progress: float) -> float:
        method = self.method
        self.optimiser.prepare(self.rate * one_cycle(progress), method.frozen(step))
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
