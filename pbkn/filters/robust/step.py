"""The extended Kalman filter on the model in `model.py`, with a weight on each reading.

    predict    x⁻ = f(x),   P⁻ = F P Fᵀ + Q
    restart    where the filter is lost, P⁻ grows until it explains the reading
    compare    for each sensor of k channels:  e = y − h(x⁻),  S = H P⁻ Hᵀ + R,  d² = eᵀ S⁻¹ e / k λ
    weigh      w = min(1, far / d)⁴ / √(1 + d² / ν)
    update     sensor by sensor:  K = w P Hᵀ S⁻¹,   x += K e,   P −= K H P
    report     P and S, each times the running noise scale λ and a factor of its own

Dividing S by w bounds the step that one reading can cause, as Huber's update does.
"""

from dataclasses import dataclass
from functools import partial
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from pbkn.data.tracks import ANGLES_FOUND, Row
from pbkn.filters import kalman
from pbkn.filters.hypotheses import WILD
from pbkn.filters.robust.model import Factors, LayeredModel, Predicted
from pbkn.filters.smoother import Transition
from pbkn.stepping.method import Estimate, Member, Options

ADRIFT = 30.0  # a deviation of the prediction, in usual changes from one reading to the next
Gains = dict[int, tuple[Tensor, Tensor, Tensor]]  # K, H and K e of each sensor


@dataclass(frozen=True)
class LayerOptions(Options):
    without: tuple[str, ...] = ()  # layers to leave out


class State(NamedTuple):
    x: Tensor
    hidden: Tensor
    P: Tensor  # the upper triangle, at a noise scale of 1
    hypothesis: Tensor
    is_new: Tensor  # before the first row, 1 more than its `starts_here`; then 0
    lost: Tensor  # for each state; it restarts at 1
    unseen: Tensor  # 1 for a state that waits for the first reading that shows it
    scale: Tensor  # the running noise scale
    past: Tensor  # and that which the present errors stem from
    last_e: Tensor  # each channel's last innovation, if there is such a scale
    context: Tensor  # as it was last given with an observation
    lasting: Tensor  # the logarithm of the factor that reported variances put on each bias
    last_seen: Tensor  # each confined position, after the last reading that showed it
    memory: Tensor  # of the layers above


class Seen(NamedTuple):
    """The readings against their prediction. A missing channel has a zero in e."""

    prior: Predicted
    carried: Tensor  # F P Fᵀ
    inflation: Tensor  # what a restart and a doubtful heading add to it
    y: Tensor
    e: Tensor
    H: Tensor
    present: Tensor
    S: Tensor  # as it is reported
    variances: Tensor  # its diagonal at λ = 1
    nis: Tensor
    # For each sensor:
    counts: Tensor  # of its channels
    squares: Tensor  # eᵀ S⁻¹ e at λ = 1
    scale: Tensor  # λ
    surprise: Tensor  # d²
    departure: Tensor  # the same, but λ excuses only as much as the innovation has changed
    restarts: Tensor  # 1 if it starts some state afresh
    is_first: Tensor  # 1 if that is because no reading has shown the state yet


class Adaptation(NamedTuple):
    """What the layers above make of a row."""

    factors: Factors  # on this row's noise
    weight: Tensor | float  # a factor on each sensor's
    trust: Tensor | float  # 0 for a sensor that is left out
    memory: Tensor
    features: Tensor | None = None


class RobustEKF(LayeredModel):
    Options: ClassVar[type[Options]] = LayerOptions

    def step(self, member: Member, state: State, row: Row) -> tuple[State, Estimate]:
        lasting = state.lasting
        state, row = self.resumed(member, state, row)
        prior = self.predicted(member, state.x, state.hidden, row, self.kept(state, row, lasting))
        known = self.known_factors(member, state, row, prior)
        seen = self.compared(member, state, row, prior, known)
        above = self.adapted(member, state, row, seen)

        factors = known.times(above.factors, self.held_factors(member, above.memory))
        Q = self.process_noise(member, prior, factors) + seen.inflation
        weight = above.weight * (1 + member["tails"] * seen.surprise).rsqrt()
        weight = weight.clamp(max=1) / (seen.surprise / member["far_squared"]).clamp(min=1) ** 2
        weight = torch.where(seen.restarts > 0, 1.0, weight) * above.trust
        gains, P = self.updated(seen.carried + Q, self.noise.R(member, factors.r), seen, weight)

        new = self.remembered(member, state, seen, gains, P, above.trust)
        new = new._replace(memory=self.concluded(member, new, row, seen, gains, above))
        given = kalman.from_upper(state.P), prior.F, Q, prior.x, prior.hidden, new, seen.present
        moved = Transition(*given, partial(self.reported, member), self.evidence(member, seen))
        estimate = self.estimated(moved, seen.nis, seen.y, seen.S)
        log_scale = self.log_scale(member, new)
        return new, estimate._replace(log_scale=log_scale[..., :1], features=above.features)

    def updated(self, P: Tensor, R: Tensor, seen: Seen, weight: Tensor) -> tuple[Gains, Tensor]:
        """As a weighted sum of the update and of none, P stays positive semi-definite."""
        gains, change = Gains(), torch.zeros_like(P[..., 0])
        for sensor, own in enumerate(self.groups.channels):
            if own:
                present, w = seen.present[..., own], weight[..., sensor, None]
                H = seen.H[..., own, :] * present[..., None]
                e = seen.e[..., own] - kalman.times(H, change)
                own_R = R[..., own, :][..., own]
                full = kalman.correct(P, H, own_R, e, present, not self.is_fitting)
                gains[sensor] = w[..., None] * full.K, H, w * full.correction
                change = change + w * full.correction
                P = w[..., None] * full.P + (1 - w[..., None]) * P
        return gains, P

    def compared(
        self, member: Member, state: State, row: Row, prior: Predicted, known: Factors
    ) -> Seen:
        groups = self.groups
        y, H = self.expected_reading(member, prior, row, known)
        e, missing = self.system.channels.residual(self.system.shown(prior.x, row.y, row.u), y)
        present, P = (~missing).double(), kalman.from_upper(state.P)
        counts = groups.total(present)
        is_read = counts.clamp(max=1)
        added, restarts, is_first = self.restart.inflation(member, state, P, is_read, H, e)
        if self.hypotheses.angles:
            added = added + self.curvature.of_motion(prior.F, P)
        carried, inflation = kalman.sandwich(prior.F, P), torch.diag_embed(added)
        known = known.times(self.held_factors(member, state.memory))
        P = carried + (self.process_noise(member, prior, known) + inflation)
        R, unit = self.noise.R(member, known.r), member["innovation_scale"]
        S = kalman.sandwich(H, P) + R

        squares = torch.cat(
            [kalman.nis(P, H, R, S, e, present, own) for own in groups.channels], -1
        )
        log, powers = self.log_scale(member, state) @ self.scale.groups.T, member["powers"]
        # Far into an outage, a surprise is more likely the prediction's fault than the reading's.
        adrift = groups.total(present * kalman.diagonal(S) / self.scales.channel_change.square())
        unscaled = squares / (unit * counts.clamp(min=1) * (adrift / ADRIFT**2).clamp(min=1))
        surprise = departure = unscaled * (-log * powers[..., :1]).exp()
        if "scale" in self.used:  # λ also grows with the error of a filter that drifts away
            change = groups.total(present * (e - state.last_e).square() / kalman.diagonal(S))
            white = change / (unit * counts.clamp(min=1))
            departure = surprise.maximum(unscaled / white.clamp(min=1)).detach()
        root = (unit * member["widening"]).sqrt() * (log * powers[..., 1:2] / 2).exp()
        root = groups.to_channels(root)  # of the factor on the reported S
        return Seen(
            prior,
            carried,
            inflation,
            y,
            e,
            H,
            present,
            S=S * kalman.outer(root),
            variances=kalman.diagonal(S) * groups.to_channels(unit),
            nis=kalman.nis(P, H, R, S, e / root, present, list(range(root.shape[-1]))),
            counts=counts,
            squares=squares / unit,
            scale=log.exp(),
            surprise=surprise,
            departure=departure,
            restarts=restarts,
            is_first=is_first,
        )

    def evidence(self, member: Member, seen: Seen) -> Tensor:
        """The NIS by which hypotheses are weighed. A far reading favours none of them.

        Errors that last make innovations repeat each other, and the filter's own S allows for it.
        """
        own = seen.squares * member["innovation_scale"] / seen.scale
        own = own[..., self.groups.observes].sum(-1, keepdim=True)
        is_far = (seen.surprise > member["lost_squared"]).any(-1, keepdim=True)
        return torch.where(is_far, WILD**2 * seen.present.shape[-1], own.minimum(seen.nis))

    def remembered(
        self,
        member: Member,
        state: State,
        seen: Seen,
        gains: Gains,
        P: Tensor,
        trust: Tensor | float,
    ) -> State:
        space, scale, prior = self.system.space, state.scale, seen.prior
        is_read = seen.counts.clamp(max=1) * (torch.as_tensor(trust) > 0.5)
        lost, unseen = self.restart.after(member, state.lost, state.unseen, is_read, seen.departure)
        if "scale" in self.used:  # a restart's innovation says nothing of the noise
            counted = is_read * (1 - seen.restarts)
            scale = self.scale.step(member, scale, seen.squares * counted, seen.counts * counted)
            state = state._replace(
                past=self.scale.inherited(state.past, scale, gains, seen.counts),
                last_e=torch.where(seen.present > 0, seen.e, state.last_e).detach(),
            )
        change = torch.stack([correction for *_, correction in gains.values()]).sum(0)
        x = space.add(prior.x, change[..., : space.dimension], near=state.x)
        hidden = prior.hidden + change[..., space.dimension :]
        if "confinement" in self.used:
            last_seen = self.confinement.last_seen(state.last_seen, x, is_read)
            state = state._replace(last_seen=last_seen)
        return state._replace(
            x=x, hidden=hidden, P=kalman.upper(P), lost=lost, unseen=unseen, scale=scale
        )

    def start(self, x: Tensor, starts_here: Tensor) -> State:
        d, count = self.system.space.dimension, sum(self.hidden_sizes)
        is_confined = self.confinement.is_confined & ("confinement" in self.used)
        return State(
            x,
            hidden=x.new_zeros(count),
            P=kalman.upper(kalman.block_diagonal(x.new_zeros(d, d), x.new_ones(count))),
            hypothesis=self.hypotheses.first(x.new_zeros(1)),
            is_new=1.0 + starts_here,
            lost=x.new_zeros(d),
            unseen=(starts_here > 0) * self.restart.is_moved.double(),
            scale=self.scale.first("scale" in self.used),
            past=x.new_zeros(2 * ("scale" in self.used)),
            last_e=x.new_zeros(self.system.channels.dimension * ("scale" in self.used)),
            context=self.scales.side_centre[len(self.ss.inputs) :],
            lasting=x.new_zeros(self.system.channels.dimension * self.reads_variance),
            last_seen=self.system.space.tangent(x)[..., is_confined],
            memory=self.first_memory(),
        )

    def resumed(self, member: Member, state: State, row: Row) -> tuple[State, Row]:
        """Before a first row, P is the start's. Over a pause, f is followed only so far."""
        unknown = self.hypotheses.narrowed(member["unknown_variance"], state.is_new > ANGLES_FOUND)
        first = torch.where(state.is_new > 1, unknown, state.is_new * member["given_variance"])
        is_pause = (row.dt > self.scales.structure.pause) & (row.starts_here == 0)
        is_blind = row.y.isnan().all(-1, keepdim=True)  # a forecast must not read the context
        context = torch.where(row.context.isnan() | is_blind, state.context, row.context)
        none, is_read = torch.zeros_like(state.hidden), ~self.system.channels.missing(row.y)
        state = state._replace(
            P=state.P + kalman.upper(kalman.block_diagonal(torch.diag_embed(first), none)),
            is_new=torch.zeros_like(state.is_new),
            lost=torch.where(is_pause, 1.0, state.lost),
            unseen=torch.where(is_pause, self.restart.is_moved.double(), state.unseen),
            context=context,
            lasting=self.noise.followed(member, state.lasting, row.variance, is_read),
        )
        return state, row._replace(dt=row.dt.minimum(self.scales.structure.pause), context=context)

    def kept(self, state: State, row: Row, lasting: Tensor) -> Tensor:
        """The share of each hidden state that goes on. A bias that is resized is in part new."""
        is_read = self.groups.total((~self.system.channels.missing(row.y)).double())
        kept = (~self.restart.due(state.lost, is_read).any(-1, keepdim=True)).double()
        if not self.reads_variance:
            return kept
        resized = (state.lasting - lasting).abs() @ self.patterns.bias
        return kept * pad(-resized, (sum(self.hidden_sizes[:2]), 0)).exp()

    def known_factors(self, member: Member, state: State, row: Row, prior: Predicted) -> Factors:
        """Those on the noise that are known before the reading is compared with its prediction."""
        q, r = self.system.noise_factors(prior.x, row.y, row.u, self.parameters_of(member))
        white, lasting = self.noise.reported(member, state.lasting, row.variance)
        curved = self.curvature.factor(member["r"], state.P)
        found = Factors(q=q, r=r * white * curved, bias=lasting)
        if "context" not in self.used:
            return found
        r, bias, q = self.context.factors(member, row.context)
        return found.times(Factors(q=q, disturbance=q, r=r, bias=bias))

    def log_scale(self, member: Member, state: State) -> Tensor:
        """log λ of each group of sensors."""
        if "scale" not in self.used:
            return state.x.new_zeros(*state.x.shape[:-1], self.scale.groups.shape[1])
        return self.scale.of(state.scale).log() * member["scale_power"]

    def log_report(self, member: Member, state: State) -> Tensor:
        """The logarithm of the factor on each state's deviation."""
        log = self.log_scale(member, state)[..., :1]
        if "scale" in self.used:
            log = state.scale[..., :1].maximum(state.past[..., :1]).log() * member["scale_power"]
        # Without truth, nothing shows that a quiet sensor is better than its stated accuracy.
        log = log if self.scales.structure.has_truth else log.relu()
        of_variance = member["powers"][..., 2:] * log + member["widening"].log()
        return member["log_report"] + of_variance / 2

    def in_hindsight(self, state: State, x: Tensor, P: Tensor) -> tuple[Tensor, Tensor]:
        space, undone = self.system.space, 1 - self.hindsight
        if not undone.any():
            return x, P
        x = space.add(x, undone * space.difference(state.x, x), near=x)
        filtered = kalman.from_upper(state.P)[..., : space.dimension, : space.dimension]
        return x, P * kalman.outer((1 - undone.square()).sqrt()) + filtered * kalman.outer(undone)

    def reported(self, member: Member, state: State, x: Tensor, P: Tensor) -> tuple[Tensor, Tensor]:
        P = self.report.scaled(P, self.log_report(member, state))
        if "confinement" in self.used:
            x, P = self.confinement.applied(member, state.last_seen, x, P)
        return x, P + self.restart.unknown(state.unseen)

    # The layers above take over the next four.

    def first_memory(self) -> Tensor:
        return torch.zeros(0, dtype=torch.float64)

    def held_factors(self, member: Member, memory: Tensor) -> Factors:
        """Those on the process noise that last from one reading to the next."""
        return Factors()

    def adapted(self, member: Member, state: State, row: Row, seen: Seen) -> Adaptation:
        return Adaptation(Factors(), 1.0, 1.0, state.memory)

    def concluded(
        self, member: Member, state: State, row: Row, seen: Seen, gains: Gains, above: Adaptation
    ) -> Tensor:
        """The memory after the update."""
        return above.memory


class TunedEKF(RobustEKF):
    """With none of the optional layers, it is the plain filter. Only a far reading is held off."""

    Options = Options
    reads_context = False

    def suitable(self) -> tuple[str, ...]:
        return ()
