"""The extended Kalman filter whose Q, R, start and `parameters` are fitted by gradient."""

from typing import NamedTuple

import torch
from torch import Tensor

from pbkn.filters import kalman
from pbkn.filters.bkn.step import AugmentedFilter
from pbkn.filters.trainable import Schedule


class Steady(NamedTuple):
    """The tuned filter's next step in the middle of the data, with every channel present."""

    prior: Tensor
    S: Tensor
    K: Tensor
    H: Tensor
    Q: Tensor
    R: Tensor


class TunedEKF(AugmentedFilter):
    """Of the optional parts it takes the gate, and a drift where an accuracy is stated."""

    schedule = Schedule(steps=250, rate=0.15, window=300, steps_in_torch=150)
    reads_context = False

    def regulariser(self, labels: int) -> Tensor:
        terms = [each.negative_log_prior() for each in self.user_parameters()]
        return sum(terms, torch.zeros((), dtype=torch.float64)) / labels

    @torch.no_grad()
    def steady(self, posterior: Tensor) -> Steady:
        scales, member = self.scales, self.member({})
        at = scales.centre + 0.01 * scales.spread, scales.side_centre[: len(self.ss.inputs)]
        F = self.system.transition(*at, scales.dt)[1].nan_to_num(0, 0, 0)
        H = self.system.observation(*at, scales.dt)[1].nan_to_num(0, 0, 0)
        Q, R = self.noise.Q(member), self.noise.R(member)
        prior = kalman.sandwich(F, posterior) + Q
        S = kalman.sandwich(H, prior) + R
        return Steady(prior, S, kalman.solve(kalman.cholesky(S), H @ prior).T, H, Q, R)
