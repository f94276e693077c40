"""The running noise scale λ: a mean of the squared innovations, which forgets after a change.

One factor on all noise leaves the gain as it is. So the filter runs at λ = 1, measures surprise in
units of λ, and scales only what it reports. That is why it works at levels that training never
showed. The sensors that locate share one scale, and each other sensor has its own.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from pbkn.filters.robust.layer import Layer, Values
from pbkn.stepping.method import Member

LEAST_EVIDENCE = 1.0  # in observed values: what is left of the old scale after a change
LARGEST_SQUARE = 15.0  # a squared innovation counts for no more
# The trend is a running mean of how far the squares lie above or below their median. By chance it
# is about ±0.18, and beyond ALARM the noise has changed.
TREND_RATE, ALARM = 0.15, 0.6
RANGE = 1e-10, 1e10
SETTLED = 20  # readings, before which λ may be the prior's rather than the track's


class Running(NamedTuple):
    """Each has an entry for each group of sensors. The first group locates."""

    scale: Tensor
    evidence: Tensor  # in observed values; 0 before the first
    trend: Tensor


class NoiseScale(Layer):
    name = "scale"

    def declare(self) -> None:
        sensors = self.sensors
        others = torch.eye(sensors.count).double()[:, sensors.has_channels & ~sensors.locates]
        self.groups = torch.cat([sensors.locates.double()[:, None], others], dim=1)
        self.learn("evidence", [""], 1.5, 1.5)  # of the scale that training showed
        self.learn("memory", [""], 5.0, 1.0)  # in readings

    def member(self, own: Values, share: Tensor) -> Member:
        return {
            "first_evidence": own["evidence"].exp(),
            "kept": own["memory"].sigmoid(),
            "scale_power": share,
        }

    def first(self, is_used: bool) -> Tensor:
        return torch.tensor([1.0, 0, 0]).double().repeat_interleave(self.groups.shape[1] * is_used)

    def of(self, packed: Tensor) -> Tensor:
        return packed[..., : self.groups.shape[1]]

    def step(self, member: Member, packed: Tensor, squares: Tensor, counts: Tensor) -> Tensor:
        """From each sensor's sum of squared innovations at λ = 1, and how many it holds."""
        old, count = Running(*packed.chunk(3, dim=-1)), counts @ self.groups
        square = squares @ self.groups / (count.clamp(min=1) * old.scale)
        square = square.clamp(max=LARGEST_SQUARE)
        evidence = torch.where(old.evidence > 0, old.evidence, member["first_evidence"])
        scale = (old.scale * (evidence + count * square) / (evidence + count)).clamp(*RANGE)
        median = (1 - 2 / (9 * count.clamp(min=1))) ** 3  # of χ² over its degrees of freedom
        side = ((square - median) / (square + median) * count.sqrt()).clamp(-1, 1)
        trend = (old.trend + TREND_RATE * (side - old.trend)).detach()
        kept = member["kept"] / (1 + (trend / ALARM) ** 12)
        evidence = LEAST_EVIDENCE + kept * (evidence + count - LEAST_EVIDENCE)
        return torch.where(count.tile(3) > 0, torch.cat([scale, evidence, trend], dim=-1), packed)

    def inherited(
        self, past: Tensor, packed: Tensor, gains: dict[int, Any], read: Tensor
    ) -> Tensor:
        """The next `past`: the scale of the noise behind the errors, and the readings so far.

        After the noise has dropped, the old errors stay until the gain has worked them off.
        """
        scale, readings = past.split(1, dim=-1)
        count = (read * self.sensors.locates).sum(-1, keepdim=True)
        taken = sum(
            (H * K.mT).sum((-2, -1))[..., None]
            for sensor, (K, H, _) in gains.items()
            if self.sensors.locates[sensor]
        )
        kept = (1 - taken / count.clamp(min=1)).square()
        scale = kept * scale + (1 - kept) * packed[..., :1] * (readings >= SETTLED)
        return torch.cat([scale, (readings + count.clamp(max=1)).clamp(max=SETTLED)], -1).detach()


class Steadiness(Layer):
    """Errors that last do not show in the innovations, so they need not follow their scale.

    So λ has a power of its own in the surprise, in the reported S, and in the reported P.
    """

    name = "steadiness"

    def declare(self) -> None:
        self.learn("odds", ["surprise", "innovation", "report"], 0.0, 2.0)

    def member(self, own: Values, share: Tensor) -> Member:
        return {"powers": 1 - share * own["odds"].sigmoid()}
