"""`bkn`: `ekf_robust` with a gain network, a correction, a readout and a monitor.

Each member has a fold, masks or weights of the gain network, and constants from their posterior.
"""

from collections.abc import Iterable
from functools import cached_property
from typing import Any

import pyro.distributions as dist
import torch
from torch import Tensor, nn
from torch.distributions.transforms import identity_transform

from pbkn.common.packing import Layout
from pbkn.data.tracks import Row
from pbkn.filters.bayesian.correction import Correction
from pbkn.filters.bayesian.gain import GainFactors
from pbkn.filters.bayesian.monitor import STALE, Monitor, of_outlier
from pbkn.filters.bayesian.readout import Readout
from pbkn.filters.hypotheses import APART
from pbkn.filters.robust.model import PARAMETERS, Factors
from pbkn.filters.robust.step import Adaptation, Gains, RobustEKF, Seen, State
from pbkn.filters.trainable import Schedule, Trainable
from pbkn.networks.gain import GainNetwork
from pbkn.networks.layers import Penalty
from pbkn.stepping.method import Draw, Estimate, Latent, Member
from pbkn.stepping.posterior import JointSite

UPPER = ("posterior", "network", "correction", "readout", "monitor")
CONSTANTS = "constants.all"  # the site of all but the model's `parameters`
USUAL = "usual_"  # before the name of a constant at the posterior's mean
WIDTH = 12
FIRST_RATE = 0.02  # of dropout
LONGEST_MEMORY = 4.0  # at first, the log-odds with which the GRU's slowest unit keeps its value
# The regulariser's c₁ and c₂, times the number of labels. The Gaussian guide's c₂ is its own KL's.
SQUARES, ENTROPY = 2.5, {"mc_dropout": 3.0, "gaussian": 1.0}


class FoldSite:
    """Which of the cross-fitted networks a member has."""

    site = "fold"

    def __init__(self, folds: int) -> None:
        self.folds = folds

    def prior(self) -> dist.TorchDistribution:
        return dist.Categorical(logits=torch.zeros(self.folds, dtype=torch.float64))

    def posterior(self, draw: Draw) -> dist.TorchDistribution:
        return self.prior()


class BKN(RobustEKF, Trainable):
    schedule = Schedule(steps=300, rate=0.02, batch_rows=1500, window=150)
    optional = (*RobustEKF.optional, *UPPER)
    is_bayesian = names_faults = True
    root: Tensor  # the Cholesky factor of the covariance with which members draw the constants

    def declare_layers(self) -> None:
        super().declare_layers()
        self.gain, self.correction = GainFactors(self, WIDTH), Correction(self)
        self.readout, self.monitor = Readout(self), Monitor(self)
        rates = torch.full((self.folds, WIDTH), FIRST_RATE)
        self.network = GainNetwork(
            self.gain.inputs,
            self.gain.outputs.size,
            WIDTH,
            guide=self.guide,
            rates=(rates, rates),
            output_gain=0.01,
            folds=(self.folds,),
            penalty=Penalty(SQUARES, ENTROPY[self.guide]),
            skips=True,
            activation=lambda x: x * x.sigmoid(),
        )
        keeping = self.network.gru.gates.weight.data[..., WIDTH:, -1]  # the update gate's bias
        keeping.copy_(torch.linspace(0, LONGEST_MEMORY, WIDTH))
        self.register_buffer("root", 1e-6 * torch.eye(len(self.constants.names)).double())

    def suitable(self) -> Iterable[str]:
        # A rig's equations are known, and without truth no reading could check a change to h.
        can_correct = self.scales.structure.has_truth and not self.system.f.is_trusted
        suits = {"correction": can_correct, "readout": self.readout.is_of_use}
        suits["network"] = self.scales.structure.shows_errors
        suits["monitor"] = self.monitor.is_checked.any()
        return [*super().suitable(), *(name for name in UPPER if suits.get(name, True))]

    @property
    def is_tempered(self) -> Tensor:
        """The constants of whose draws a member takes only a share: all but the user's own."""
        return ~self.constants.of_layers([PARAMETERS]) | self.system.f.is_trusted

    def trained(self) -> list[nn.Parameter]:
        return [*self.network.parameters(), *self.correction.parameters()]

    def kl_weight(self, labels: int) -> float:
        return ENTROPY[self.guide] / labels

    def joint_sites(self) -> list[JointSite]:
        """The model's `parameters`, and then all other constants."""
        sites: list[JointSite] = []
        own = [(name, prior.site(), prior.transform) for name, prior in self.system.priors.items()]
        is_other = ~self.constants.of_layers([PARAMETERS])
        precision = self.constants.precision()[is_other][:, is_other]
        prior = dist.MultivariateNormal(0 * precision[0], precision_matrix=precision)
        for each in (*own, (CONSTANTS, prior, identity_transform)):
            sites.append(JointSite(*each, tuple(sites), lambda: (self.mean, self.root)))
        return sites

    def latents(self) -> list[Latent]:
        return [FoldSite(self.folds), *self.network.latents(), *self.joint_sites()]

    def member(self, draw: Draw) -> Member:
        given = draw
        if CONSTANTS in draw and "raw" not in draw and "posterior" in self.used:
            entries = [site.entries(draw) for site in self.joint_sites()]
            lead = torch.broadcast_shapes(*(each.shape[:-1] for each in entries))
            raw = torch.cat([each.expand(*lead, -1) for each in entries], dim=-1)
            pull = (1 - self.shares_of(draw)["posterior"]) * self.is_tempered
            draw = draw | {"raw": raw + pull * (self.mean[draw["fold"]] - raw)}
        found, share = super().member(draw), self.shares_of(draw)
        one = torch.ones_like(found["widening"])
        if self.hypotheses.angles and "posterior" in self.used:
            usual = super().member(given).items()
            found |= {f"{USUAL}{name}": own.expand_as(found[name]) for name, own in usual}
        if "network" in self.used:
            found |= self.network.applied(draw) | {"network_share": share["network"] * one}
        if "correction" in self.used:
            found |= self.correction.member(draw["fold"], share["correction"] * one)
        if "readout" in self.used:
            found |= {name: own * one for name, own in self.readout.member().items()}
        if "monitor" in self.used:
            parts = self.monitor.network.member("monitor") | {"monitor_share": share["monitor"]}
            settings = draw.get("settings", self.monitor.settings)
            parts |= {"caution": settings[..., :-1], "timeout": settings[..., -1:]}
            found |= {name: own * one for name, own in parts.items()}
        return found | ({"fold": draw["fold"]} if "fold" in draw else {})

    @cached_property
    def memory_layout(self) -> Layout:
        own = {"network": self.gain.memory, "readout": self.readout.memory}
        own["monitor"] = self.monitor.memory(sum(self.hidden_sizes))
        shapes: dict[str, Any] = dict.fromkeys(("fault", "silence"), (self.groups.count,))
        return Layout(
            shapes | {k: v for name in own if name in self.used for k, v in own[name].items()}
        )

    def first_memory(self) -> Tensor:
        return torch.zeros(self.memory_layout.size, dtype=torch.float64)

    def moved(self, member: Member, x: Tensor, row: Row) -> tuple[Tensor, Tensor, Tensor]:
        moved, F, G = super().moved(member, x, row)
        if "correction" not in self.used:
            return moved, F, G
        change, slope = self.correction(member, "f", x, torch.cat([row.u, row.context], dim=-1))
        steps = (row.dt / self.scales.dt).clamp(max=2) * (row.starts_here == 0)
        return self.system.space.add(moved, steps * change), F + steps[..., None] * slope, G

    def observed(self, member: Member, x: Tensor, row: Row) -> tuple[Tensor, Tensor]:
        y, H = super().observed(member, x, row)
        if "correction" not in self.used:
            return y, H
        change, slope = self.correction(member, "h", x, torch.cat([row.u, row.context], dim=-1))
        return self.system.channels.add(y, change), H + slope

    def held_factors(self, member: Member, packed: Tensor) -> Factors:
        memory, found = self.memory_layout.unpack(packed), Factors()
        if "network" in self.used:
            found = self.gain.of_process(memory)
        if "monitor" in self.used:
            found = found.times(self.monitor.of_inputs(member, memory))
        return found

    def adapted(self, member: Member, state: State, row: Row, seen: Seen) -> Adaptation:
        memory, sensors = self.memory_layout.unpack(state.memory), self.groups
        factors, features = Factors(), None
        weight = trust = torch.ones((), dtype=torch.float64)
        if "network" in self.used:
            log_scale = self.log_scale(member, state)[..., :1]
            memory |= self.gain.step(self.network, member, memory, row, seen, log_scale)
            factors, weight = self.gain.of_reading(memory)
        is_read = seen.counts > 0
        chance = of_outlier(seen.squares / seen.counts.clamp(min=1) / seen.scale)
        spacing = sensors.spacing
        if "monitor" in self.used:
            found, features = self.monitor.symptoms.before(memory, state, row, seen)
            is_checked = self.monitor.is_checked
            is_located = (is_read & sensors.locates).any(-1, True)
            checked = found["warmth"] * self.monitor.probabilities(member, features)
            chance = torch.where(is_checked, self.monitor.held(checked, memory, found), chance)
            is_read = torch.where(is_checked, is_located, is_read)
            spacing = torch.where(is_checked, self.monitor.symptoms.spacing, spacing)
            memory |= found
        memory["silence"] = torch.where(is_read, 0.0, memory["silence"] + seen.prior.dt)
        fault = torch.where(memory["silence"] > STALE * spacing, 0.0, memory["fault"])
        memory["fault"] = torch.where(is_read, chance, fault)
        if "monitor" in self.used:
            trust = self.monitor.trust(member, memory).detach()
        packed = self.memory_layout.pack(memory, state.x.shape[:-1])
        return Adaptation(factors, weight, trust, packed, features)

    def concluded(
        self,
        member: Member,
        state: State,
        row: Row,
        seen: Seen,
        gains: Gains,
        adaptation: Adaptation,
    ) -> Tensor:
        memory = self.memory_layout.unpack(adaptation.memory)
        if "readout" in self.used:
            memory |= self.readout.step(memory, state.x, row, seen)
        if "monitor" in self.used:
            alarms = self.monitor.alarms(member, memory).detach()
            log_scale = self.log_scale(member, state)[..., :1]
            memory |= self.monitor.symptoms.after(
                memory, state, row, seen, gains, alarms, log_scale
            )
            disputed = self.groups.to_channels((alarms > 0) * self.groups.locates.double())
            move, trust = self.restart.move(seen.H, seen.e * disputed), adaptation.trust
            memory |= self.monitor.after(member, memory, seen, torch.as_tensor(trust), move)
        return self.memory_layout.pack(memory, state.x.shape[:-1])

    def _while_searching(self, member: Member, state: State) -> Member:
        """Hypotheses may differ in their angle alone, or the weights would favour other things."""
        if not self.hypotheses.angles:
            return member
        found, is_apart = dict(member), state.hypothesis[..., 1:] == APART
        for name, own in member.items():
            is_share = name in ("network_share", "correction_share")
            if is_share or USUAL + name in member:
                flag = is_apart[..., None] if name == "context" else is_apart
                found[name] = torch.where(flag, 0.0 if is_share else member[USUAL + name], own)
        return found

    def step(self, member: Member, state: State, row: Row) -> tuple[State, Estimate]:
        state, estimate = super().step(self._while_searching(member, state), state, row)
        memory = self.memory_layout.unpack(state.memory)
        features = memory.get("means") if estimate.features is None else estimate.features
        return state, estimate._replace(
            fault=memory["fault"], log_factors=memory.get("gain_outputs"), features=features
        )

    def log_report(self, member: Member, state: State) -> Tensor:
        found = super().log_report(member, state)
        if "network" not in self.used:
            return found
        return found + self.gain.log_report(self.memory_layout.unpack(state.memory))

    def reported(self, member: Member, state: State, x: Tensor, P: Tensor) -> tuple[Tensor, Tensor]:
        x, P = super().reported(member, state, x, P)
        memory = self.memory_layout.unpack(state.memory)
        share = torch.ones_like(x[..., :1])
        if "monitor" in self.used:
            share = 1 - self.monitor.alarms(member, memory).amax(-1, keepdim=True)
            P = P + self.monitor.covering(member, memory)
        if "readout" in self.used:
            x, P = self.readout.applied(member, memory["means"], share, x, P)
        return x, P
