"""What the stages of a fit share: the compiled loops, the progress bar, and the outcome."""

from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from types import MappingProxyType
from typing import NamedTuple, Protocol

import numpy as np
from torch import Tensor

from pbkn.common.errors import PbknError
from pbkn.filters.base import Method
from pbkn.inference.constants.objective import Score
from pbkn.inference.training.folds import ByFold
from pbkn.stepping.runs import Ensemble
from pbkn.stepping.scan import Probe, Scan, Sweep


class Scans(Protocol):
    """Time loops of one method."""

    is_compiled: bool

    def __call__(self, readout: Probe) -> Scan: ...

    def sweep(self, readout: Probe) -> Sweep: ...


@dataclass
class Run:
    """What happened in a stage of training. Step 0 is the start."""

    losses: list[float] = field(default_factory=lambda: [np.nan])
    checks: dict[int, Score] = field(default_factory=dict)
    best_step: int = 0
    interrupted: bool = False
    stuck: bool = False
    has_converged: bool = True


class Outcome(NamedTuple):
    method: Method
    run: Run  # of the last stage
    score: Score | None = None  # of `method`, on the left-out rows
    rival: Score | None = None  # of `ekf_tuned`, on the same
    left_out: ByFold | None = None  # rows whose errors are like those on new data
    optimism: float = 1.0  # how much larger their squares would be, had the constants not seen them
    gains: Mapping[str, float] = MappingProxyType({})  # of each layer that was tried, in the loss
    noise: tuple[Tensor, Tensor] | None = None  # the Q and R of `rival`


@dataclass(frozen=True)
class Trainer:
    steps: int | None  # as the user asked
    seed: int
    scans: Callable[[Method], Scans]
    ensemble: Callable[[Method], Ensemble]
    progress: Callable[[str, int], AbstractContextManager[Callable[[Run], None]]]
    has_faults: bool = True  # whether `bkn` is trained on injected faults


def never_finite(name: str) -> PbknError:
    return PbknError(
        f"{name} gives no finite estimate on this data. Check that f, h and their "
        "derivatives are finite for the states in it, and that its units are the model's."
    )
