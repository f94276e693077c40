"""The model on the user's state x and two kinds of hidden state.

    push    a ← ρ_a a + noise                                             ρ = exp(−dt / τ)
    drift   b ← ρ_b b + noise
            x ← c + D (f(x, u + n; φ) − c) + G a + δ_f(x, u) + w          w ~ N(0, Q dt)
            y = h(x, u + n; φ) + δ_h(x, u) − τ_delay H ẋ + B b + v        v ~ N(0, R)

n is the inputs' noise, and D the reversion to the anchor c.
"""

from collections.abc import Iterable
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor, nn

from pbkn.data.tracks import Row
from pbkn.filters import kalman
from pbkn.filters.bkn.correction import Correction
from pbkn.filters.bkn.delay import Delay
from pbkn.filters.bkn.hidden import Drift, Push
from pbkn.filters.bkn.noise import Noise
from pbkn.filters.bkn.parameters import ModelParameter
from pbkn.filters.bkn.part import Part
from pbkn.filters.bkn.reversion import Reversion
from pbkn.filters.bkn.sensors import Sensors
from pbkn.filters.smoother import Smoothing
from pbkn.filters.trainable import Trainable
from pbkn.statespace.model import StateSpace
from pbkn.stepping.method import Draw, Member
from pbkn.stepping.scales import Scales


class Predicted(NamedTuple):
    """x⁻, and the step that led to it."""

    x: Tensor
    hidden: Tensor
    F: Tensor  # of x and the hidden states
    by_input: Tensor  # ∂f/∂u
    decay: Tensor  # ρ
    motion: Tensor


class Expected(NamedTuple):
    y: Tensor
    H: Tensor  # by x and the hidden states
    by_state: Tensor  # ∂h/∂x alone
    by_input: Tensor  # ∂h/∂u


class Factors(NamedTuple):
    """On the standard deviations of one row's noise."""

    q: Tensor | float = 1.0
    r: Tensor | float = 1.0
    u: Tensor | float = 1.0
    push: Tensor | float = 1.0
    drift: Tensor | float = 1.0  # for each channel

    def times(self, other: "Factors") -> "Factors":
        return Factors(*(a * b for a, b in zip(self, other, strict=True)))


class AugmentedModel(Smoothing, Trainable):
    """`parts` names the terms that are in use. The others keep their weights, and cost nothing."""

    muted: frozenset[str] = frozenset()  # left idle in the same step, to see what they earn

    def __init__(
        self,
        ss: StateSpace,
        scales: Scales,
        guide: str,
        options: Any,
        folds: int = 1,
        parts: Iterable[str] = (),
    ) -> None:
        self.folds, self.parts = folds, frozenset(parts)
        super().__init__(ss, scales, guide, options)

    @property
    def settings(self) -> dict[str, Any]:
        return {"folds": self.folds, "parts": sorted(self.parts)}

    def build(self) -> None:
        self.rig = Sensors(self.ss, self.scales)
        given = self.ss, self.scales, self.rig, self.folds
        self.noise, self.push, self.drift = Noise(*given), Push(*given), Drift(*given)
        self.reversion, self.delay = Reversion(*given), Delay(*given)
        self.correction = Correction(*given)
        self.correction.randomise()
        self.user = nn.ModuleList(
            ModelParameter(*item, self.folds) for item in self.system.priors.items()
        )
        self.is_driving = torch.tensor(
            [name in self.system.driving for name in self.system.space.tangent_names]
        )
        self.longest_step = float(self.scales.structure.longest_step)
        self.reads_variance = bool(self.scales.structure.variance.isfinite().any())

    def with_parts(self, parts: Iterable[str]) -> Self:
        """The same weights in another step."""
        other = self.variant()
        other.parts = frozenset(parts)
        return other

    def constants(self) -> dict[str, Part]:
        parts = {
            name: getattr(self, name, None) for name in sorted({"noise", "trust", *self.parts})
        }
        parts |= {"adaptation": self.adaptation} if "network" in self.parts else {}
        return {f"constants.{name}": part for name, part in parts.items() if isinstance(part, Part)}

    def user_parameters(self) -> list[ModelParameter]:
        return [each for each in self.user if isinstance(each, ModelParameter)]

    def member(self, draw: Draw) -> Member:
        fold, found = draw.get("fold", torch.tensor(0)), Member()
        for site, part in self.constants().items():
            found |= part.member(part.layout.unpack(draw.get(site, part.constants)[fold]))
        if "drift" in self.parts:
            found["drift"] = self.drift.with_accuracy(found)
        for name in self.muted:
            found |= {size: 0 * found[size] for size in getattr(self, name).sizes}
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
        self,
        member: Member,
        last: Tensor,
        hidden: Tensor,
        P: Tensor,
        anchor: Tensor,
        row: Row,
        elapsed: Tensor,
    ) -> Predicted:
        """From the `last` x, after `elapsed` usual steps."""
        space, (pushes, drifts), values = self.system.space, self.hidden_sizes, self._values(member)
        x, F = kalman.transition(self.ss, last, row, values)
        by_input = self.system.input_jacobian("f", last, row.u, row.dt, values)
        change, G, d = torch.zeros_like(F[..., 0]), F[..., :0], space.dimension
        if "reversion" in self.parts:
            change, D = self.reversion(member, x, anchor, kalman.diagonal(P)[..., :d], elapsed)
            F = D[..., None] * F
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
        whole[..., :d, d : d + pushes] = G
        x, by_input = space.add(x, change), by_input * (1 - row.starts_here[..., None])
        return Predicted(x, decay * hidden, whole, by_input, decay, space.difference(x, last))

    def process_noise(
        self, member: Member, prior: Predicted, elapsed: Tensor, factors: Factors
    ) -> Tensor:
        (pushes, drifts), renewed = self.hidden_sizes, 1 - prior.decay.square()
        through = prior.by_input * (member["u"] * factors.u)[..., None, :]
        Q, d = self.noise.Q(member, factors.q) * elapsed[..., None], self.system.space.dimension
        if self.system.driving:  # the noise of these states comes before f, as an input's does
            Q = kalman.sandwich(
                torch.where(self.is_driving, prior.F[..., :d, :d], kalman.identity(Q)), Q
            )
        Q = Q + kalman.squared(through)
        of_drift = (torch.ones_like(member["r"]) * factors.drift) @ self.drift.onto[:, :drifts]
        hidden = renewed[..., :pushes] * factors.push**2, renewed[..., pushes:] * of_drift**2
        return kalman.block_diagonal(Q, torch.cat(hidden, dim=-1))

    def observe(
        self, member: Member, prior: Predicted, row: Row, elapsed: Tensor, loudness: Tensor
    ) -> Expected:
        (pushes, drifts), d = self.hidden_sizes, self.system.space.dimension
        at = prior.x, row.u, row.dt, self._values(member)
        y, by_state = self.system.observation(*at)
        change, own = torch.zeros_like(by_state[..., 0]), by_state
        if "correction" in self.parts:
            side = torch.cat([row.u, row.context], -1)
            change, slope = self.correction(member, "h", prior.x, side)
            own = own + slope
        H = nn.functional.pad(own, (0, pushes + drifts))
        if "delay" in self.parts:
            late, slope = self.delay.effect(member, own, prior.F[..., :d, :], prior.motion, elapsed)
            change, H = change + late, H + slope
        if drifts:
            B = self.drift.onto * (member["drift"] * loudness.clamp(max=1).sqrt())[..., None]
            change = change + kalman.times(B, prior.hidden[..., pushes:])
            H = H + nn.functional.pad(B, (d + pushes, 0))
        y = self.system.channels.add(y, change)
        return Expected(y, H, by_state, self.system.input_jacobian("h", *at))

    def sensor_noise(
        self, member: Member, expected: Expected, loudness: Tensor, factors: Factors
    ) -> Tensor:
        """R. What a loud reading adds to its drift is white: earlier readings say nothing of it."""
        through = expected.by_input * (member["u"] * factors.u)[..., None, :]
        added = through.square().sum(-1) + member.get("drift", 0) ** 2 * (loudness - 1).clamp(min=0)
        return self.noise.R(member, factors.r * loudness.sqrt()) + torch.diag_embed(added)
