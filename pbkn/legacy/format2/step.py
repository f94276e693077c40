"""The extended Kalman filter on the model in `model.py`, which adapts its noise at each row.

predict     x⁻, P⁻ = F P Fᵀ + Q
gate        wild channels count as missing
adapt       the network scales Q and R, and the level follows the innovations
update      K = P⁻ Hᵀ (H P⁻ Hᵀ + R)⁻¹,  x = x⁻ + K e,  P in Joseph's form
report      P, scaled by the level and the network
"""

from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from pbkn.data.tracks import Row
from pbkn.legacy.format2.adapting import (
    LEAST_EVIDENCE,
    WIDTH,
    Cues,
    Factors,
)
from pbkn.legacy.format2.model import AugmentedModel, Prior
from pbkn.legacy.format2.smoother import Linearisation
from pbkn.legacy.shared import kalman
from pbkn.legacy.shared.features import circumstances
from pbkn.stepping.method import Estimate, Member

FROM_ROW, GIVEN = 1.0, 2.0  # the kinds of start


class State(NamedTuple):
    x: Tensor
    hidden: Tensor  # the pushes, then the drifts
    P: Tensor  # the upper triangle, at noise level 1
    start: Tensor  # its kind, before the first row; then 0
    level: Tensor
    evidence: Tensor  # for the level, in observed values
    trend: Tensor
    age: Tensor  # rows with an observation, where past errors keep their size
    trust: Tensor  # for each channel: how many wild readings it would take to be believed
    gap: Tensor  # usual steps without an observation
    last_seen: Tensor  # x at the last observation
    last_y: Tensor
    last_innovation: Tensor
    context: Tensor  # as it was at the last observation
    memory: Tensor
    log_next_innovation: Tensor


class AugmentedFilter(AugmentedModel):
    @property
    def _carries_errors(self) -> bool:
        """Whether past errors keep their size when the noise drops. A drift has its own rule."""
        return "level" in self.parts and "drift" not in self.parts

    def start(self, x: Tensor, starts_here: Tensor) -> State:
        def full(size: int, value: float = 0.0, *users: str) -> Tensor:
            """Empty unless a part that uses it is there."""
            return x.new_full(
                (*x.shape[:-1], size if not users or self.parts & {*users} else 0), value
            )

        hidden, n = sum(self.hidden_sizes), self.system.channels.dimension
        size = self.system.space.dimension + hidden
        context = self.scales.side_centre[len(self.ss.inputs) :]
        return State(
            x=x,
            hidden=full(hidden),
            P=full(size * (size + 1) // 2),
            start=full(1, GIVEN) - (GIVEN - FROM_ROW) * starts_here,
            level=full(1, 1.0),
            evidence=full(1, LEAST_EVIDENCE),
            trend=full(1),
            age=full(int(self._carries_errors)),
            trust=full(n, 0.0, "gate"),
            gap=full(1),
            last_seen=x if "damping" in self.parts else x[..., :0],
            last_y=full(self.n, torch.nan, "level", "network", "tails"),
            last_innovation=full(n, 0.0, "network"),
            context=full(self.context_size) + context,
            memory=full(WIDTH, 0.0, "network"),
            log_next_innovation=full(n, 0.0, "network"),
        )

    def step(self, member: Member, state: State, row: Row) -> tuple[State, Estimate]:
        space, d = self.system.space, self.system.space.dimension
        elapsed = row.dt / self.scales.dt * (1 - row.starts_here)
        spread = self._innovation_factor(member, state, row)
        state = self._with_start_and_context(member, state, row)
        row = row._replace(context=state.context)

        # Predict. `usual` and `S` are what the filter expects before the network has seen the row.
        prior = self.predict(member, state.x, state.hidden, row, elapsed, state.gap)
        F, carried = prior.F, kalman.sandwich(prior.F, kalman.from_upper(state.P))
        stated = Factors(*self.system.noise_factors(prior.x, row.y, row.u))
        usual = carried + self.process_noise(member, prior, elapsed, stated)
        R = self.noise.R(member, stated.r)
        y, H = self.observe(member, prior, row, elapsed)
        innovation, missing = self.system.channels.residual(row.y, y)
        present, plain = (~missing).double(), kalman.sandwich(H, usual) + R
        S = plain * kalman.outer(spread)
        nis = kalman.correct(usual, H * present[..., None], R, innovation / spread, present).nis

        # Gate. A filter that is lost starts again from this row.
        lost = torch.tensor([False])
        if "gate" in self.parts:
            state, present, lost = self._gated(
                member, state, innovation, kalman.diagonal(S), present
            )
            vague = torch.diag_embed(self._first_variances(member, lost))
            F = torch.where(lost[..., None], 0.0, F)
            carried = torch.where(lost[..., None], vague, carried)
        H, innovation = H * present[..., None], innovation * present

        # Adapt.
        level, observed = state.level, present.sum(-1, keepdim=True) > 0
        variances = kalman.diagonal(plain) * level, kalman.diagonal(usual) * level
        state, factors = self._adapted(
            member, state, prior, row, torch.where(lost, 0.0, innovation), *variances, present
        )
        factors = factors._replace(q=factors.q * stated.q, r=factors.r * stated.r)
        if self._carries_errors:
            factor = self.level.carried(level, state.level, state.trend, state.age)
            carried = carried * factor[..., None]
            state = state._replace(age=torch.where(lost, 0.0, state.age + observed))

        # Update.
        P = carried + self.process_noise(member, prior, elapsed, factors)
        update = kalman.correct(P, H, self.noise.R(member, factors.r), innovation, present)
        x = space.add(prior.x, update.correction[..., :d], near=state.x)
        state = state._replace(
            x=x,
            hidden=prior.hidden + update.correction[..., d:],
            P=kalman.upper(update.P),
            gap=torch.where(observed, 0.0, state.gap + elapsed),
            last_seen=torch.where(observed, x[..., : state.last_seen.shape[-1]], state.last_seen),
        )

        report = partial(self._reported, member, state, factors, elapsed)
        note_size = (self.m + 1) * ("damping" in self.parts)
        kept: Any = Linearisation(
            x, update.P, F, H, update.K, update.HtSinv, innovation, report, note_size
        )
        return state, Estimate(
            *report(x, update.P[..., :d, :d], x[..., :0])[:2], nis, y, S, linearisation=kept
        )

    def _innovation_factor(self, member: Member, state: State, row: Row) -> Tensor:
        """On the innovation's deviation at level 1. It must not depend on the row's observation."""
        if "network" not in self.parts:
            return state.level.sqrt().expand(
                *state.level.shape[:-1], self.system.channels.dimension
            )
        context = torch.where(row.context.isnan(), state.context, row.context)
        own = self.noise_network.innovation_factor(
            member, state.log_next_innovation, context, state.gap
        )
        return state.level.sqrt() * own

    def _with_start_and_context(self, member: Member, state: State, row: Row) -> State:
        """Context often comes with a detection, so it is read only there, not in a forecast."""
        is_first, first = state.start > 0, self._first_variances(member, state.start == FROM_ROW)
        P = state.P + kalman.upper(torch.diag_embed(first * is_first))
        unread = row.context.isnan() | row.y.isnan().all(-1, keepdim=True)
        return state._replace(
            P=P,
            start=torch.zeros_like(state.start),
            evidence=torch.where(
                is_first, member.get("first_evidence", LEAST_EVIDENCE), state.evidence
            ),
            context=torch.where(unread, state.context, row.context),
        )

    def _first_variances(self, member: Member, from_row: Tensor) -> Tensor:
        own = torch.where(from_row, member["unseen_variance"], member["given_variance"])
        return torch.cat([own, own.new_ones(*own.shape[:-1], sum(self.hidden_sizes))], dim=-1)

    def _gated(
        self, member: Member, state: State, innovation: Tensor, variances: Tensor, present: Tensor
    ) -> tuple[State, Tensor, Tensor]:
        """The state, the channels to use, and whether the filter must start again."""
        if self.hidden_sizes[1]:  # a drifting error may also jump by its own size
            variances = variances + member["drift"].square()
        evidence = state.evidence if "level" in self.parts else None
        present, lost, trust = self.gate(
            innovation.square() / variances, present, state.trust, state.gap, evidence
        )
        level = torch.where(lost, state.level.clamp(min=1), state.level)
        evidence = torch.where(lost, LEAST_EVIDENCE, state.evidence)
        return state._replace(trust=trust, level=level, evidence=evidence), present, lost

    def _adapted(
        self,
        member: Member,
        state: State,
        prior: Prior,
        row: Row,
        innovation: Tensor,
        variances: Tensor,
        state_variances: Tensor,
        present: Tensor,
    ) -> tuple[State, Factors]:
        """The network's factors, and the level after this row."""
        if not self.parts & {"level", "network", "tails"}:
            return state, Factors()
        channels, factors = self.system.channels, Factors()
        z = innovation * variances.rsqrt()
        filled = torch.where(row.y.isnan(), 0.5, row.y)  # four of these are a unit quaternion
        change, unknown = channels.residual(state.last_y, filled)
        change_squared = torch.where(unknown | (present == 0), 1.0, change.square() / variances)
        used = channels.spread_out(present) > 0
        if "network" in self.parts:
            y = torch.where(used, row.y, torch.nan)
            setting = circumstances(row._replace(y=y), state.gap, self.scales)
            motion = prior.motion.square() / state_variances[..., : prior.motion.shape[-1]]
            cues = Cues(
                z,
                state.last_innovation,
                change_squared,
                motion,
                state.level,
                state.evidence,
                setting,
            )
            features = self.noise_network.features(cues, present, row.u)
            outputs, memory = self.network.step(member, features, state.memory)
            factors = self.noise_network.factors(outputs, z.detach(), *self.hidden_sizes)
            last = torch.where(present > 0, z.detach(), state.last_innovation)
            state = state._replace(
                memory=memory, last_innovation=last, log_next_innovation=factors.log_next_innovation
            )
        if "tails" in self.parts:
            factors = factors._replace(r=factors.r * self.tails.factor(member, z))
        if "level" in self.parts:
            # A reading that is repeated exactly is stale, and says nothing about the noise.
            counts = present * (1 - row.starts_here) * (unknown | (change != 0))
            level, evidence, trend = self.level.step(
                member, state.level, state.evidence, state.trend, z.square(), counts
            )
            state = state._replace(level=level, evidence=evidence, trend=trend)
        return state._replace(last_y=torch.where(used, row.y, state.last_y)), factors

    def _reported(
        self,
        member: Member,
        state: State,
        factors: Factors,
        elapsed: Tensor,
        x: Tensor,
        P: Tensor,
        note: Tensor,
        straightness: Tensor | float = 0.0,
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Only the smoother has a `note`."""
        log_factor: Tensor | float = 0.0
        if "report" in self.parts:
            log_factor = self.report.learned_log_factor(member, factors.log_reported)
        if "level" in self.parts:
            log_factor = log_factor + self.level.log_factor(member, state.level, state.evidence)
        P = self.report.scaled(P, log_factor)
        if "damping" not in self.parts:
            return x, P, note
        anchor = state.last_seen
        if note.shape[-1]:
            x, anchor, note = self.damping.bridged(
                x, anchor, state.gap, elapsed, note, straightness
            )
        return *self.damping.held_back(member, x, P, anchor), note
