"""The model on the user's state x and two kinds of hidden state.

    push    a ← ρ_a a + noise                                         ρ = exp(−dt / τ)
    drift   b ← ρ_b b + noise
            x ← D f(x, u; φ) + G a + δ_f(x, u) + w                    w ~ N(0, Q dt)
            y = h(x, u; φ) + δ_h(x, u) − τ_delay H ẋ + B b + v        v ~ N(0, R)

Every part but f, h, Q and R is optional.
"""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import pyro.distributions as dist
import torch
from torch import Tensor, nn

from pbkn.data.tracks import Row
from pbkn.legacy.format2.adapting import Factors, Gate, Level, NoiseNetwork, Tails
from pbkn.legacy.format2.motion import Correction, Damping, Delay
from pbkn.legacy.format2.noise import Drift, Noise, Part, Push, Report
from pbkn.legacy.format2.smoother import Smoothing
from pbkn.legacy.shared import kalman
from pbkn.legacy.shared.networks.layers import parameter
from pbkn.statespace.priors import Prior as ParameterPrior
from pbkn.stepping.method import Draw, Member

FIRST_SPREAD = 0.1  # of the prior's width


class ModelParameter(nn.Module):
    def __init__(self, site: str, prior: ParameterPrior, folds: int) -> None:
        super().__init__()
        self.site, self._prior = site, prior
        self.mean = parameter(folds, *prior.shape)
        self.log_spread = parameter(folds, *prior.shape, fill=math.log(FIRST_SPREAD))

    def prior(self) -> dist.TorchDistribution:
        return self._prior.site()

    def posterior(self, draw: Draw) -> dist.TorchDistribution:
        normal = dist.Normal(self.mean[draw["fold"]], self.log_spread[draw["fold"]].exp())
        whole = normal.to_event(len(self._prior.shape))
        return dist.TransformedDistribution(whole, self._prior.transform)

    def point(self, fold: Tensor) -> Tensor:
        return self._prior.transform(self.mean[fold])

    def as_argument(self, value: Tensor) -> Tensor:
        """In float64, with a last axis."""
        return value.double() if self._prior.shape else value.double()[..., None]


class Prior(NamedTuple):
    x: Tensor
    hidden: Tensor
    F: Tensor
    decay: Tensor  # ρ
    motion: Tensor


class AugmentedModel(Smoothing):
    """`parts` names those that are in use. The others keep their weights, and cost nothing."""

    reads_context = False
    independent: Tensor  # labels that the training data was worth

    def __init__(self, *given: Any, folds: int, parts: Iterable[str]) -> None:
        self.folds, self.parts = folds, frozenset(parts)
        super().__init__(*given)

    def build(self) -> None:
        given = self.ss, self.scales, self.folds
        self.noise, self.report = Noise(*given), Report(*given)
        self.push, self.drift, self.level = Push(*given), Drift(*given), Level(*given)
        self.damping, self.delay = Damping(*given), Delay(*given)
        self.correction, self.noise_network = Correction(*given), NoiseNetwork(*given)
        self.tails = Tails(*given)
        self.gate = Gate(self.scales.structure.spacing)
        self.user = nn.ModuleList(
            ModelParameter(*item, self.folds) for item in self.system.priors.items()
        )
        self.register_buffer("independent", torch.ones(1, dtype=torch.float64))
        self.longest_step = float(self.scales.structure.longest_step)

    def in_use(self) -> list[Part]:
        names = {"noise", *self.parts} - {"gate"}
        return [getattr(self, "noise_network" if n == "network" else n) for n in sorted(names)]

    def user_parameters(self) -> list[ModelParameter]:
        return [each for each in self.user if isinstance(each, ModelParameter)]

    def member(self, draw: Draw) -> Member:
        fold, found = draw.get("fold", torch.tensor(0)), Member()
        for part in self.in_use():
            found |= part.member(fold)
        if "drift" in self.parts:
            found["drift"] = self.drift.from_accuracy(found)
        for each in self.user_parameters():  # under a prefix, since the user chooses their names
            value = draw[each.site] if each.site in draw else each.point(fold)
            found[f"user.{each.site}"] = each.as_argument(value)
        return found

    @property
    def hidden_sizes(self) -> tuple[int, int]:
        return self.push.count * ("push" in self.parts), self.drift.count * ("drift" in self.parts)

    def _values(self, member: Member) -> Member:
        return {name: member[f"user.{name}"] for name in self.system.priors}

    def predict(
        self, member: Member, last: Tensor, hidden: Tensor, row: Row, elapsed: Tensor, gap: Tensor
    ) -> Prior:
        """From the `last` x. The row's context must be known."""
        space, (pushes, drifts) = self.system.space, self.hidden_sizes
        x, F = kalman.transition(self.ss, last, row, self._values(member))
        change, G = torch.zeros_like(F[..., 0]), F[..., :0]
        if "damping" in self.parts:
            change, F = self.damping.apply_to(member, x, F, elapsed, gap)
        if "correction" in self.parts:
            delta, slope = self.correction(member, "f", last, torch.cat([row.u, row.context], -1))
            change, F = change + elapsed * delta, F + elapsed[..., None] * slope
        rates = [elapsed[..., :0]]
        if pushes:
            G = self.push.onto * (member["push"] * elapsed)[..., None, :]
            change = change + kalman.times(G, hidden[..., :pushes])
            rates.append(member["push_rate"] * elapsed)
        if drifts:
            rates.append(member["drift_rate"] * elapsed)
        decay = (-torch.cat(rates, dim=-1)).exp()
        whole = kalman.block_diagonal(F, decay)
        whole[..., : space.dimension, space.dimension : space.dimension + pushes] = G
        x = space.add(x, change)
        return Prior(x, decay * hidden, whole, decay, space.difference(x, last))

    def process_noise(
        self, member: Member, prior: Prior, elapsed: Tensor, factors: Factors
    ) -> Tensor:
        Q = self.noise.Q(member, factors.q) * elapsed[..., None]
        return kalman.block_diagonal(Q, (1 - prior.decay.square()) * factors.hidden**2)

    def observe(
        self, member: Member, prior: Prior, row: Row, elapsed: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The expected observation, and its Jacobian by the whole state."""
        (pushes, drifts), d = self.hidden_sizes, self.system.space.dimension
        y, own = self.system.observation(prior.x, row.u, row.dt, self._values(member))
        change = torch.zeros_like(own[..., 0])
        if "correction" in self.parts:
            change, slope = self.correction(
                member, "h", prior.x, torch.cat([row.u, row.context], -1)
            )
            own = own + slope
        H = nn.functional.pad(own, (0, pushes + drifts))
        if "delay" in self.parts:
            late, slope = self.delay.effect(member, own, prior.F[..., :d, :], prior.motion, elapsed)
            change, H = change + late, H + slope
        if drifts:
            change = change + member["drift"] * prior.hidden[..., pushes:]
            H = H + nn.functional.pad(torch.diag_embed(member["drift"]), (d + pushes, 0))
        return self.system.channels.add(y, change), H
