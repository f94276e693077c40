"""The extended Kalman filter on the model in `model.py`, which judges each sensor at each row.

predict   x⁻, and P⁻ = F P Fᵀ + Q
judge     from the innovation e, each sensor's probability of being faulty, and factors on Q and R
open      where the filter is lost, P⁻ grows by the square of the move that would explain e
update    sensor by sensor, the mixture of taking the reading, with trust p, and leaving it:
          K = P Hᵀ S⁻¹,   x += p K e,   P −= p K S Kᵀ − p (1 − p) K e eᵀ Kᵀ
hold      a drift that has gone beyond its reach is brought back, and the state with it
report    P at the present noise level, and a share of any disagreement that is left
"""

from functools import partial

import torch
from torch import Tensor

from pbkn.data.tracks import Row
from pbkn.legacy.format3.bkn.cues import Reading
from pbkn.legacy.format3.bkn.level import Levels
from pbkn.legacy.format3.bkn.memory import Remembering
from pbkn.legacy.format3.bkn.model import Factors
from pbkn.legacy.format3.bkn.report import Report
from pbkn.legacy.format3.bkn.state import Foreseen, Judgement, Posterior, State
from pbkn.legacy.format3.bkn.verdict import Adaptation, Verdict
from pbkn.legacy.shared import kalman
from pbkn.legacy.shared.smoother import Transition
from pbkn.stepping.method import Estimate, Member

UNKNOWN = 1e8  # the deviation of a position that nothing has shown yet, over that of one reading
LOST_TURN = 0.5  # in radians: how unsure a heading becomes when the filter is lost
LONG_GAP = 10.0  # readings; what is lost in a longer gap was lost along the way, not at its end


class AugmentedFilter(Remembering):
    """As it stands, it has no network: `judge` gives a verdict of zeros."""

    def build(self) -> None:
        super().build()
        given, structure = (self.ss, self.scales, self.rig, self.folds), self.scales.structure
        self.report, self.adaptation = Report(*given), Adaptation(*given)
        is_circular = self.system.space.is_circular
        self.is_position = self.awaits_reading & structure.has_arbitrary_origin & ~is_circular
        # A filter that has lost the position may have lost it by a wrong heading.
        drives = self.rig.shows @ structure.drives.double() > 0
        self.steers = drives & is_circular & ~structure.shows.any(0)

    def step(self, member: Member, state: State, row: Row) -> tuple[State, Estimate]:
        row, d = self.with_context(state, row), self.system.space.dimension
        foreseen = self._predicted(member, state, row)
        judged = self._judged(member, state, row, foreseen)
        prior, expected, loudness = foreseen.prior, foreseen.expected, foreseen.reading.loudness
        Q = self.process_noise(member, prior, foreseen.elapsed, judged.factors)
        R = self.sensor_noise(member, expected, loudness, judged.factors)

        # P is at noise level 1, and innovations are not.
        unit = self.report.of_level(member, foreseen.levels.common).detach()
        moves = self._explaining(foreseen)
        lost = (foreseen.seen * judged.belief.lost * self.rig.opens)[..., None]
        opened = lost.maximum(state.unseen[..., None, :]) * moves.square() / unit[..., None]
        opened = opened + lost * self.steers * LOST_TURN**2
        P = foreseen.carried + Q
        posterior = self._updated(P + self._padded(opened), R, foreseen, judged.belief.faulty, unit)
        if drifts := self.hidden_sizes[1]:
            now = prior.hidden[..., -drifts:] + posterior.change[..., -drifts:]
            held = self.drift.held(now, posterior.P, judged.factors.drift)
            posterior = posterior._replace(change=posterior.change + held)

        new = self.remembered(
            member, state, row, foreseen, judged, posterior, kalman.diagonal(P), moves
        )
        P, report = kalman.from_upper(new.P), partial(self.reported, member, new)
        Q = Q + self._padded(opened / (1 + (foreseen.gap[..., None] / LONG_GAP) ** 4))
        moved = Transition(
            foreseen.before, prior.F, Q, prior.x, new.x, posterior.change[..., d:], P, report
        )
        fault = new.fault.sigmoid() if self.names_faults else None
        x, covariance = report(new.x, P[..., :d, :d])
        return new, Estimate(x, covariance, foreseen.nis, expected.y, foreseen.S, moved, fault)

    def _predicted(self, member: Member, state: State, row: Row) -> Foreseen:
        system, sensors, levels = self.system, self.rig, self.level.now(member, state.levels)
        elapsed, P = row.dt / self.scales.dt * (1 - row.starts_here), self.covariance(member, state)
        last = system.seated_at(state.x, row.y, row.u)
        prior = self.predict(member, last, state.hidden, P, state.anchor, row, elapsed)
        y, loudness = system.shown(prior.x, row.y, row.u), self.noise.loudness(member, row.variance)
        expected = self.observe(member, prior, row, elapsed, loudness)
        factors = Factors(*system.noise_factors(prior.x, row.y, row.u))
        factors = factors.times(self.adaptation.from_context(member, row.context))
        factors = factors.times(Factors(r=sensors.to_channels(levels.own).sqrt()))

        carried, H = kalman.sandwich(prior.F, P), expected.H
        Q = self.process_noise(member, prior, elapsed, factors)
        R = self.sensor_noise(member, expected, loudness, factors)
        S = (kalman.sandwich(H, carried + Q) + R) * levels.common[..., None]
        e, missing = system.channels.residual(y, expected.y)
        present = (~missing).double()
        nis = kalman.correct(carried + Q, H * present[..., None], R, e, present).nis / levels.common

        white = kalman.diagonal(kalman.sandwich(H, Q) + 2 * R) * levels.common
        # A reading that starts a state cannot be judged by its innovation.
        can_judge = state.unseen @ self.shows.T == 0
        reading = Reading(y, present, e * can_judge, kalman.diagonal(S), white, loudness)
        gap, seen = state.gap + elapsed / sensors.spacing, sensors.total(present).clamp(max=1)
        model, is_judged = (P, carried, prior, expected, factors), (seen > 0) | sensors.has_inputs
        return Foreseen(elapsed, gap, levels, *model, e, S, nis, reading, seen, is_judged)

    def _judged(self, member: Member, state: State, row: Row, foreseen: Foreseen) -> Judgement:
        verdict, memory = self.judge(member, state, row, foreseen)
        fault = self.trust.log_odds(member, foreseen.reading, foreseen.levels)
        fault = fault + verdict.fault * self.rig.has_data
        belief = self.trust.belief(
            fault, verdict.suspicion, verdict.blame, foreseen.gap, state.credit
        )
        factors = self.adaptation.factors(member, verdict, belief.faulty * foreseen.is_judged)
        return Judgement(verdict, memory, fault, belief, foreseen.factors.times(factors))

    def judge(
        self, member: Member, state: State, row: Row, foreseen: Foreseen
    ) -> tuple[Verdict, Tensor]:
        """The verdict, which is zero for a sensor that is not judged; and the new memory."""
        return self.adaptation.idle(foreseen.gap), state.memory

    def _explaining(self, foreseen: Foreseen) -> Tensor:
        """For each sensor, the least move of the state that would explain its innovation."""
        H, e = foreseen.expected.by_state.detach(), foreseen.innovation.detach()
        weighted = H * self.scales.spread.square()
        size = (weighted * H).sum(-1) + 1e-12 * self.scales.noise.square()
        return self.rig.of_channel.T @ (weighted * (e / size)[..., None])

    def _updated(
        self, P: Tensor, R: Tensor, foreseen: Foreseen, faulty: Tensor, unit: Tensor
    ) -> Posterior:
        """The mixture is written as a weighted sum, which keeps P positive semi-definite."""
        change = proposed = removed = torch.zeros_like(P[..., 0])
        for sensor, own in enumerate(self.rig.channels):
            if not own:
                continue
            present = foreseen.reading.present[..., own]
            H = foreseen.expected.H[..., own, :] * present[..., None]
            e = foreseen.innovation[..., own] - kalman.times(H, change)
            taken = kalman.correct(P, H, R[..., own, :][..., own], e, present)
            is_read = present.amax(-1, keepdim=True)
            p = is_read * (1 - faulty[..., sensor, None])
            change, proposed = change + p * taken.correction, proposed + taken.correction
            removed = removed + is_read * kalman.diagonal(P - taken.P)
            left = P + (p / unit)[..., None] * kalman.outer(taken.correction)
            P = p[..., None] * taken.P + (1 - p[..., None]) * left
        return Posterior(change, P, proposed, removed)

    def reported(self, member: Member, state: State, x: Tensor, P: Tensor) -> tuple[Tensor, Tensor]:
        P = self.report.scaled(P, member, Levels.unpacked(state.levels), state.log_report)
        if self.memory_size:
            P = P + kalman.squared((state.disputed * self.rig.shows).mT)
        unknown = state.unseen * self.is_position * UNKNOWN * self.scales.resolution
        return x, P + torch.diag_embed(unknown.square())

    def _padded(self, by_sensor: Tensor) -> Tensor:
        """From variances (sensor, state), their sum as a matrix the size of P."""
        hidden = sum(self.hidden_sizes)
        return torch.diag_embed(torch.nn.functional.pad(by_sensor.sum(-2), (0, hidden)))
