"""The filter's first state, and what it remembers of a row beside x and P."""

import torch
from torch import Tensor

from pbkn.data.tracks import Row
from pbkn.legacy.format3.bkn.cues import Corrections, Cues
from pbkn.legacy.format3.bkn.level import Level, Levels
from pbkn.legacy.format3.bkn.model import AugmentedModel
from pbkn.legacy.format3.bkn.state import Foreseen, Judgement, Posterior, State
from pbkn.legacy.format3.bkn.trust import Belief, Trust
from pbkn.legacy.shared import kalman, start
from pbkn.stepping.method import Member

FROM_ROW, GIVEN = 1.0, 2.0  # the kinds of start
GIVEN_CREDIT = 2.0  # a given start is worth so many readings, so that one outlier cannot undo it
FADING_READINGS = 20.0  # that a silent sensor misses, before what was said of it has faded
SOUND, SURE = -8.0, 3.0  # the log-odds of a fault fade to the first, from at most the second


class Remembering(AugmentedModel):
    memory_size = slow_size = 0  # of the network, and of the readout

    def build(self) -> None:
        super().build()
        given = self.ss, self.scales, self.rig, self.folds
        self.trust, self.level = Trust(*given), Level(*given)
        self.cues = Cues(self.system.channels, self.scales, self.rig)
        self.shows = self.scales.structure.shows.double()
        self.awaits_reading = self.shows.any(0) & ~start.is_described(self.ss)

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
            anchor=self.reversion.first(x),
            context=self.scales.side_centre[len(self.ss.inputs) :],
            levels=Levels.first(sensors),
            past=self.cues.first(),
            gap=zeros(sensors),
            credit=zeros(sensors) + GIVEN_CREDIT * (1 - starts_here.double()),
            fault=zeros(sensors) + SOUND,
            log_report=zeros(sensors),
            disputed=zeros(sensors, d * bool(self.memory_size)),
            memory=zeros(sensors, self.memory_size),
            slow=zeros(self.slow_size),
        )

    def covariance(self, member: Member, state: State) -> Tensor:
        """P; before the first row, that of the start."""
        is_read = state.start == FROM_ROW
        own = torch.where(is_read, member["unseen_variance"], member["given_variance"])
        first = torch.cat([own, own.new_ones(*own.shape[:-1], sum(self.hidden_sizes))], dim=-1)
        return kalman.from_upper(state.P) + torch.diag_embed(first * (state.start > 0))

    def with_context(self, state: State, row: Row) -> Row:
        """Context often comes with a detection, so it is read only there, not in a forecast."""
        unread = row.context.isnan() | row.y.isnan().all(-1, keepdim=True)
        return row._replace(context=torch.where(unread, state.context, row.context))

    def remembered(
        self,
        member: Member,
        state: State,
        row: Row,
        foreseen: Foreseen,
        judged: Judgement,
        posterior: Posterior,
        variances: Tensor,
        moves: Tensor,
    ) -> State:
        """The state after the row. `variances` are P⁻'s, and `moves` explain each innovation."""
        sensors, d, prior = self.rig, self.system.space.dimension, foreseen.prior
        reading, belief, verdict = foreseen.reading, judged.belief, judged.verdict
        x = self.system.space.add(prior.x, posterior.change[..., :d], near=state.x)
        trust = reading.heard * sensors.to_channels(1 - belief.faulty)
        corrections = Corrections(
            residual=foreseen.innovation - kalman.times(foreseen.expected.H, posterior.change),
            proposed=posterior.proposed[..., :d] * foreseen.levels.common.rsqrt(),
            removed=posterior.removed[..., :d],
            variances=variances[..., :d],
            by_input=prior.by_input * self.noise.input_error(member)[..., None, :],
        )
        lost = sensors.to_channels(belief.lost)
        squares, counts = self._for_level(state, row, foreseen, belief)
        levels, fall = self.level.step(member, foreseen.levels, squares, counts)
        # Hidden states have a size of their own, which a falling level leaves as it is.
        P = posterior.P if state.hidden.shape[-1] else posterior.P * fall[..., None]
        heard, knows_faults = sensors.mean(reading.heard, reading.present), "faults" in self.parts
        gap, credit = self.trust.after(belief, heard, foreseen.gap, state.credit, knows_faults)

        # What was said of a sensor fades while it is silent.
        kept = 1 / (1 + foreseen.elapsed / (FADING_READINGS * sensors.spacing))
        fault = SOUND + kept * (state.fault.clamp(max=SURE) - SOUND)
        log_report = kept * state.log_report
        disputed = state.disputed
        if self.memory_size:
            asked = (belief.faulty * verdict.dispute.sigmoid())[..., None] * moves
            disputed = torch.where(foreseen.seen[..., None] > 0, asked, kept[..., None] * disputed)
            disputed = disputed * sensors.shows
        return State(
            x=x,
            hidden=prior.hidden + posterior.change[..., d:],
            P=kalman.upper(P),
            start=0 * state.start,
            unseen=state.unseen * (reading.present @ self.shows == 0),
            anchor=self.reversion.anchored(state.anchor, x, kalman.diagonal(P)[..., :d], trust),
            context=row.context,
            levels=levels,
            past=self.cues.after(state.past, reading, row.u, trust, lost, corrections),
            gap=gap,
            credit=credit,
            fault=torch.where(foreseen.is_judged, judged.fault, fault),
            log_report=torch.where(foreseen.is_judged, verdict.log_report, log_report),
            disputed=disputed,
            memory=judged.memory,
            slow=self.running_means(state.slow, x, row, foreseen),
        )

    def running_means(self, old: Tensor, x: Tensor, row: Row, foreseen: Foreseen) -> Tensor:
        """Those that a readout takes."""
        return old

    def _for_level(
        self, state: State, row: Row, foreseen: Foreseen, belief: Belief
    ) -> tuple[Tensor, Tensor]:
        """Squared innovations and their weights.

        A reading that is repeated exactly says nothing of the noise. One that is left out may be
        offset, so it counts by its scatter, and only where that is large.
        """
        reading = foreseen.reading
        change, jump, is_known = self.cues.changes(state.past, reading)
        squares, scatter = reading.z.square(), jump.square() / (2 * reading.variance)
        suspect = self.rig.to_channels((belief.faulty + belief.lost).detach())
        is_fresh = ((change != 0) | (is_known == 0)) & self.rig.is_gauged
        counts = reading.heard * is_fresh * (1 - row.starts_here) * (1 - suspect * (scatter < 1))
        return squares + suspect * (scatter - squares).clamp(max=0), counts
