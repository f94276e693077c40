"""The default Bayesian KalmanNet: each member is a Kalman filter whose noise a network sets."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from pbkn.data.tracks import Row
from pbkn.filters import kalman
from pbkn.filters.base import Estimate, Method, Options, Schedule
from pbkn.filters.ekf_tuned import Noise, TunedEKF
from pbkn.filters.features import bounded_exp, circumstance_count, circumstances, gap_after, squash
from pbkn.networks.gain import GainNetwork
from pbkn.networks.layers import Draw, Penalty, parameter
from pbkn.statespace.angles import wrap
import os, json

X = json.loads(os.environ.get("X", "{}"))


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
    schedule = Schedule(
        steps=X.get("steps", 1200), rate=X.get("rate", 0.01), batch_rows=X.get("rows", 3000)
    )
    is_bayesian = True

    def build(self) -> None:
        m, n, width = self.m, self.n, X.get("width", 16)
        self.noise = Noise(self.scales)
        self.sizes = [m, n, 1, 1, n, m, m, m, m]
        usual = 4 * n + 2 * m + 2 + X.get("abs", 0)
        rates = torch.full((width,), X.get("p", 0.1))
        self.network = GainNetwork(
            usual + circumstance_count(n, self.features),
            sum(self.sizes),
            width,
            guide=self.guide,
            rates=(rates, rates),
        )
        with torch.no_grad():
            self.network.first.weight[:, usual:] = 0
        self.log_level, self.log_evidence = parameter(1), parameter(1, fill=X.get("k0", 1.0))
        self.log_weight = parameter(1, fill=X.get("w0", 0.0))
        self.log_target = parameter(1)
        self.exponent = parameter(1, fill=1.0)
        self.register_buffer("band", torch.tensor([-1e9, 0, 1e9], dtype=torch.float64))

    def adopt(self, tuned: TunedEKF) -> None:
        self.noise.load_state_dict(tuned.noise.state_dict())

    def penalty(self, labels: int) -> Penalty:
        return Penalty(X.get("c1", 0.1) / labels, X.get("c2", 1.0) / labels)

    def regulariser(self, penalty: Penalty) -> Tensor:
        net = self.network
        rest = [
            net.first.weight,
            net.hidden.weight,
            net.gru.from_state.weight,
            net.gru.gates.weight[:, net.width : -1],
        ]
        return net.regulariser(penalty) + penalty.c1 * sum(w.square().sum() for w in rest)

    def settle(self, nis: Tensor, probe: Tensor, rows: Row) -> None:
        g = probe
        self.band.copy_(
            g.nanquantile(g.new_tensor([0.002, 0.5, 0.998])) + g.new_tensor([-0.5, 0, 0.4])
        )

    def start(self, x: Tensor, placed: Tensor) -> State:
        def filled(size: int, value: Tensor | float = 0.0) -> Tensor:
            return x.new_zeros(*x.shape[:-1], size) + value

        return State(
            x,
            self.noise.start(placed),
            filled(self.network.width),
            filled(1, self.log_level.exp()),
            filled(1, self.log_evidence.exp()),
            filled(1),
            filled(self.n, torch.nan),
            filled(self.n),
            filled(self.m),
            filled(self.m),
            filled(1),
        )

    def step(self, draw: Draw, state: State, row: Row) -> tuple[State, Estimate]:
        ss, noise = self.ss, self.noise
        prior = kalman.predict(ss, state.x, row)
        carried = kalman.sandwich(prior.F, state.P)
        Q, R = noise.Q() * noise.elapsed(row)[..., None], noise.R()
        motion = wrap(prior.x - state.x, ss._state_is_angle)
        with torch.no_grad():
            P = (carried + Q).detach()
            level = state.level.detach()
            S = (prior.H @ P * prior.H).sum(-1) + kalman.diagonal(R).detach()
            z = prior.innovation.detach() * (S * level).rsqrt()
            dof = prior.present.sum(-1, True) * (1 - row.placed)
            loud = (z.square().sum(-1, True) / dof.clamp(min=1) + 1e-6).log().clamp(-7, 5)
            old = state.surprise.detach()
            surprise = torch.where(dof > 0, old + 0.15 * (loud - old), old)
            dy = wrap(row.y - state.y.detach(), ss._channel_is_angle)
            dy = torch.where(dy.isnan(), 1.0, dy.square() / (S * level))
            precision = 1 / (kalman.diagonal(P) * level)
            dx = motion.detach().square() * precision

            def ratio(v):
                return 0.3 * ((v + 1e-3) / (0.1 * v + 1)).log()

            size = z.square().log1p()
            parts = [
                X.get("signed", 1) * z.asinh(),
                size,
                squash(z * state.z.detach()),
                ratio(dy),
                X.get("signed", 1) * squash(state.correction.detach() * precision.sqrt())
                if X.get("signed", 1)
                else ratio(state.correction.detach().square() * precision),
                ratio(dx),
                2 * squash(surprise / 2),
                2 * (1 + state.evidence.detach()).rsqrt(),
                *([squash(level.log() / 3) * 2] if X.get("abs") else []),
                circumstances(row, state.gap.detach(), self.scales),
            ]
        outputs, memory = self.network.step(draw, torch.cat(parts, -1), state.memory)
        q, r, gate, weight, bias, d, s, lead, pull = outputs.split(self.sizes, -1)
        Q = Q * kalman.outer(bounded_exp(q))
        unit = kalman.diagonal(R).sqrt().detach() * level.sqrt()
        R = R * kalman.outer(bounded_exp(r + X.get("gate", 1) * gate * (z.square() / 4).log1p()))
        prior = prior._replace(
            innovation=prior.innovation - X.get("bias", 0.3) * bias * unit * prior.present
        )
        correction, P, nis = noise.update(carried + Q, R, prior)
        nis = nis / state.level
        x = wrap(prior.x + correction, ss._state_is_angle)

        weight = self.log_weight.exp() * bounded_exp(weight) * (1 - row.placed)
        evidence = state.evidence + weight * dof
        level = (
            state.level
            * (state.evidence + weight * nis * (X.get("target", 1) * self.log_target).exp())
            / evidence
        )
        least = self.log_evidence.exp()
        evidence = evidence - torch.where(dof > 0, 0.01 * (evidence - least), 0.0)
        alarm = (surprise < self.band[0]) | (surprise > self.band[2])
        level = torch.where(alarm, state.level * (surprise - self.band[1]).exp(), level).clamp(
            1e-14, 1e14
        )
        evidence = torch.where(alarm, least, evidence)
        probe, surprise = surprise, torch.where(alarm, self.band[1], surprise)

        labelled = self.scales.labelled.double()
        D = bounded_exp(d * labelled)
        floor = (X.get("s0", 0.05) * bounded_exp(s) * labelled * self.floor_unit()).square()
        covariance = (P * kalman.outer(D)) * level[..., None] + torch.diag_embed(
            floor * level**self.exponent
        )
        coast = torch.where(dof > 0, 0.0, state.coast + motion)
        sd = 2 * kalman.diagonal(covariance).detach().sqrt()
        shift = X.get("lead", 1) * lead * squash(motion.detach() / sd) + X.get(
            "pull", 1
        ) * pull * squash(coast.detach() / sd)
        estimate = wrap(x + shift * sd * labelled, ss._state_is_angle)
        missing = row.y.isnan()
        new = State(
            x,
            P,
            memory,
            level,
            evidence,
            surprise,
            torch.where(missing, state.y, row.y),
            torch.where(missing, state.z, z),
            correction,
            coast,
            gap_after(state.gap, row, self.scales),
        )
        return new, Estimate(estimate, covariance, nis, probe)

    def floor_unit(self) -> Tensor:
        return torch.where(
            self.scales.resolution > 0, self.scales.resolution, self.scales.disturbance
        )
