"""The extended Kalman filter with the Q and R that the model was given."""

from typing import NamedTuple

import torch
from torch import Tensor

from pbkn.common.errors import PbknError
from pbkn.data.tracks import Row
from pbkn.legacy.shared import kalman, start
from pbkn.legacy.shared.smoother import Smoothing, Transition
from pbkn.statespace.model import system_of
from pbkn.stepping.method import Estimate, Member


class Gaussian(NamedTuple):
    x: Tensor
    P: Tensor


class EKF(Smoothing):
    reads_context = False
    reads_noise = ("Q", "R", "initial_covariance")

    def build(self) -> None:
        ss = self.ss
        if ss.Q is None or ss.R is None:
            raise PbknError(
                "method='ekf' needs the model's Q and R. Give both to the model, or use "
                "method='ekf_tuned', which learns them."
            )

    def start(self, x: Tensor, starts_here: Tensor) -> Gaussian:
        given, d = self.ss.initial_covariance, self.system.space.dimension
        known = x.new_zeros(d, d) if given is None else torch.tensor(given)
        vague = start.vague(self.ss, self.scales).diag() ** 2
        return Gaussian(x, torch.where(starts_here[..., None], vague, known))

    def extended(self, rows: Tensor) -> Tensor:
        """A function Q(dt) is worked out beforehand, so that it need not be traceable."""
        if not callable(self.ss.Q) or not len(rows):
            return rows
        Q = self.system.process_noise(Row.unpack(self.ss, rows).dt)
        return torch.cat([rows, Q.flatten(-2)], dim=-1)

    def step(self, member: Member, state: Gaussian, row: Row) -> tuple[Gaussian, Estimate]:
        ss = self.ss
        if callable(ss.Q):  # `extended` has put it in the place of the context, which is not read
            Q = row.context.unflatten(-1, (system_of(ss).space.dimension, -1))
        else:
            Q = system_of(ss).process_noise(row.dt)
        Q, system = Q * (1 - row.starts_here[..., None]), self.system
        x, F = kalman.transition(ss, system.seated_at(state.x, row.y, row.u), row)
        x = system.space.normalised(x) if ss.bounds else x
        prior = kalman.observe(ss, x, row._replace(y=system.shown(x, row.y, row.u)))
        P, R = kalman.sandwich(F, state.P) + Q, torch.tensor(ss.R)
        y, H = system.observation(prior.x, row.u, row.dt)  # with the missing channels, for S
        correction, new, nis, *_ = kalman.update(P, prior.H, R, prior.innovation, prior.present)
        x = system.space.add(prior.x, correction, near=state.x)
        moved = Transition(state.P, F, Q, prior.x, x, x[..., :0], new, lambda x, P: (x, P))
        return Gaussian(x, new), Estimate(x, new, nis, y, kalman.sandwich(H, P) + R, moved)
