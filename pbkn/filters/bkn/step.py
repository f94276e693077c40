"""The extended Kalman filter on the model in `model.py`, which judges each sensor at each row.

predict   x⁻, and P⁻ = F P Fᵀ + Q
judge     from the innovation e, each sensor's probability of being faulty, and factors on Q and R
open      where the filter is lost, P⁻ grows by the square of the move that would explain e
update    sensor by sensor, the mixture of taking the reading, with trust p, and leaving it:
          K = P Hᵀ S⁻¹,   x += p K e,   P −= p K S Kᵀ − p (1 − p) K e eᵀ Kᵀ
report    P at the present noise level, and a share of any disagreement that is left
"""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from pbkn.data.tracks import Row
from pbkn.filters import kalman, start
from pbkn.filters.base import Estimate, Member
from pbkn.filters.bkn.cues import Cues, Reading
from pbkn.filters.bkn.level import Level, Levels
from pbkn.filters.bkn.model import AugmentedModel, Expected, Factors
from pbkn.filters.bkn.report import Report
from pbkn.filters.bkn.trust import Belief, Trust
from pbkn.filters.bkn.verdict import Adaptation, Verdict
from pbkn.filters.smoother import Transition

FROM_ROW, GIVEN = 1.0, 2.0  # the kinds of start
UNKNOWN = 1e8  # the deviation of a position that nothing has shown yet, over that of one reading
LOST_TURN = 0.5  # in radians: how unsure a heading becomes when the filter is lost
LONG_GAP = 10.0  # readings; what is lost in a longer gap was lost along the way, not at its end
FADING_READINGS = 20.0  # that a silent sensor misses, before what was said of it has faded
SOUND, SURE = -8.0, 3.0  # the log-odds of a fault fade to the first, from at most the second


class State(NamedTuple):
    x: Tensor
    hidden: Tensor  # the pushes, then the drifts
    P: Tensor  # the upper triangle, at noise level 1
    start: Tensor  # its kind, before the first row; then 0
    unseen: Tensor  # 1 for a state that waits for the first reading that shows it
    anchor: Tensor  # where x was last sure
    context: Tensor  # as it was at the last observation
    levels: Tensor
    past: Tensor  # what the cues need of earlier rows
    # For each sensor:
    gap: Tensor  # readings since the last that was believed
    credit: Tensor
    fault: Tensor  # the log-odds
    log_report: Tensor
    disputed: Tensor  # (sensor, state): the move that it asks for and has not got
    memory: Tensor  # (sensor, unit): the network's
    slow: Tensor  # the readout's running means


class AugmentedFilter(AugmentedModel):
    """As it stands, it has no network: `judge` gives a verdict of zeros."""

    memory_size = slow_size = 0

    def build(self) -> None:
        super().build()
        given = self.ss, self.scales, self.rig, self.folds
        self.trust, self.level, self.report = Trust(*given), Level(*given), Report(*given)
        self.adaptation = Adaptation(*given)
        self.cues = Cues(self.system.channels, self.scales, self.rig)
        # A sensor that has lost the position may have lost it by a wrong heading.
        drives = self.rig.shows @ self.scales.structure.drives.double() > 0
        self.steers = drives & self.system.space.is_circular & ~self.scales.structure.shows.any(0)
        self.awaits_reading = self.scales.structure.shows.any(0) & ~start.is_described(self.ss)

    def start(self, x: Tensor, starts_here: Tensor) -> State:
        def zeros(*shape: int) -> Tensor:
            return torch.zeros(shape, dtype=torch.float64)

        d, hidden, sensors = self.system.space.dimension, sum(self.hidden_sizes), self.rig.count
        return State(
            x=x,
            hidden=zeros(hidden),
            P=zeros((d + hidden) * (d + hidden + 1) // 2),
            start=GIVEN - (GIVEN - FROM_ROW) * starts_here.double(),
            unseen=starts_here.double() * self.awaits_reading,
            anchor=x,
            context=self.scales.side_centre[len(self.ss.inputs) :],
            levels=Levels.first(sensors),
            past=self.cues.first(),
            gap=zeros(sensors),
            credit=zeros(sensors),
            fault=zeros(sensors) + SOUND,
            log_report=zeros(sensors),
            disputed=zeros(sensors, d * bool(self.memory_size)),
            memory=zeros(sensors, self.memory_size),
            slow=zeros(self.slow_size),
        )

    def step(self, member: Member, state: State, row: Row) -> tuple[State, Estimate]:
        system, sensors, d = self.system, self.rig, self.system.space.dimension
        elapsed = row.dt / self.scales.dt * (1 - row.starts_here)
        before, row = self._covariance(member, state), self._with_context(state, row)
        levels, gap = self.level.now(member, state.levels), state.gap + elapsed / sensors.spacing

        # Predict. `usual` and S are what the filter expects before it has seen the reading.
        last = system.seated_at(state.x, row.y, row.u)
        prior = self.predict(member, last, state.hidden, before, state.anchor, row, elapsed)
        y, loudness = system.shown(prior.x, row.y, row.u), self.noise.loudness(member, row.variance)
        known = Factors(*system.noise_factors(prior.x, row.y, row.u))
        known = known.times(self.adaptation.from_context(member, row.context))
        known = known.times(Factors(r=sensors.to_channels(levels.own).sqrt()))
        expected = self.observe(member, prior, row, elapsed, loudness)
        carried, H = kalman.sandwich(prior.F, before), expected.H
        usual = self.process_noise(member, prior, elapsed, known)
        R = self.sensor_noise(member, expected, loudness, known)
        S = kalman.sandwich(H, carried + usual) + R
        e, missing = system.channels.residual(y, expected.y)
        present = (~missing).double()
        nis = kalman.correct(carried + usual, H * present[..., None], R, e, present).nis
        white = kalman.diagonal(kalman.sandwich(H, usual) + 2 * R)
        variances = kalman.diagonal(S) * levels.common, white * levels.common
        # A reading that starts a state cannot be judged by its innovation.
        can_judge = state.unseen @ self.scales.structure.shows.double().T == 0
        reading = Reading(y, present, e * can_judge, *variances, loudness)

        # Judge.
        seen = sensors.total(present).clamp(max=1)
        is_judged = (seen > 0) | sensors.has_inputs
        verdict, memory = self.judge(member, state, reading, row, levels, gap, is_judged)
        fault = verdict.fault + self.trust.log_odds(member, reading, levels)
        belief = self.trust.belief(fault, verdict.suspicion, verdict.blame, gap, state.credit)
        factors = known.times(self.adaptation.factors(member, verdict, belief.faulty * is_judged))

        # Open, and update.
        moves, unit = (
            self._explaining(expected, e),
            self.report.of_level(member, levels.common).detach(),
        )
        lost = (seen * belief.lost)[..., None].maximum(state.unseen[..., None, :])
        turned = (seen * belief.lost)[..., None] * self.steers * LOST_TURN**2
        opened = lost * moves.square() / unit[..., None] + turned
        Q = self.process_noise(member, prior, elapsed, factors)
        opening = self._padded(opened.sum(-2))
        R = self.sensor_noise(member, expected, loudness, factors)
        change, P, proposed, removed = self._updated(
            carried + Q + opening, H, R, e, present, belief, unit
        )
        x = system.space.add(prior.x, change[..., :d], near=state.x)

        # Remember.
        heard = reading.heard
        trust = heard * sensors.to_channels(1 - belief.faulty)
        residual = e - kalman.times(H, change)
        corrections = (
            proposed[..., :d] * levels.common.rsqrt(),
            removed[..., :d],
            kalman.diagonal(carried + Q)[..., :d],
        )
        by_input = prior.by_input * self.noise.input_error(member)[..., None, :]
        kept = 1 / (1 + elapsed / (FADING_READINGS * sensors.spacing))
        next_levels, fall = self.level.step(
            member, levels, *self._for_level(state, reading, row, belief)
        )
        held = kept * state.log_report + (1 - kept) * member.get("log_in_outage", 0)
        disputed = (belief.faulty * verdict.dispute.sigmoid())[..., None] * moves
        P = (
            P if state.hidden.shape[-1] else P * fall[..., None]
        )  # hidden states have their own size
        new = State(
            x,
            prior.hidden + change[..., d:],
            kalman.upper(P),
            0 * state.start,
            state.unseen * (present @ self.scales.structure.shows.double() == 0),
            self.reversion.anchored(state.anchor, x, trust),
            row.context,
            next_levels,
            self.cues.after(
                state.past,
                reading,
                trust,
                sensors.to_channels(belief.lost),
                residual,
                row.u,
                by_input,
                *corrections,
            ),
            *self.trust.after(
                belief, sensors.mean(heard, present), gap, state.credit, "faults" in self.parts
            ),
            torch.where(is_judged, fault, SOUND + kept * (state.fault.clamp(max=SURE) - SOUND)),
            torch.where(is_judged, verdict.log_report, held),
            self._disputed(kept[..., None] * state.disputed, disputed, seen),
            memory,
            state.slow,
        )

        # Report.
        new = self.remembered(new, expected.y, reading, row)
        report = partial(self.reported, member, new)
        sudden = self._padded((opened / (1 + (gap[..., None] / LONG_GAP) ** 4)).sum(-2))
        moved = Transition(before, prior.F, Q + sudden, prior.x, x, change[..., d:], P, report)
        n, scale = expected.y, levels.common
        estimate = Estimate(*report(x, P[..., :d, :d]), nis / scale, n, S * scale[..., None], moved)
        return new, estimate._replace(fault=new.fault.sigmoid() if self.names_faults else None)

    def judge(
        self,
        member: Member,
        state: State,
        reading: Reading,
        row: Row,
        levels: Levels,
        gap: Tensor,
        is_judged: Tensor,
    ) -> tuple[Verdict, Tensor]:
        """The verdict, which is zero for a sensor that is not judged; and the new memory."""
        return self.adaptation.idle(gap), state.memory

    def remembered(self, state: State, expected: Tensor, reading: Reading, row: Row) -> State:
        """The state with the readout's new running means."""
        return state

    def _updated(
        self,
        P: Tensor,
        H: Tensor,
        R: Tensor,
        innovation: Tensor,
        has: Tensor,
        belief: Belief,
        level: Tensor,
    ) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The correction, and P; and with full trust, the correction and its variances."""
        change = proposed = removed = torch.zeros_like(P[..., 0])
        for sensor, own in enumerate(self.rig.channels):
            if own:
                present, doubt = has[..., own], belief.faulty[..., sensor, None]
                own_H = H[..., own, :] * present[..., None]
                e = innovation[..., own] - kalman.times(own_H, change)
                taken = kalman.correct(P, own_H, R[..., own, :][..., own], e, present)
                is_read = present.amax(-1, keepdim=True)
                trust, doubt = is_read * (1 - doubt), 1 - is_read + is_read * doubt
                change, proposed = change + trust * taken.correction, proposed + taken.correction
                removed = removed + is_read * kalman.diagonal(P - taken.P)
                left = P + (trust / level)[..., None] * kalman.outer(taken.correction)
                P = trust[..., None] * taken.P + doubt[..., None] * left
        return change, P, proposed, removed

    def _explaining(self, expected: Expected, e: Tensor) -> Tensor:
        """For each sensor, the least move of the state that would explain its innovation."""
        weighted = expected.by_state.detach() * self.scales.spread.square()
        size = (weighted * expected.by_state.detach()).sum(-1) + 1e-12 * self.scales.noise.square()
        return self.rig.of_channel.T @ (weighted * (e.detach() / size)[..., None])

    def _disputed(self, old: Tensor, new: Tensor, seen: Tensor) -> Tensor:
        return torch.where(seen[..., None] > 0, new, old) * self.rig.shows if old.shape[-1] else old

    def _for_level(
        self, state: State, reading: Reading, row: Row, belief: Belief
    ) -> tuple[Tensor, Tensor]:
        """Squared innovations and their weights.

        A reading that is repeated exactly says nothing of the noise. One that is left out may be
        offset, so it counts by its scatter, and only where that is large.
        """
        change, jump, is_known = self.cues.changes(state.past, reading)
        squares, scatter = reading.z.square(), jump.square() / (2 * reading.variance)
        faulty, lost = (self.rig.to_channels(each.detach()) for each in belief)
        counts = (
            reading.heard
            * self.rig.is_gauged
            * ((change != 0) | (is_known == 0))
            * (1 - row.starts_here)
        )
        counts = counts * (1 - (faulty + lost) * (scatter < 1))
        return squares + (faulty + lost) * (scatter - squares).clamp(max=0), counts

    def reported(self, member: Member, state: State, x: Tensor, P: Tensor) -> tuple[Tensor, Tensor]:
        P = self.report.scaled(P, member, Levels.unpacked(state.levels), state.log_report)
        if state.disputed.shape[-1]:
            P = P + kalman.squared((state.disputed * self.rig.shows).mT)
        is_unknown = state.unseen * (
            self.awaits_reading & self.scales.structure.has_arbitrary_origin
        )
        unknown = is_unknown * ~self.system.space.is_circular * UNKNOWN * self.scales.resolution
        return x, P + torch.diag_embed(unknown.square())

    def _covariance(self, member: Member, state: State) -> Tensor:
        """P; before the first row, that of the start."""
        own = torch.where(
            state.start == FROM_ROW, member["unseen_variance"], member["given_variance"]
        )
        first = torch.cat([own, own.new_ones(*own.shape[:-1], sum(self.hidden_sizes))], dim=-1)
        return kalman.from_upper(state.P) + torch.diag_embed(first * (state.start > 0))

    def _with_context(self, state: State, row: Row) -> Row:
        """Context often comes with a detection, so it is read only there, not in a forecast."""
        unread = row.context.isnan() | row.y.isnan().all(-1, keepdim=True)
        return row._replace(context=torch.where(unread, state.context, row.context))

    def _padded(self, variances: Tensor) -> Tensor:
        return torch.diag_embed(torch.nn.functional.pad(variances, (0, sum(self.hidden_sizes))))
