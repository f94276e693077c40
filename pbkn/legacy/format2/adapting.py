"""What changes the noise from row to row: the gate, the tails, the level and the network."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from pbkn.legacy.format2.noise import Part
from pbkn.legacy.shared.features import bounded_exp, circumstance_count, log_ratio, squash
from pbkn.legacy.shared.kalman import times
from pbkn.legacy.shared.networks.gain import GainNetwork
from pbkn.stepping.method import Member

MOST_TRUST = 5.0  # wild readings in a row that a settled filter holds out against
GAP_PER_TRUST = 5.0  # readings missed; after a long gap, a surprise is the filter's own fault
# The least threshold in standard deviations, with and without a running noise level.
THRESHOLD_AT_FIXED_LEVEL = 20.0
# While the level rests on less evidence than this, the threshold widens, as Student's t does.
DOUBTFUL_EVIDENCE = 14.0


class Gate(nn.Module):
    threshold: Tensor  # for each channel

    def __init__(self, spacing: Tensor) -> None:
        super().__init__()
        self.spacing = spacing
        self.register_buffer("threshold", torch.full_like(spacing, THRESHOLD_AT_FIXED_LEVEL))

    def forward(
        self, squares: Tensor, present: Tensor, trust: Tensor, gap: Tensor, evidence: Tensor | None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The channels to use, whether the filter is lost (..., 1), and each channel's trust."""
        widening = 1.0 if evidence is None else 1 + DOUBTFUL_EVIDENCE / evidence
        wild = (squares > self.threshold.square() * widening).double()
        lost = (wild * (trust < 1 + (gap / (GAP_PER_TRUST * self.spacing)).floor())).amax(
            -1, keepdim=True
        )
        trust = (trust + present - 2 * wild).clamp(0, MOST_TRUST)
        return present * (1 - wild * (1 - lost)), lost > 0, trust * (1 - wild * lost)


DEGREES = 4.0


class Tails(Part):
    def build(self) -> None:
        self.logit = self.learned(len(self.scales.noise))

    def member(self, fold: Tensor) -> Member:
        return {"tail": self.logit[fold].sigmoid()}

    def factor(self, member: Member, z: Tensor) -> Tensor:
        """On R's deviations, from the standardised innovations. An exponent of ½ is Student's."""
        return (member["tail"] * (z.detach().square() / DEGREES).log1p()).exp()


LEAST_EVIDENCE = 2.0  # in observed values: what is left of the old level after a change
LARGEST_SQUARE = 50.0  # of an innovation, so that one outlier cannot move a settled level far
MEDIAN_SQUARE = 0.455  # of a standard normal value
TREND_RATE = 0.15  # the trend follows the last dozen rows; by chance it is about ±0.18
ALARM = 0.6  # a trend beyond this is a change of level
SETTLING_ROWS = (
    30  # before these have passed, the level is a guess that says nothing of past errors
)
DROP = 0.8  # of the alarm: from there on, a falling level is no longer a better estimate of the old
RANGE = 1e-10, 1e10


class Level(Part):
    def build(self) -> None:
        self.log_evidence = self.learned(1)
        self.log_forgetting = self.learned(1)

    def member(self, fold: Tensor) -> Member:
        return {
            "first_evidence": LEAST_EVIDENCE / 10 + self.log_evidence[fold].exp(),
            "forgetting": self.log_forgetting[fold].sigmoid(),
        }

    def step(
        self,
        member: Member,
        level: Tensor,
        evidence: Tensor,
        trend: Tensor,
        squares: Tensor,
        counts: Tensor,
    ) -> tuple[Tensor, Tensor, Tensor]:
        """A weighted mean of the squared innovations. It forgets fast if they keep to one side.

        `squares` are at the old level, and `counts` is 1 for the channels that count.
        """
        count = counts.sum(-1, keepdim=True)
        sides = (squares - MEDIAN_SQUARE) / (squares + MEDIAN_SQUARE) * counts
        side = sides.sum(-1, keepdim=True) * count.clamp(min=1).rsqrt()
        trend = torch.where(count > 0, trend + TREND_RATE * (side - trend), trend).detach()
        total = (squares.clamp(max=LARGEST_SQUARE) * counts).sum(-1, keepdim=True)
        level = (level * (evidence + total) / (evidence + count)).clamp(*RANGE)
        kept = (1 - member["forgetting"]) / (1 + (trend / ALARM) ** 12)
        grown = LEAST_EVIDENCE + kept * (evidence + count - LEAST_EVIDENCE)
        return level, torch.where(count > 0, grown, evidence), trend

    def carried(self, old: Tensor, new: Tensor, trend: Tensor, age: Tensor) -> Tensor:
        """The factor on P that keeps past errors at their size when the noise drops."""
        settled = 1 - 1 / (1 + (age / SETTLING_ROWS) ** 4)
        dropped = 1 - 1 / (1 + (trend.clamp(max=0) / (DROP * ALARM)) ** 12)
        return (settled * dropped * (old / new).log()).exp()

    def log_factor(self, member: Member, level: Tensor, evidence: Tensor) -> Tensor:
        """On the reported deviations; larger while the level is still in doubt.

        A drift does not show in the innovations, so a share of the error stays when they shrink.
        """
        steady = member.get("steady", 0.0)
        return (steady + (1 - steady) * level * (1 + 1 / evidence)).log() / 2


WIDTH = 16
FIRST_RATE = 0.25  # of dropout


class Cues(NamedTuple):
    """What a row shows. Each is in units of its predicted deviation, at the current level."""

    innovation: Tensor
    last_innovation: Tensor
    change_squared: Tensor  # of y since its last reading: a stalled sensor has none
    motion_squared: Tensor
    level: Tensor
    evidence: Tensor
    circumstances: Tensor


class Factors(NamedTuple):
    """On standard deviations. An idle network gives ones, or zeros for a logarithm."""

    q: Tensor | float = 1.0
    r: Tensor | float = 1.0
    hidden: Tensor | float = 1.0
    log_reported: Tensor | float = 0.0
    log_next_innovation: Tensor = torch.zeros(0)


class NoiseNetwork(Part):
    """Holds the sizes. Its own constants let the context widen the innovation at once."""

    def build(self) -> None:
        self.d, self.n = len(self.scales.disturbance), len(self.scales.noise)
        self.context_size = len(self.scales.side_centre) - len(self.ss.inputs)
        self.by_context = self.learned(self.n, self.context_size)

    def member(self, fold: Tensor) -> Member:
        return {"by_context": self.by_context[fold]} if self.context_size else {}

    def gain_network(self, guide: str, pushes: int, drifts: int) -> GainNetwork:
        d, n = self.d, self.n
        # Q, R, the drifts and the report each have one more output, shared by all their entries.
        self.outputs = [d, n, pushes, drifts, d, n, 1, 4]
        usual, rates = 3 * n + d + 3, torch.full((self.folds, WIDTH), FIRST_RATE)
        inputs = (
            usual
            + circumstance_count(len(self.ss.observations), self.context_size)
            + len(self.ss.inputs)
        )
        network = GainNetwork(
            inputs, sum(self.outputs), WIDTH, guide=guide, rates=(rates, rates), folds=(self.folds,)
        )
        return network

    def features(self, cues: Cues, present: Tensor, u: Tensor) -> Tensor:
        """None has a sign: with one, the network learns the training errors by heart."""
        squares, log_level = cues.innovation.square(), cues.level.log() / 2
        count, inputs = present.sum(-1, keepdim=True).clamp(min=1), slice(u.shape[-1])
        activity = (u - self.scales.side_centre[inputs]) / self.scales.side_spread[inputs]
        features = [
            squares.log1p(),
            squash(cues.innovation * cues.last_innovation),
            log_ratio(cues.change_squared),
            log_ratio(cues.motion_squared),
            (squares.sum(-1, keepdim=True) / count).log1p(),
            2 * (1 + cues.evidence).rsqrt(),
            log_level / (1 + (log_level / 2) ** 8),  # fades where training cannot have been
            cues.circumstances,
            activity.square().log1p(),
        ]
        return torch.cat(features, dim=-1).detach()

    def factors(self, outputs: Tensor, innovation: Tensor, pushes: int, drifts: int) -> Factors:
        q, r, push, drift, reported, following, tail, shared = outputs.split(self.outputs, dim=-1)
        for_q, for_r, for_drift, for_reported = shared.split(1, dim=-1)
        # A stated accuracy is the drift's size, and no label could check a change to it.
        drift = (drift + for_drift) * self.scales.structure.has_truth
        return Factors(
            bounded_exp(q + for_q),
            bounded_exp(r + for_r + tail * (innovation.square() / 4).log1p()),
            bounded_exp(torch.cat([(push + for_q)[..., :pushes], drift[..., :drifts]], dim=-1)),
            reported + for_reported,
            following,
        )

    def innovation_factor(
        self, member: Member, logarithm: Tensor, context: Tensor, gap: Tensor
    ) -> Tensor:
        """On the innovation's deviation. It fades in a gap, where P must speak for itself."""
        if self.context_size:
            own, scales = slice(len(self.ss.inputs), None), self.scales
            standard = (context - scales.side_centre[own]) / scales.side_spread[own]
            logarithm = logarithm + times(member["by_context"], standard.asinh())
        return bounded_exp(logarithm / (1 + gap / self.scales.structure.spacing))
