"""The extended Kalman filter whose Q, R, start and `parameters` are fitted by gradient."""

from typing import NamedTuple

import torch
from torch import Tensor

from pbkn.filters import kalman
from pbkn.filters.bkn.part import Part
from pbkn.filters.bkn.step import AugmentedFilter
from pbkn.filters.trainable import Schedule
from pbkn.stepping.method import Draw, Member

# The gate lies at least GATE deviations out, and a MARGIN beyond training's largest innovation,
# unless that one was wild itself: WILD times the size that all but the largest 1% stay under.
GATE, MARGIN, WILD, USUAL_QUANTILE = 20.0, 1.5, 7.0, 0.99
NO_GATE = 200.0  # the logarithm of a threshold that nothing reaches


class Steady(NamedTuple):
    """The tuned filter's next step in the middle of the data, with every channel present."""

    prior: Tensor
    S: Tensor
    K: Tensor
    H: Tensor
    Q: Tensor
    R: Tensor


class TunedEKF(AugmentedFilter):
    """It has a drift where an accuracy is stated, and otherwise none of the optional parts."""

    schedule = Schedule(steps=250, rate=0.15, window=300, steps_in_torch=150)
    reads_context = False

    def build(self) -> None:
        super().build()
        self.trust.values("log_threshold").fill_(NO_GATE)

    def constants(self) -> dict[str, Part]:
        return {site: part for site, part in super().constants().items() if part is not self.trust}

    def member(self, draw: Draw) -> Member:
        gate = self.trust.values("log_threshold")[draw.get("fold", 0)]
        return super().member(draw) | {"log_threshold": gate}

    @torch.no_grad()
    def set_gate(self, z: Tensor) -> None:
        """From the standardised innovations (row, channel) of training, which had no gate."""
        sizes = torch.nn.functional.pad(z.abs(), (0, 0, 1, 0))  # there may be none
        wild = WILD * sizes.nanquantile(USUAL_QUANTILE, dim=0)
        gate = (MARGIN * sizes.nan_to_num(0).amax(0).minimum(wild)).nan_to_num(0).clamp(min=GATE)
        by_sensor = (gate[:, None] * self.rig.of_channel).amax(0).clamp(min=GATE)
        self.trust.values("log_threshold").copy_(2 * by_sensor.log())

    @torch.no_grad()
    def steady(self, posterior: Tensor) -> Steady:
        scales, member = self.scales, self.member({})
        at = scales.centre + 0.01 * scales.spread, scales.side_centre[: len(self.ss.inputs)]
        F = self.system.transition(*at, scales.dt)[1].nan_to_num(0, 0, 0)
        H = self.system.observation(*at, scales.dt)[1].nan_to_num(0, 0, 0)
        G = self.system.input_jacobian("f", *at, scales.dt) * member["u"]
        Q, R = self.noise.Q(member) + kalman.squared(G), self.noise.R(member)
        prior = kalman.sandwich(F, posterior) + Q
        S = kalman.sandwich(H, prior) + R
        return Steady(prior, S, kalman.solve(kalman.cholesky(S), H @ prior).T, H, Q, R)
