"""The extended Kalman filter whose Q, R, start and `parameters` are fitted by gradient."""

from pbkn.legacy.format3.bkn.part import Part
from pbkn.legacy.format3.bkn.step import AugmentedFilter
from pbkn.legacy.shared.trainable import Schedule
from pbkn.stepping.method import Draw, Member

# The gate lies at least GATE deviations out, and a MARGIN beyond training's largest innovation,
# unless that one was wild itself: WILD times the size that all but the largest 1% stay under.
GATE, MARGIN, WILD, USUAL_QUANTILE = 20.0, 1.5, 7.0, 0.99
NO_GATE = 200.0  # the logarithm of a threshold that nothing reaches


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
