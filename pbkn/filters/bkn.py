"""The default Bayesian KalmanNet: each member is a Kalman filter whose noise a network sets."""

import json
import math
import os
from typing import NamedTuple

import torch
from torch import Tensor

from pbkn.data.tracks import Row
from pbkn.filters import kalman
from pbkn.filters.base import Estimate, Method, Schedule
from pbkn.filters.ekf_tuned import Noise, TunedEKF
from pbkn.filters.features import bounded_exp, circumstance_count, circumstances, gap_after, squash
from pbkn.networks.gain import GainNetwork
from pbkn.networks.layers import Draw, Penalty, parameter
from pbkn.statespace.angles import wrap

X = json.loads(os.environ.get("X", "{}"))
G = X.get


class State(NamedTuple):
    x: Tensor
    P: Tensor  # over `level`
    memory: Tensor
    level: Tensor
    evidence: Tensor
    surprise: Tensor
    y: Tensor
    z: Tensor
    correction: Tensor
    coast: Tensor
    gap: Tensor


class BKN(Method):
    schedule = Schedule(steps=G("steps", 600), rate=G("rate", 0.01), batch_rows=G("rows", 3000))
    is_bayesian = True

    def build(self) -> None:
        m, n, width = self.m, self.n, G("width", 16)
        self.noise = Noise(self.scales)
        self.labelled = self.scales.labelled.nonzero()[:, 0]
        d = len(self.labelled)
        self.sizes = [m, n, n, d, d, d, d, *[1] * 8]
        usual = 4 * n + 2 * m + 4
        rates = torch.full((width,), G("p", 0.1))
        self.network = GainNetwork(
            usual + circumstance_count(n, self.context_size), sum(self.sizes), width, guide=self.guide, rates=(rates, rates),
        )
        with torch.no_grad():
            self.network.first.weight[:, usual:] = 0
        self.log_level, self.log_evidence = parameter(1), parameter(1, fill=G("k0", 0.7))
        self.log_weight = parameter(1, fill=G("w0", 0.0))
        self.log_scale = parameter(1)
        self.exponent = parameter(1, fill=1.0)
        self.register_buffer("band", torch.tensor([-1e9, 0, 1e9], dtype=torch.float64))
        self.register_buffer("usual", torch.ones(1, dtype=torch.float64))

    def adopt(self, tuned: TunedEKF, nis: float) -> None:
        self.noise.load_state_dict(tuned.noise.state_dict())
        self.usual.fill_(nis)
        self.exponent.fill_(min(1.0, 1.25 * min(nis, 1 / nis)))

    def penalty(self, labels: int) -> Penalty:
        return Penalty(G("c1", 3.0) / labels, G("c2", 1.0) / labels)

    def regulariser(self, penalty: Penalty) -> Tensor:
        net = self.network
        rest = [net.first.weight, net.hidden.weight, net.gru.from_state.weight, net.gru.gates.weight[:, net.width : -1]]
        own = G("own", 0) * net.last.weight[:-8].square().sum() + G("sg", 0) * net.last.weight[self.m + self.n : self.m + 2 * self.n].square().sum()
        return net.regulariser(penalty) + penalty.c1 * (own + sum(w.square().sum() for w in rest)) + G("ge", 0.05) * (self.exponent - 1).square().sum()

    def settle(self, nis: Tensor, probe: Tensor, rows: Row) -> None:
        g = probe
        if G("alarm", 1):
            self.band.copy_(g.nanquantile(g.new_tensor([0.002, 0.5, 0.998])) + g.new_tensor([-0.5, 0, 0.4]))

    def start(self, x: Tensor, placed: Tensor) -> State:
        def filled(size: int, value: Tensor | float = 0.0) -> Tensor:
            return x.new_zeros(*x.shape[:-1], size) + value

        return State(x, self.noise.start(placed), filled(self.network.width), filled(1, self.log_level.exp()),
            filled(1, self.log_evidence.exp()), filled(1), filled(self.n, torch.nan), filled(self.n), filled(self.m), filled(self.m), filled(1))

    def spread(self, v: Tensor) -> Tensor:
        place = (self.scales.labelled.cumsum(0) - 1).clamp(min=0)
        return v[..., place] * self.scales.labelled

    def step(self, draw: Draw, state: State, row: Row) -> tuple[State, Estimate]:
        ss, noise = self.ss, self.noise
        prior = kalman.predict(ss, state.x, row)
        carried = kalman.sandwich(prior.F, state.P)
        Q, R = noise.Q() * noise.elapsed(row)[..., None], noise.R()
        motion = wrap(prior.x - state.x, ss._state_is_angle)
        with torch.no_grad():
            P = (carried + Q).detach()
            level = state.level.detach() * self.usual
            S = (prior.H @ P * prior.H).sum(-1) + kalman.diagonal(R).detach()
            z = prior.innovation.detach() * (S * level).rsqrt()
            dof = prior.present.sum(-1, True) * (1 - row.placed)
            mean = z.square().sum(-1, True) / dof.clamp(min=1)
            loud = (mean + 1e-6).log().clamp(-7, 5)
            old = state.surprise.detach()
            surprise = torch.where(dof > 0, old + 0.15 * (loud - old), old)
            dy = wrap(row.y - state.y.detach(), ss._channel_is_angle)
            dy = torch.where(dy.isnan(), 1.0, dy.square() / (S * level))
            precision = 1 / (kalman.diagonal(P) * level)
            dx = motion.detach().square() * precision

            def ratio(v):
                return 0.3 * ((v + 1e-3) / (0.1 * v + 1)).log()

            signed = G("signed", 0)
            parts = [
                z.asinh() * signed, z.square().log1p(), squash(z * state.z.detach()), ratio(dy),
                squash(state.correction.detach() * precision.sqrt()) if signed else ratio(state.correction.detach().square() * precision),
                ratio(dx), 2 * squash(surprise / 2), 2 * (1 + state.evidence.detach()).rsqrt(), mean.log1p(),
                G("abs", 1) * squash(state.level.detach().log() / 3) * 2,
                circumstances(row, state.gap.detach(), self.scales),
            ]
        outputs, memory = self.network.step(draw, torch.cat(parts, -1), state.memory)
        q, r, bias, d, s, lead, pull, q0, r0, d0, s0, lead0, pull0, gate, weight = (G("og", 1) * outputs).split(self.sizes, -1)
        Q = Q * kalman.outer(bounded_exp(q + q0))
        unit = (kalman.diagonal(R).detach() * state.level.detach().clamp(max=1) ** self.exponent.detach()).sqrt()
        R = R * kalman.outer(bounded_exp(r + r0 + G("gate", 1) * gate * (z.square() / 4).log1p()))
        prior = prior._replace(innovation=prior.innovation - G("bias", 0.3) * bias * unit * prior.present)
        correction, P, nis = noise.update(carried + Q, R, prior)
        nis = nis / (state.level * self.usual)
        x = wrap(prior.x + correction, ss._state_is_angle)

        weight = self.log_weight.exp() * bounded_exp(weight) * (1 - row.placed)
        evidence = state.evidence + weight * dof
        level = state.level * (state.evidence + weight * nis / (1 + nis / (100 * dof.clamp(min=1)))) / evidence
        least = self.log_evidence.exp()
        evidence = evidence - torch.where(dof > 0, 0.01 * (evidence - least), 0.0)
        alarm = (surprise < self.band[0]) | (surprise > self.band[2])
        level = torch.where(alarm, state.level * (surprise - self.band[1]).exp(), level).clamp(1e-10, 1e10)
        evidence = torch.where(alarm, least, evidence)
        probe, surprise = surprise, torch.where(alarm, self.band[1], surprise)

        D = bounded_exp(self.spread(d + d0))
        floor = (G("s0", 0.05) * self.spread(bounded_exp(s + s0)) * self.scales.error).square()
        scale = (self.exponent * level.log() + self.log_scale).exp()
        covariance = (P * kalman.outer(D) + torch.diag_embed(floor)) * scale[..., None]
        coast = torch.where(prior.present.sum(-1, True) > 0, 0.0, state.coast + motion)
        sd = 2 * kalman.diagonal(covariance).detach().sqrt()
        shift = G("lead", 1) * self.spread(lead + lead0) * squash(motion.detach() / sd) + G("pull", 1) * self.spread(squash(pull + pull0)) * 3 * squash(coast.detach() / (3 * sd))
        estimate = wrap(x + shift * sd, ss._state_is_angle)
        missing = row.y.isnan()
        new = State(x, P, memory, level, evidence, surprise, torch.where(missing, state.y, row.y),
            torch.where(missing, state.z, z), correction, coast, gap_after(state.gap, row, self.scales))
        return new, Estimate(estimate, covariance, nis, probe)
