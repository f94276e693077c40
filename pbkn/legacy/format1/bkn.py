"""The step of `bkn` in format 1: each member is a Kalman filter whose noise a network sets."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from pbkn.data.tracks import Row
from pbkn.legacy.format1.ekf_tuned import Noise
from pbkn.legacy.format1.noise_level import Level, NoiseLevel
from pbkn.legacy.format2.start import Starting
from pbkn.legacy.shared import kalman
from pbkn.legacy.shared.features import (
    bounded_exp,
    circumstance_count,
    circumstances,
    gap_after,
    log_ratio,
    squash,
)
from pbkn.legacy.shared.networks.gain import GainNetwork
from pbkn.legacy.shared.networks.layers import parameter
from pbkn.statespace.geometry import wrap
from pbkn.stepping.method import Draw, Estimate, Member

WIDTH, FIRST_RATE = 16, 0.25


class State(NamedTuple):
    x: Tensor
    P: Tensor  # at noise level 1
    memory: Tensor
    level: Tensor  # a packed `Level`
    y: Tensor  # each channel's last observation
    z: Tensor  # and its last innovation, over the predicted deviation
    correction: Tensor
    coast: Tensor  # the motion since the last observation
    gap: Tensor


class Outputs(NamedTuple):
    """With zeros, the network is idle."""

    q: Tensor  # (m) log factors on the rows of Q's root
    r: Tensor  # (n) and of R's
    bias: Tensor  # (n) of the sensors
    gate: Tensor  # (1) how much a channel's own innovation adds to its r
    weight: Tensor  # (1) of this row in the noise level, as a logarithm
    d: Tensor  # (m) log factors on the reported deviations
    s: Tensor  # (m) and on an independent part of them
    lead: Tensor  # (m) steps of motion by which the sensors trail the truth


class BKN(Starting):
    is_bayesian = True
    independent: Tensor  # labels that the training data was worth

    def build(self) -> None:
        m, n, rates = self.m, self.n, torch.full((WIDTH,), FIRST_RATE)
        self.noise, self.level = Noise(self.scales), NoiseLevel()
        self.fade, self.log_patience = parameter(1, fill=0.02), parameter(m, fill=2.0)
        self.register_buffer("independent", torch.ones(1).double())
        # q, r, d, s and lead each get one more output, which is added to all of their entries.
        self.sizes = [m, n, n, 1, 1, m, m, m, 5]
        usual = 3 * n + 2 * m + 6
        inputs = usual + circumstance_count(n, self.context_size)
        self.network = GainNetwork(
            inputs, sum(self.sizes), WIDTH, guide=self.guide, rates=(rates, rates)
        )
        with torch.no_grad():
            self.network.first.weight[:, usual:] = 0

    def start(self, x: Tensor, starts_here: Tensor) -> State:
        def zeros(size: int) -> Tensor:
            return x.new_zeros(*x.shape[:-1], size)

        m, n, P = self.m, self.n, self.noise.start(starts_here)
        level = torch.cat(self.level.start(x), dim=-1)
        nothing = torch.full_like(zeros(n), torch.nan)
        return State(x, P, zeros(WIDTH), level, nothing, zeros(n), zeros(m), zeros(m), zeros(1))

    def step(self, member: Member, state: State, row: Row) -> tuple[State, Estimate]:
        is_angle, level = self.system.space.is_angle, Level(*state.level.split(1, dim=-1))
        prior = kalman.predict(self.ss, state.x, row)
        motion = wrap(prior.x - state.x, is_angle).detach()
        carried = kalman.sandwich(prior.F, state.P)
        Q, R = self.noise.Q() * self.noise.elapsed(row)[..., None], self.noise.R()
        channels = prior.present.sum(-1, keepdim=True) * (1 - row.starts_here)

        features, z, surprise = self._features(state, row, prior, motion, carried + Q, R, channels)
        outputs, memory = self.network.step(member, features, state.memory)
        named = self._named(outputs, member)

        # The gain formula is the network's last layer.
        size = kalman.diagonal(R) * level.value.clamp(max=1) ** self.level.exponent
        innovation = prior.innovation - 0.3 * named.bias * size.detach().sqrt() * prior.present
        Q = Q * kalman.outer(bounded_exp(named.q))
        outlier = self.level.outlier(level, z)
        gate = named.gate * (z.square() / 4).log1p() + outlier
        beyond_bound = (outlier - 8).clamp(0, 30).exp()  # for those of over 100 deviations
        R = R * kalman.outer(bounded_exp(named.r + gate) * beyond_bound)
        correction, P, nis = self.noise.update(
            carried + Q, R, prior._replace(innovation=innovation)
        )
        x = wrap(prior.x + correction, is_angle)

        nis = nis / (level.value * self.level.usual_nis)
        new_level = self.level.step(level, nis, channels, bounded_exp(named.weight), surprise)
        missing = row.y.isnan()
        new = State(
            x,
            P * self.level.inertia(level, new_level)[..., None],
            memory,
            torch.cat(new_level, dim=-1),
            torch.where(missing, state.y, row.y),
            torch.where(missing, state.z, z),
            correction,
            torch.where(missing.all(-1, keepdim=True), state.coast + motion, 0.0),
            gap_after(state.gap, row, self.scales),
        )
        return new, Estimate(*self._report(new, new_level, named, motion), nis)

    def _features(
        self,
        state: State,
        row: Row,
        prior: kalman.Prediction,
        motion: Tensor,
        P: Tensor,
        R: Tensor,
        channels: Tensor,
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The features, the normalised innovations and the surprise, all detached.

        No feature has a sign: with one, the network learns the training errors by heart.
        """
        level = Level(*state.level.split(1, dim=-1))
        loudness = level.value * self.level.usual_nis
        S = ((prior.H @ P * prior.H).sum(-1) + kalman.diagonal(R)) * loudness
        z, variances = (prior.innovation * S.rsqrt()).detach(), kalman.diagonal(P) * loudness
        mean_square = z.square().sum(-1, keepdim=True) / channels.clamp(min=1)
        surprise = self.level.surprise(level, mean_square, channels)
        change = wrap(row.y - state.y, self.system.channels.is_angle)
        change = torch.where(change.isnan(), 1.0, change.square() / S)
        # Apart from the level, these show a stalled sensor. With white noise they would only tie
        # the network to the levels of its training.
        sizes = torch.cat([mean_square, change.mean(-1, keepdim=True) / 10], dim=-1) * level.value
        log_level = level.value.log() / 2
        features = [
            z.square().log1p(),
            squash(z * state.z),
            log_ratio(change),
            log_ratio(state.correction.square() / variances),
            log_ratio(motion.square() / variances),
            2 * squash(surprise / 2),
            2 * (1 + level.evidence).rsqrt(),
            mean_square.log1p(),
            log_ratio(sizes) * (channels > 0) * (not self.level.is_telling),
            log_level / (1 + (log_level / 2) ** 8),  # fades where training cannot have been
            circumstances(row, state.gap, self.scales),
        ]
        return torch.cat(features, dim=-1).detach(), z, surprise

    def _named(self, outputs: Tensor, member: Member) -> Outputs:
        q, r, bias, gate, weight, *reported, shared = outputs.split(self.sizes, dim=-1)
        for_q, for_r, *for_reported = shared.split(1, dim=-1)
        # Without labels there is nothing to correct a state's report by.
        pairs, labelled = zip(reported, for_reported, strict=True), self.scales.labelled
        d, s, lead = ((own + common) * labelled for own, common in pairs)
        # Dropout's spread vanishes with the weights, but the doubt about Q and R does not.
        doubt = member["doubt"]
        q, r = q + for_q + doubt[..., : self.m], r + for_r + doubt[..., self.m :]
        return Outputs(q, r, bias, gate, weight, d, s, lead)

    def _report(
        self, state: State, level: Level, named: Outputs, motion: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The estimate and Σ = D P D + diag(s²). Neither feeds back, so neither can diverge."""
        labelled = self.scales.labelled
        s = 0.05 * bounded_exp(named.s) * (self.scales.error * labelled)
        covariance = state.P * kalman.outer(bounded_exp(named.d)) + torch.diag_embed(s.square())
        covariance = covariance * self.level.scale(level)[..., None]
        deviation = kalman.diagonal(covariance).detach().sqrt()

        def at_most(deviations: float, shift: Tensor) -> Tensor:
            return deviations * deviation * squash(shift.detach() / (deviations * deviation))

        # Few things keep their course through a long gap: take back a learned share of the coast.
        gap = state.gap.detach()
        share = (6 * self.fade).clamp(0, 1) * gap / (gap + self.log_patience.exp()) * labelled
        x = state.x + named.lead * at_most(2, motion) - share * at_most(16, state.coast)
        return wrap(x, self.system.space.is_angle), covariance

    def member(self, draw: Draw) -> Member:
        """The masks also perturb log Q and log R, by the standard error of their fit."""
        deviates = torch.zeros(self.m + self.n, dtype=torch.float64)
        if self.guide == "mc_dropout":
            deviates = self.network.deviates(draw, self.m + self.n)
        return super().member(draw) | {
            "doubt": deviates / math.sqrt(2 * float(self.independent) + 50)
        }
