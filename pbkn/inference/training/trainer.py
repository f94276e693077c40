"""Runs one stage of training, with its compiled loop, its validation and its progress bar."""

from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass
from types import MappingProxyType
from typing import NamedTuple, Protocol

import numpy as np

from pbkn.common.errors import PbknError
from pbkn.filters.base import Method
from pbkn.filters.trainable import Trainable
from pbkn.inference.program import losses
from pbkn.inference.training.folds import ByFold
from pbkn.inference.training.loop import Plan, Run, train
from pbkn.inference.training.validation import Validation, Validator
from pbkn.stepping.runs import Ensemble
from pbkn.stepping.scan import Readout, Scan

USUAL_ROWS = 30_000  # with more, a network takes up to twice its usual steps
FEWEST_EARLY_STEPS = 20


class Scans(Protocol):
    """Time loops of one method."""

    is_compiled: bool

    def __call__(self, readout: Readout) -> Scan: ...


class Outcome(NamedTuple):
    method: Trainable
    run: Run  # of the last stage
    score: Validation | None = None  # of `method`, on the left-out rows
    rival: Validation | None = None  # of `ekf_tuned`, on the same
    left_out: ByFold | None = None  # rows whose errors are like those on new data
    gains: Mapping[str, float] = MappingProxyType({})  # of each part that was tried, in the loss


@dataclass(frozen=True)
class Trainer:
    steps: int | None  # as the user asked
    seed: int
    rows: int
    scans: Callable[[Method], Scans]
    progress: Callable[[str, int], AbstractContextManager[Callable[[Run], None]]]
    check_inputs: Callable[[Ensemble], None]  # is given `ekf_tuned`, which hides the least
    has_faults: bool = True  # whether `bkn` is trained on injected faults

    def early_steps(self, usual: int, scans: Scans) -> int:
        """A user who asks for few steps gets short early stages too."""
        usual = usual if scans.is_compiled else usual // 2
        return usual if self.steps is None else min(usual, max(self.steps, FEWEST_EARLY_STEPS))

    def last_steps(self, method: Trainable, scans: Scans) -> int:
        if self.steps is not None:
            return self.steps
        longer = min(max(self.rows / USUAL_ROWS, 1) ** 0.3, 2)
        schedule = method.schedule
        return round(longer * (schedule.steps if scans.is_compiled else schedule.steps_in_torch))

    def run(self, name: str, method: Trainable, scans: Scans, plan: Plan) -> tuple[Run, Validator]:
        split, objective, faults, _ = plan.task
        scan, spoiling = (
            scans(losses.terms(method, objective)),
            faults(self.seed + 1) if faults else None,
        )
        validate = Validator(method, scan, objective, split.validation, self.seed, spoiling)
        with self.progress(name, plan.steps) as show:
            run = train(method, scan, validate, plan, self.seed, show)
        if run.checks and run.checks[run.best_step].loss == np.inf:
            raise PbknError(
                f"{name} gives no finite estimate on this data. Check that f, h and their "
                "derivatives are finite for the states in it, and that its units are the model's."
            )
        return run, validate
