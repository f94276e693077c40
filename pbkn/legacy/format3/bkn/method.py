"""`bkn`: the augmented filter with its gain network, latent sites and folds."""

import pyro.distributions as dist
import torch
from torch import Tensor

from pbkn.data.tracks import Row
from pbkn.legacy.format3.bkn.cues import USUAL_CUES
from pbkn.legacy.format3.bkn.readout import Readout
from pbkn.legacy.format3.bkn.state import Foreseen, State
from pbkn.legacy.format3.bkn.step import AugmentedFilter
from pbkn.legacy.format3.bkn.trust import probability
from pbkn.legacy.format3.bkn.verdict import Verdict
from pbkn.legacy.shared.networks.gain import GainNetwork
from pbkn.legacy.shared.networks.layers import Penalty
from pbkn.legacy.shared.trainable import Schedule
from pbkn.stepping.method import Draw, Latent, Member

WIDTH = 16
FIRST_RATE = 0.02  # of dropout
LONGEST_MEMORY = 4.0  # at first, the log-odds with which the GRU's slowest unit keeps its value
# The regulariser's c₁ and c₂, times the number of labels. The Gaussian guide's c₂ is its own KL's.
SQUARES, ENTROPY = 2.5, {"mc_dropout": 3.0, "gaussian": 1.0}


class FoldSite:
    """Which of the cross-fitted filters a member is."""

    site = "fold"

    def __init__(self, folds: int) -> None:
        self.folds = folds

    def prior(self) -> dist.TorchDistribution:
        return dist.Categorical(logits=torch.zeros(self.folds, dtype=torch.float64))

    def posterior(self, draw: Draw) -> dist.TorchDistribution:
        return self.prior()


class BKN(AugmentedFilter):
    """All sensors share one network, and each has a memory of its own in it."""

    schedule = Schedule(steps=500, rate=0.01, batch_rows=3000, window=300)
    is_bayesian = names_faults = has_weight_decay = True

    def build(self) -> None:
        super().build()
        self.readout = Readout(self.system, self.scales, self.folds)
        rates = torch.full((self.folds, WIDTH), FIRST_RATE)
        self.network = GainNetwork(
            self.cues.count,
            len(Verdict._fields),
            WIDTH,
            guide=self.guide,
            rates=(rates, rates),
            output_gain=0.01,
            folds=(self.folds,),
            penalty=Penalty(SQUARES, ENTROPY[self.guide]),
            skips=True,
            activation=lambda x: x * x.sigmoid(),
        )
        with torch.no_grad():  # so that it is blind to what its training never showed
            self.network.first.weight[..., USUAL_CUES : -1 - self.rig.count] = 0
            self.network.gru.gates.weight[..., WIDTH:, -1] = torch.linspace(
                0, LONGEST_MEMORY, WIDTH
            )

    @property
    def memory_size(self) -> int:  # type: ignore[override]
        return WIDTH * ("network" in self.parts)

    @property
    def slow_size(self) -> int:  # type: ignore[override]
        return self.readout.size if "readout" in self.parts else 0

    def latents(self) -> list[Latent]:
        return [FoldSite(self.folds), *self.network.latents(), *self.user_parameters()]

    def member(self, draw: Draw) -> Member:
        found = super().member(draw)
        if "network" in self.parts:
            found |= self.network.applied(draw) | {"fold": draw["fold"]}
        return found

    def judge(
        self, member: Member, state: State, row: Row, foreseen: Foreseen
    ) -> tuple[Verdict, Tensor]:
        if "network" not in self.parts:
            return super().judge(member, state, row, foreseen)
        reading, levels, is_judged = (
            foreseen.reading,
            foreseen.levels,
            foreseen.is_judged[..., None],
        )
        cues = self.cues.of(state.past, reading, row, levels, foreseen.gap, state.fault.sigmoid())
        pairs = zip(cues.unbind(-2), state.memory.unbind(-2), strict=True)
        each = zip(*(self.network.step(member, *pair) for pair in pairs), strict=True)
        outputs, memory = (torch.stack(parts, dim=-2) for parts in each)
        verdict = Verdict.of(torch.where(is_judged, outputs, 0.0))
        if "faults" not in self.parts:  # nothing has taught this output to be a probability
            fault = 0 * verdict.fault
        else:
            offset = self.cues.offset(state.past, reading)
            fault = verdict.fault + self.trust.of_offset(member, reading, offset, levels.common)
        return verdict._replace(fault=fault), torch.where(is_judged, memory, state.memory)

    def running_means(self, old: Tensor, x: Tensor, row: Row, foreseen: Foreseen) -> Tensor:
        if not self.slow_size:
            return old
        reading, side = foreseen.reading, torch.cat([row.u, row.context], dim=-1)
        y = self.system.channels.add(foreseen.expected.y, reading.innovation)
        return self.readout.running(old, self.readout.signals(x, y, reading.z, side))

    def reported(self, member: Member, state: State, x: Tensor, P: Tensor) -> tuple[Tensor, Tensor]:
        x, P = super().reported(member, state, x, P)
        if not self.slow_size:
            return x, P
        sound = 1 - probability(state.fault).amax(-1, keepdim=True)
        return self.readout.applied(
            member, state.slow, sound * self.readout.familiarity(state.slow), x, P
        )
