"""The extended Kalman filter with the Q and R that the model was given."""

from typing import NamedTuple

import torch
from torch import Tensor

from pbkn.common.errors import PbknError
from pbkn.data.tracks import ANGLES_FOUND, Row
from pbkn.filters import hypotheses, kalman, start
from pbkn.filters.smoother import KalmanMethod, Transition
from pbkn.stepping.method import Estimate, Member


class Gaussian(NamedTuple):
    x: Tensor
    hidden: Tensor  # it has none
    P: Tensor  # the upper triangle
    hypothesis: Tensor


class EKF(KalmanMethod):
    """From a given start it is the textbook's filter, with no hypotheses."""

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
        vague = start.vague(self.ss, self.scales).square()
        vague = self.hypotheses.narrowed(vague, starts_here == ANGLES_FOUND)
        P = torch.where(starts_here[..., None] > 0, torch.diag_embed(vague), known)
        mode = torch.where(starts_here > 0, hypotheses.TOGETHER, hypotheses.NEVER).double()
        return Gaussian(x, x[..., :0], kalman.upper(P), self.hypotheses.first(mode))

    def extended(self, rows: Tensor) -> Tensor:
        """A function Q(dt) is worked out beforehand, so that it need not be traceable."""
        if not callable(self.ss.Q) or not len(rows):
            return rows
        Q = self.system.process_noise(Row.unpack(self.ss, rows).dt)
        return torch.cat([rows, Q.flatten(-2)], dim=-1)

    def step(self, member: Member, state: Gaussian, row: Row) -> tuple[Gaussian, Estimate]:
        ss, system, before = self.ss, self.system, kalman.from_upper(state.P)
        if callable(ss.Q):  # `extended` has put it in the place of the context, which is not read
            Q = row.context.unflatten(-1, (system.space.dimension, -1))
        else:
            Q = system.process_noise(row.dt)
        Q = Q * (row.starts_here[..., None] == 0)
        x, F = kalman.transition(ss, system.seated_at(state.x, row.y, row.u), row)
        x = system.space.normalised(x) if ss.bounds else x
        prior = kalman.observe(ss, x, row._replace(y=system.shown(x, row.y, row.u)))
        P, R = kalman.sandwich(F, before) + Q, torch.tensor(ss.R)
        y, H = system.observation(x, row.u, row.dt)  # with the missing channels, for S
        correction, new, nis, *_ = kalman.update(P, prior.H, R, prior.innovation, prior.present)
        state = state._replace(x=system.space.add(x, correction, near=state.x), P=kalman.upper(new))
        moved = Transition(before, F, Q, x, state.hidden, state, prior.present, lambda _, *own: own)
        return state, self.estimated(moved, nis, y, kalman.sandwich(H, P) + R)
