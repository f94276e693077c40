"""What the filter carries from row to row, and what the stages of its step hand each other."""

from typing import NamedTuple

from torch import Tensor

from pbkn.legacy.format3.bkn.cues import Reading
from pbkn.legacy.format3.bkn.level import Levels
from pbkn.legacy.format3.bkn.model import Expected, Factors, Predicted
from pbkn.legacy.format3.bkn.trust import Belief
from pbkn.legacy.format3.bkn.verdict import Verdict


class State(NamedTuple):
    x: Tensor
    hidden: Tensor  # the pushes, then the drifts
    P: Tensor  # the upper triangle, at noise level 1
    start: Tensor  # its kind, before the first row; then 0
    unseen: Tensor  # 1 for a state that waits for the first reading that shows it
    anchor: Tensor  # where x was last sure, and its variances there
    context: Tensor  # as it was at the last observation
    levels: Tensor
    past: Tensor  # what the cues need of earlier rows
    # For each sensor:
    gap: Tensor  # readings since the last that was believed
    credit: Tensor
    fault: Tensor  # the log-odds
    log_report: Tensor
    disputed: Tensor  # (sensor, state): the move that it asks for and has not got
    memory: Tensor  # (sensor, unit): the network's
    slow: Tensor  # the readout's running means


class Foreseen(NamedTuple):
    """The row against the prediction, with the noise that was known before the reading."""

    elapsed: Tensor  # in usual steps
    gap: Tensor
    levels: Levels
    before: Tensor  # P before the step
    carried: Tensor  # F P Fᵀ
    prior: Predicted
    expected: Expected
    factors: Factors
    innovation: Tensor
    S: Tensor  # at the present level, as is the next
    nis: Tensor
    reading: Reading
    seen: Tensor  # 1 for each sensor with an observation
    is_judged: Tensor  # those, and the inputs


class Judgement(NamedTuple):
    verdict: Verdict
    memory: Tensor
    fault: Tensor  # the log-odds
    belief: Belief
    factors: Factors


class Posterior(NamedTuple):
    change: Tensor  # to x⁻ and the hidden states
    P: Tensor
    proposed: Tensor  # the change that full trust would have made
    removed: Tensor  # and its variances
