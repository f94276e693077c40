"""Noise for motions and readings that are far from linear while the orientation is in doubt.

The product of two errors is no small term then, and it is the same in many rows. A filter that
ignored it would take each move of its own estimate for news, and grow sure of a wrong angle.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from pbkn.filters import kalman
from pbkn.filters.hypotheses import Hypotheses
from pbkn.filters.robust.sensors import flags
from pbkn.statespace.system import System
from pbkn.stepping.scales import Scales

# Seconds for which an error of linearisation stays the same: in a reading, and in the motion.
LASTING, LASTING_MOTION = 2.0, 0.2
ROUGH = 0.1  # rad²: a wider doubt of the heading makes a compass's error no larger
UNFOUND = 0.4  # rad²: beyond this, its reading is needed to find the heading at all


class Curvature:
    def __init__(self, system: System, scales: Scales, hypotheses: Hypotheses) -> None:
        names, self.dt = system.channels.tangent_names, scales.dt
        # With an IMU, this noise in the motion delays finding the heading, and outages suffer.
        self.families = hypotheses.families * (not system.space.turns)
        self.headings = headings = hypotheses.angles
        self.rates = [system.space.tangent_names.index(name) for name in system.rates]
        self.tilts = [i for turn in system.space.turns if turn[2] in headings for i in turn[:2]]
        self.is_virtual = ~flags(names, but=system.virtual)
        is_field = ~flags(names, but=system.discounted) & bool(self.tilts)
        size = scales.channel_spread.hypot(system.channels.tangent(scales.channel_centre))
        self.field = is_field * size[is_field].square().sum()

    def of_motion(self, F: Tensor, P: Tensor) -> Tensor:
        """Variances for Q. A wrong heading moves a step round an arc, and F is only its tangent."""
        d, variances = len(self.families), kalman.diagonal(P).detach()[..., self.headings]
        slopes = F[..., :d, self.headings].detach()
        arcs = kalman.times(slopes.square(), variances.clamp(max=1).square() / 2) @ self.families
        return pad(LASTING_MOTION / self.dt * arcs, (0, F.shape[-1] - d))

    def factor(self, r: Tensor, P: Tensor) -> Tensor | float:
        """On each channel's deviation `r`, from the upper triangle of P."""
        if not (self.is_virtual.any() or self.field.any()):
            return 1.0
        variances = kalman.diagonal(kalman.from_upper(P)).detach()
        heading, rate, tilt = (
            variances[..., own].sum(-1, keepdim=True)
            for own in (self.headings, self.rates, self.tilts)
        )
        # A virtual reading ties the velocity to the heading, and a compass the heading to the tilt.
        of_field = tilt * (tilt + heading.clamp(max=ROUGH)) / (1 + (heading / UNFOUND) ** 4)
        added = heading * rate * self.is_virtual + of_field * self.field
        return torch.sqrt(1 + LASTING / self.dt * added / r.square())
