"""The user's model with the terms of the layers, on x and two kinds of hidden state.

    disturbance   a ← ρ_a a + noise                                      ρ = exp(−dt / τ)
    bias          b ← ρ_b b + noise
                  x ← D f(x, u + n; φ) + G a dt + w                      w ~ N(0, Q dt)
                  y = h(x, u; φ) − τ_delay H ẋ + B b + v                 v ~ N(0, R)

a and b have unit variance, n is the inputs' noise, D the damping, and φ the model's `parameters`.
"""

from collections.abc import Iterable
from typing import Any, ClassVar, NamedTuple, Self

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from pbkn.common.errors import check_choice
from pbkn.data.tracks import Row
from pbkn.filters import kalman
from pbkn.filters.robust.constants import Constants
from pbkn.filters.robust.curvature import Curvature
from pbkn.filters.robust.layer import Layer
from pbkn.filters.robust.layers import (
    Bias,
    Calibration,
    Context,
    Damping,
    Delay,
    Disturbance,
    Offset,
    Weight,
)
from pbkn.filters.robust.noise import Noise
from pbkn.filters.robust.report import Confinement, Report
from pbkn.filters.robust.restart import Restart
from pbkn.filters.robust.scale import NoiseScale, Steadiness
from pbkn.filters.robust.sensors import Sensors
from pbkn.filters.smoother import KalmanMethod
from pbkn.statespace import checks
from pbkn.statespace.model import StateSpace
from pbkn.stepping.method import Draw, Member
from pbkn.stepping.scales import Scales

PARAMETERS = "parameters"


class Predicted(NamedTuple):
    """x⁻, and the step that led to it."""

    x: Tensor
    hidden: Tensor
    F: Tensor  # of x and the hidden states
    G: Tensor  # ∂f/∂u
    decay: Tensor  # ρ
    motion: Tensor
    dt: Tensor


class Hidden(NamedTuple):
    """Something for each kind of hidden state, in their order."""

    disturbance: Tensor
    offset: Tensor
    bias: Tensor


class Factors(NamedTuple):
    """On the standard deviations of one row's noise."""

    q: Tensor | float = 1.0
    u: Tensor | float = 1.0
    disturbance: Tensor | float = 1.0
    drift: Tensor | float = 1.0  # on how fast each channel's bias changes
    r: Tensor | float = 1.0
    bias: Tensor | float = 1.0

    def times(self, *others: "Factors") -> "Factors":
        found = self
        for other in others:
            found = Factors(*(a * b for a, b in zip(found, other, strict=True)))
        return found


class LayeredModel(KalmanMethod):
    """`used` names the layers in its step. The others keep their constants, and cost nothing.

    `mean` (fold, constant) holds the constants, the model's `parameters` first, and `shares` how
    much of each of the `optional` layers is let in. A draw may have others in the place of both.
    `hindsight` is the share of the smoother's change that each state takes.
    """

    optional: ClassVar[tuple[str, ...]] = (
        *("weight", "bias", "offset", "disturbance", "damping", "delay", "calibration", "context"),
        *("scale", "steadiness", "report", "confinement"),
    )
    # While the constants are fitted, nothing is added for what other tracks than these may bring.
    # That runs in double precision, so it also does without Joseph's form.
    is_fitting = False
    hindsight: Tensor
    shares: Tensor
    rows: Tensor  # of the training data
    independent: Tensor  # how many independent targets that was worth
    widening: Tensor  # how much larger the squared errors were on left-out rows than in the fit
    covariance: Tensor  # of the constants' posterior

    def __init__(
        self, ss: StateSpace, scales: Scales, guide: str, options: Any, folds: int = 1
    ) -> None:
        self.folds = folds
        super().__init__(ss, scales, guide, options)

    @classmethod
    def settled(cls, loss: str | None, options: Any) -> tuple[str | None, Any]:
        for name in checks.names("without", getattr(options, "without", ())):
            check_choice("layer", name, cls.optional)
        return loss, options

    def build(self) -> None:
        self.groups, self.constants = Sensors(self.ss, self.scales), Constants(self.system.alike)
        for name, prior in self.system.priors.items():
            entries = [str(i) for i in range(prior.shape.numel())]
            self.constants.declare(f"{PARAMETERS}.{name}", entries, 0.0, 1.0, is_signed=True)
        self.declared: dict[str, Layer] = {}
        self.declare_layers()
        count = len(self.constants.names)
        self.mean = nn.Parameter(torch.zeros(self.folds, count, dtype=torch.float64))
        self.register_buffer("covariance", torch.zeros(count, count, dtype=torch.float64))
        self.register_buffer("rows", torch.zeros(1, dtype=torch.float64))
        self.register_buffer("independent", torch.ones(1, dtype=torch.float64))
        self.register_buffer("widening", torch.ones(1, dtype=torch.float64))
        self.register_buffer("shares", torch.ones(len(self.optional), dtype=torch.float64))
        self.register_buffer("hindsight", torch.ones_like(self.scales.error))
        self.used = frozenset(self.suitable()) - set(getattr(self.options, "without", ()))
        self.longest_step = float(self.scales.structure.longest_step)
        self.reads_variance = bool(self.scales.structure.variance.isfinite().any())

    @property
    def settings(self) -> dict[str, Any]:
        return {"folds": self.folds}

    def on(self, ss: StateSpace) -> Self:
        return super().on(ss).using(self.used)

    def declare_layers(self) -> None:
        self.noise, self.restart = self.layer(Noise), self.layer(Restart)
        self.bias, self.disturbance = self.layer(Bias), self.layer(Disturbance)
        self.damping, self.delay = self.layer(Damping), self.layer(Delay)
        self.context, self.report = self.layer(Context), self.layer(Report)
        self.scale, self.calibration = self.layer(NoiseScale), self.layer(Calibration)
        self.offset, self.confinement = self.layer(Offset), self.layer(Confinement)
        self.curvature = Curvature(self.system, self.scales, self.hypotheses)
        self.layer(Weight)
        self.layer(Steadiness)

    def layer(self, kind: type[Layer]) -> Any:
        return self.declared.setdefault(
            kind.name, kind(self.ss, self.scales, self.groups, self.constants)
        )

    def suitable(self) -> Iterable[str]:
        """The optional layers that have something to learn in this model."""
        return (name for name in self.optional if name in self.constants.layers)

    @torch.no_grad()
    def set_constants(self, raw: Tensor, shares: Tensor) -> None:
        self.mean.copy_(raw)
        self.shares.copy_(shares)

    def using(self, layers: Iterable[str]) -> Self:
        """The same constants in another step."""
        other = self.variant()
        other.used = frozenset(layers)
        return other

    def share(self, layer: str) -> float:
        return float(self.shares[self.optional.index(layer)])

    def shares_of(self, draw: Draw) -> dict[str, Tensor]:
        is_used = torch.tensor([name in self.used for name in self.optional])
        shares = draw.get("shares", self.shares) * is_used
        return dict(zip(self.optional, shares.split(1, dim=-1), strict=True))

    def member(self, draw: Draw) -> Member:
        raw = draw["raw"] if "raw" in draw else self.mean[draw.get("fold", 0)]
        values, found = self.constants.values(raw), Member()
        share = {k: v.expand(*raw.shape[:-1], 1) for k, v in self.shares_of(draw).items()}
        for name, layer in self.declared.items():
            own = {k.partition(".")[2]: v for k, v in values.items() if k.startswith(f"{name}.")}
            found |= layer.member(own, share.get(name, torch.ones(1)))
        found["bias"] = found["bias"] + self.bias.stated(found["r"])
        found["widening"] = self.widening.expand_as(share["report"]).clone()
        if not self.is_fitting:
            found["offset"] = found["offset"].hypot(share["offset"] * self.offset.least)
            found["given_variance"] = found["given_variance"] + self.scales.doubt.square()
            found["unknown_variance"] = found["unknown_variance"] + self.noise.doubt.square()
        for name, prior in self.system.priors.items():
            value = prior.transform(values[f"{PARAMETERS}.{name}"])
            found[f"{PARAMETERS}.{name}"] = value
        return found

    @property
    def patterns(self) -> Hidden:
        """A column for each hidden state: of the state, the input or the channel that it is of."""
        bias = self.bias.is_stated | (self.bias.is_free & ("bias" in self.used))
        moves = self.disturbance.moves & ("disturbance" in self.used)
        flags = moves, self.offset.has_offset & ("offset" in self.used), bias
        return Hidden(*(kalman.identity(own).double()[:, own] for own in flags))

    @property
    def hidden_sizes(self) -> list[int]:
        return [pattern.shape[1] for pattern in self.patterns]

    def parameters_of(self, member: Member) -> Member:
        return {name: member[f"{PARAMETERS}.{name}"] for name in self.system.priors}

    def moved(self, member: Member, x: Tensor, row: Row) -> tuple[Tensor, Tensor, Tensor]:
        """f, and its Jacobians by x and by u."""
        values = self.parameters_of(member)
        if "calibration" in self.used:
            row = row._replace(u=self.calibration.inputs(member, row.u))
        G = self.system.input_jacobian("f", x, row.u, row.dt, values)
        moved, F = kalman.transition(self.ss, x, row, values)
        if "calibration" in self.used:
            return self.calibration.motion(member, x, moved, F, G)
        return moved, F, G

    def observed(self, member: Member, x: Tensor, row: Row) -> tuple[Tensor, Tensor]:
        """h, and its Jacobian."""
        y, H = self.system.observation(x, row.u, row.dt, self.parameters_of(member))
        if "calibration" not in self.used:
            return y, H
        change, H = self.calibration.reading(member, y, H)
        return self.system.channels.add(y, change), H

    def predicted(
        self, member: Member, last: Tensor, hidden: Tensor, row: Row, kept: Tensor | float = 1.0
    ) -> Predicted:
        """`kept` is the share of each hidden state that goes on, before it decays."""
        space, patterns = self.system.space, self.patterns
        last = self.system.seated_at(last, row.y, row.u)
        own = Hidden(*hidden.split(self.hidden_sizes, -1))
        offsets = member["offset"][..., None] * patterns.offset
        u = row.u + kalman.times(offsets, own.offset)
        x, F, G = self.moved(member, last, row._replace(u=u))
        dt = torch.where(row.starts_here > 0, 0.0, row.dt)
        forces = (member["disturbance"] * dt)[..., None] * patterns.disturbance
        change = kalman.times(forces, own.disturbance)
        if "damping" in self.used:
            D = torch.where(self.damping.decays, (-member["damping"] * dt).exp(), 1.0)
            change = change + (D - 1) * space.tangent(x)
            F, G = D[..., None] * F, D[..., None] * G
        x = space.add(x, change, near=last)

        pairs = zip(Hidden._fields, patterns, strict=True)
        rates = [(member[f"{name}_rate"][..., None] * own).sum(-2) for name, own in pairs]
        decay = kept * (-torch.cat(rates, dim=-1) * dt).exp()
        by_hidden = torch.cat([forces, G @ offsets * (row.starts_here == 0)[..., None]], dim=-1)
        by_hidden = pad(by_hidden, (space.dimension, self.hidden_sizes[2], 0, decay.shape[-1]))
        F = kalman.block_diagonal(F, decay) + by_hidden
        return Predicted(x, decay * hidden, F, G, decay, space.difference(x, last), dt)

    def process_noise(self, member: Member, prior: Predicted, factors: Factors) -> Tensor:
        """Q for this step, of x and the hidden states."""
        d, steps = self.system.space.dimension, prior.dt / self.scales.dt
        entry = self.noise.entry(member, prior.F[..., :d, :d])
        Q = kalman.sandwich(entry, self.noise.Q(member, factors.q) * steps[..., None])
        # The inputs' noise is a density, so that a faster log has the same.
        rate = 1 / steps.clamp(min=1e-3) if self.longest_step < torch.inf else 1.0
        variances = (member["u"] * factors.u).square() * torch.where(steps > 0, rate, 0.0)
        Q = Q + kalman.sandwich(prior.G, torch.diag_embed(variances))
        forces, offsets, biases = (1 - prior.decay.square()).split(self.hidden_sizes, dim=-1)
        drift = (factors.drift * torch.ones(len(self.patterns.bias)).double()) @ self.patterns.bias
        rest = [forces * factors.disturbance**2, offsets, biases * drift**2]
        return kalman.block_diagonal(Q, torch.cat(rest, dim=-1))

    @torch.no_grad()
    def plain_noise(self) -> tuple[Tensor, Tensor]:
        """Q over the model's `dt` and R, for a filter without hidden states.

        Q is a mean over states like the data's. What lasts counts as white noise of like effect.
        """
        member, scales, d = LayeredModel.member(self, {}), self.scales, self.system.space.dimension
        spread = torch.where(self.system.space.is_circular, torch.pi, scales.spread)
        shifts = 2 * torch.quasirandom.SobolEngine(d).draw(64, dtype=torch.float64) - 1
        x = self.system.space.add(scales.centre, shifts * spread)
        u, context = scales.side_centre.expand(len(x), -1).tensor_split([len(self.ss.inputs)], -1)
        dt = torch.full_like(x[:, :1], self.ss.dt)
        row = Row(scales.channel_centre * torch.nan, dt, 0 * dt, u, context, x[:, :0])
        hidden = x.new_zeros(len(x), sum(self.hidden_sizes))
        prior = self.predicted(member, x, hidden, row)
        Q = self.process_noise(member, prior, Factors())[:, :d, :d].nanmean(0)
        lasting = (2 / member["disturbance_rate"]).clamp(min=self.ss.dt)
        forces = member["disturbance"].square() * self.disturbance.moves * lasting * self.ss.dt
        # One factor on both leaves the gain as it is, and gives P the size that is reported.
        factor = (2 * member["log_report"][scales.labelled].mean()).exp()
        R = self.noise.R(member) + member["bias"].square().diag()
        return factor * (Q + forces.diag()), factor * R

    def expected_reading(
        self, member: Member, prior: Predicted, row: Row, factors: Factors
    ) -> tuple[Tensor, Tensor]:
        """y, and its Jacobian by x and the hidden states."""
        d, first_bias = self.system.space.dimension, sum(self.hidden_sizes[:2])
        y, H = self.observed(member, prior.x, row)
        B = (member["bias"] * factors.bias)[..., None] * self.patterns.bias
        change = kalman.times(B, prior.hidden[..., first_bias:])
        whole = pad(H, (0, prior.hidden.shape[-1]))
        whole = whole + pad(B, (d + first_bias, 0))
        if "delay" in self.used:
            late, slope = self.delay.effect(member, H, prior.F[..., :d, :], prior.motion, prior.dt)
            change, whole = change + late, whole + slope
        return self.system.channels.add(y, change), whole
