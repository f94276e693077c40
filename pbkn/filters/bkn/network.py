"""What the gain network sees, and what its outputs mean."""

from typing import NamedTuple

import torch
from torch import Tensor

from pbkn.filters.base import Member
from pbkn.filters.bkn.part import Part
from pbkn.filters.features import bounded_exp, circumstance_count, log_ratio, squash
from pbkn.filters.kalman import times
from pbkn.networks.gain import GainNetwork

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
        self.by_context = self.learned("by_context", self.n, self.context_size, width=1.0)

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
        with torch.no_grad():  # so that it is blind to what its training never showed
            network.first.weight[..., usual:] = 0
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
