"""An extended Kalman filter on the model's state x and two kinds of hidden state.

    push    a ← ρ_a a + noise                                         ρ = exp(−dt / τ)
    drift   b ← ρ_b b + noise
            x ← D f(x, u; φ) + G a + δ_f(x, u) + w                    w ~ N(0, Q dt)
            y = h(x, u; φ) + δ_h(x, u) − τ_delay H ẋ + B b + v        v ~ N(0, R)

Every part but f, h, Q and R is optional. A network may scale all four kinds of noise at each row.
"""

import copy
from collections.abc import Iterable
from typing import NamedTuple, Self

import torch
from torch import Tensor, nn

from pbkn.data.tracks import Row
from pbkn.filters import kalman
from pbkn.filters.base import Estimate, KalmanMethod, Linearisation, Member
from pbkn.filters.bkn.correction import Correction
from pbkn.filters.bkn.damping import Damping
from pbkn.filters.bkn.delay import Delay
from pbkn.filters.bkn.gate import Gate
from pbkn.filters.bkn.hidden import Drift, Push
from pbkn.filters.bkn.level import LEAST_EVIDENCE, Level
from pbkn.filters.bkn.network import WIDTH, Cues, Factors, NoiseNetwork
from pbkn.filters.bkn.noise import Noise
from pbkn.filters.bkn.parameters import ModelParameter
from pbkn.filters.bkn.part import Part
from pbkn.filters.bkn.report import Report
from pbkn.filters.features import circumstances
from pbkn.filters.trained import Trained
from pbkn.networks.layers import Draw

FROM_ROW, GIVEN = 1.0, 2.0  # the kinds of start


class State(NamedTuple):
    x: Tensor
    hidden: Tensor  # the pushes, then the drifts
    P: Tensor  # the upper triangle, at noise level 1
    start: Tensor  # its kind, before the first row; then 0
    level: Tensor
    evidence: Tensor  # for the level, in observed values
    trend: Tensor
    trust: Tensor  # for each channel: how many wild readings it would take to be believed
    gap: Tensor  # usual steps without an observation
    last_seen: Tensor  # x at the last observation
    last_y: Tensor
    last_innovation: Tensor
    context: Tensor  # as it was at the last observation
    memory: Tensor
    log_next_innovation: Tensor


class Prior(NamedTuple):
    x: Tensor
    hidden: Tensor
    F: Tensor
    decay: Tensor  # ρ
    motion: Tensor


class AugmentedFilter(KalmanMethod, Trained):
    """`parts` names those that are in use. The others keep their weights, and cost nothing."""

    parts: frozenset[str] = frozenset()
    muted: frozenset[str] = frozenset()  # left idle in the same step, to see what they earn
    independent: Tensor  # labels that the training data was worth

    def build(self) -> None:
        given = self.ss, self.scales, self.folds
        self.noise, self.report = Noise(*given), Report(*given)
        self.push, self.drift, self.level = Push(*given), Drift(*given), Level(*given)
        self.damping, self.delay = Damping(*given), Delay(*given)
        self.correction, self.noise_network = Correction(*given), NoiseNetwork(*given)
        self.gate = Gate(self.scales.structure.spacing)
        self.user = nn.ModuleList(
            ModelParameter(*item, self.folds) for item in self.ss._priors.items()
        )
        self.register_buffer("independent", torch.ones(1, dtype=torch.float64))
        self.longest_step = float(self.scales.structure.longest_step)

    def with_parts(self, parts: Iterable[str]) -> Self:
        """The same weights in another step."""
        other = copy.copy(self)
        for cached in ("_example", "state_layout"):
            vars(other).pop(cached, None)
        other.parts = frozenset(parts)
        return other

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
        for name in self.muted:
            found |= {size: 0 * found[size] for size in getattr(self, name).sizes}
        for each in self.user_parameters():  # under a prefix, since the user chooses their names
            value = draw[each.site] if each.site in draw else each.point(fold)
            found[f"user.{each.site}"] = each.as_argument(value)
        return found

    def regulariser(self, labels: int) -> Tensor:
        return (
            torch.stack([part.negative_log_prior() for part in self.in_use()]).sum()
            / self.independent[0]
        )

    @property
    def hidden_sizes(self) -> tuple[int, int]:
        return self.push.count * ("push" in self.parts), self.drift.count * ("drift" in self.parts)

    def start(self, x: Tensor, starts_here: Tensor) -> State:
        def full(size: int, value: float = 0.0, *users: str) -> Tensor:
            """Empty unless a part that uses it is there."""
            return x.new_full(
                (*x.shape[:-1], size if not users or self.parts & {*users} else 0), value
            )

        hidden, n = sum(self.hidden_sizes), self.ss._channels.dimension
        size = self.ss._space.dimension + hidden
        context = self.scales.side_centre[len(self.ss.inputs) :]
        return State(
            x=x,
            hidden=full(hidden),
            P=full(size * (size + 1) // 2),
            start=full(1, GIVEN) - (GIVEN - FROM_ROW) * starts_here,
            level=full(1, 1.0),
            evidence=full(1, LEAST_EVIDENCE),
            trend=full(1),
            trust=full(n, 0.0, "gate"),
            gap=full(1),
            last_seen=x if "damping" in self.parts else x[..., :0],
            last_y=full(self.n, torch.nan, "level", "network"),
            last_innovation=full(n, 0.0, "network"),
            context=full(self.context_size) + context,
            memory=full(WIDTH, 0.0, "network"),
            log_next_innovation=full(n, 0.0, "network"),
        )

    def step(self, member: Member, state: State, row: Row) -> tuple[State, Estimate]:
        space, d = self.ss._space, self.ss._space.dimension
        elapsed = row.dt / self.scales.dt * (1 - row.starts_here)
        state = self._opened(member, state, row)

        prior = self._predict(member, state, row, elapsed)
        carried = kalman.sandwich(prior.F, kalman.from_upper(state.P))
        y, H = self._observe(member, state, prior, row, elapsed)
        innovation, missing = self.ss._channels.residual(row.y, y)
        present = (~missing).double()

        # What the filter expects of the row, before the network has seen it.
        usual, R = (
            carried + self._process_noise(member, prior, elapsed, Factors()),
            self.noise.R(member),
        )
        width = state.level.sqrt()
        if "network" in self.parts:
            context = torch.where(row.context.isnan(), state.context, row.context)
            spread = self.noise_network.innovation_factor(
                member, state.log_next_innovation, context, state.gap
            )
        else:
            spread = torch.ones_like(innovation)
        plain = kalman.sandwich(H, usual) + R
        S = plain * kalman.outer(width * spread)
        nis = kalman.correct(
            usual, H * present[..., None], R, innovation / (width * spread), present
        ).nis

        F = prior.F
        if "gate" in self.parts:
            state, present, lost = self._gated(
                member, state, innovation, kalman.diagonal(S), present
            )
            carried = torch.where(
                lost[..., None], torch.diag_embed(self._first_variances(member, lost)), carried
            )
            F = torch.where(lost[..., None], 0.0, F)
            innovation = innovation * present
            z = torch.where(lost, 0.0, innovation)
        else:
            z = innovation
        variances = kalman.diagonal(plain) * state.level
        z = z * variances.rsqrt()
        state, factors = self._adapted(
            member, state, prior, row, z, variances, kalman.diagonal(usual), present
        )

        P = carried + self._process_noise(member, prior, elapsed, factors)
        H = H * present[..., None]
        update = kalman.correct(P, H, self.noise.R(member, factors.r), innovation, present)
        x = space.add(prior.x, update.correction[..., :d], near=state.x)
        observed = present.sum(-1, keepdim=True) > 0
        new = state._replace(
            x=x,
            hidden=prior.hidden + update.correction[..., d:],
            P=kalman.upper(update.P),
            gap=torch.where(observed, 0.0, state.gap + elapsed),
        )
        if "damping" in self.parts:
            new = new._replace(last_seen=torch.where(observed, x, state.last_seen))

        def report(x: Tensor, P: Tensor) -> tuple[Tensor, Tensor]:
            return self._reported(member, new, factors, x, P)

        kept = Linearisation(x, update.P, F, H, update.K, update.HtSinv, innovation, report)
        return new, Estimate(*report(x, update.P[..., :d, :d]), nis, y, S, kept)

    def _opened(self, member: Member, state: State, row: Row) -> State:
        """With the member's own start, and this row's context.

        Context often comes with a detection, so it is read only there: a forecast must not see it.
        """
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

    def _values(self, member: Member) -> Member:
        return {name: member[f"user.{name}"] for name in self.ss._priors}

    def _predict(self, member: Member, state: State, row: Row, elapsed: Tensor) -> Prior:
        space, (pushes, drifts) = self.ss._space, self.hidden_sizes
        x, F = kalman.transition(self.ss, state.x, row, self._values(member))
        change, G = torch.zeros_like(F[..., 0]), F[..., :0]
        if "damping" in self.parts:
            change, F = self.damping.apply_to(member, x, F, elapsed)
        if "correction" in self.parts:
            delta, slope = self.correction(
                member, "f", state.x, torch.cat([row.u, state.context], -1)
            )
            change, F = change + elapsed * delta, F + elapsed[..., None] * slope
        rates = [elapsed[..., :0]]
        if pushes:
            G = self.push.onto * (member["push"] * elapsed)[..., None, :]
            change = change + kalman.times(G, state.hidden[..., :pushes])
            rates.append(member["push_rate"] * elapsed)
        if drifts:
            rates.append(member["drift_rate"] * elapsed)
        decay = (-torch.cat(rates, dim=-1)).exp()
        whole = kalman.block_diagonal(F, decay)
        whole[..., : space.dimension, space.dimension : space.dimension + pushes] = G
        x = space.add(x, change)
        return Prior(x, decay * state.hidden, whole, decay, space.difference(x, state.x))

    def _process_noise(
        self, member: Member, prior: Prior, elapsed: Tensor, factors: Factors
    ) -> Tensor:
        Q = self.noise.Q(member, factors.q) * elapsed[..., None]
        return kalman.block_diagonal(Q, (1 - prior.decay.square()) * factors.hidden**2)

    def _observe(
        self, member: Member, state: State, prior: Prior, row: Row, elapsed: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The expected observation, and its Jacobian by the whole state."""
        (pushes, drifts), d = self.hidden_sizes, self.ss._space.dimension
        y, own = self.ss._observation(prior.x, row.u, row.dt, self._values(member))
        change = torch.zeros_like(own[..., 0])
        if "correction" in self.parts:
            change, slope = self.correction(
                member, "h", prior.x, torch.cat([row.u, state.context], -1)
            )
            own = own + slope
        H = nn.functional.pad(own, (0, pushes + drifts))
        if "delay" in self.parts:
            late, slope = self.delay.effect(member, own, prior.F[..., :d, :], prior.motion, elapsed)
            change, H = change + late, H + slope
        if drifts:
            change = change + member["drift"] * prior.hidden[..., pushes:]
            H = H + nn.functional.pad(torch.diag_embed(member["drift"]), (d + pushes, 0))
        return self.ss._channels.add(y, change), H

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
        z: Tensor,
        variances: Tensor,
        state_variances: Tensor,
        present: Tensor,
    ) -> tuple[State, Factors]:
        """The network's factors, and the level after this row. `z` is the standardised innovation."""
        if not self.parts & {"level", "network"}:
            return state, Factors()
        channels, factors = self.ss._channels, Factors()
        change, unknown = channels.residual(state.last_y, torch.where(row.y.isnan(), 0.5, row.y))
        change_squared = torch.where(unknown | (present == 0), 1.0, change.square() / variances)
        used = channels.spread_out(present) > 0
        if "network" in self.parts:
            y = torch.where(used, row.y, torch.nan)
            setting = circumstances(
                row._replace(y=y, context=state.context), state.gap, self.scales
            )
            motion = prior.motion.square() / (
                state_variances[..., : prior.motion.shape[-1]] * state.level
            )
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
        if "level" in self.parts:
            # A reading that is repeated exactly is stale, and says nothing about the noise.
            counts = present * (1 - row.starts_here) * (unknown | (change != 0))
            level, evidence, trend = self.level.step(
                member, state.level, state.evidence, state.trend, z.square(), counts
            )
            state = state._replace(level=level, evidence=evidence, trend=trend)
        return state._replace(last_y=torch.where(used, row.y, state.last_y)), factors

    def _reported(
        self, member: Member, state: State, factors: Factors, x: Tensor, P: Tensor
    ) -> tuple[Tensor, Tensor]:
        log_factor: Tensor | float = 0.0
        if "report" in self.parts:
            log_factor = self.report.learned_log_factor(member, factors.log_reported)
        if "level" in self.parts:
            log_factor = log_factor + self.level.log_factor(member, state.level, state.evidence)
        P = self.report.scaled(P, log_factor)
        if "damping" in self.parts:
            return self.damping.held_back(member, x, P, state.last_seen)
        return x, P
