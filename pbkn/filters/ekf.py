"""The extended Kalman filter with the Q and R that the model was given."""

from typing import NamedTuple

import torch
from torch import Tensor

from pbkn.common.errors import PbknError
from pbkn.data.tracks import Row
from pbkn.filters import kalman, start
from pbkn.filters.base import Estimate, Method, Schedule
from pbkn.networks.layers import Draw
from pbkn.statespace.angles import wrap


class Gaussian(NamedTuple):
    x: Tensor
    P: Tensor


class EKF(Method):
    schedule = Schedule(steps=0, rate=0.0, losses=())
    reads_context = False
    is_exportable = True
    reads_noise = ("Q", "R", "initial_covariance")

    def build(self) -> None:
        ss = self.ss
        if ss.Q is None or ss.R is None:
            raise PbknError(
                "method='ekf' needs the model's Q and R. Give both to the model, or use "
                "method='ekf_tuned', which learns them."
            )
        self.extends_rows = callable(ss.Q)

    def start(self, x: Tensor, placed: Tensor) -> Gaussian:
        given = self.ss.initial_covariance
        exact = x.new_zeros(self.m, self.m) if given is None else torch.tensor(given)
        return Gaussian(
            x, torch.where(placed[..., None], start.vague(self.scales).diag() ** 2, exact)
        )

    def extended(self, rows: Tensor) -> Tensor:
        """A function Q(dt) is worked out beforehand, so that it need not be traceable."""
        if not self.extends_rows or not len(rows):
            return rows
        Q = self.ss._process_noise(Row.unpack(self.ss, rows).dt)
        return torch.cat([rows, Q.flatten(-2)], dim=-1)

    def step(self, draw: Draw, state: Gaussian, row: Row) -> tuple[Gaussian, Estimate]:
        ss = self.ss
        Q = row.context.unflatten(-1, (self.m, -1)) if callable(ss.Q) else ss._process_noise(row.dt)
        prior = kalman.predict(ss, state.x, row)
        P = kalman.sandwich(prior.F, state.P) + Q * (1 - row.starts_here[..., None])
        R = torch.tensor(ss.R)
        correction, P, nis = kalman.update(P, prior.H, R, prior.innovation, prior.present)
        x = wrap(prior.x + correction, ss._state_is_angle)
        return Gaussian(x, P), Estimate.of(x, P, nis)
