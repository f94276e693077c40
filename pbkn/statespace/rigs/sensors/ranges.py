"""Radio or sound ranges to fixed anchors."""

import math
from typing import Any

import pyro.distributions as dist
import torch
from torch import Tensor

from pbkn.statespace.rigs import settings
from pbkn.statespace.rigs.body import POSITION, Body, Values, named, size
from pbkn.statespace.rigs.sensor import Place, Sensor

# A track's first ranges are linearised at a poor position, so they count for less. Their noise
# starts at about the anchors' spread, and its excess shrinks by this factor with each range.
SETTLING, MOST_COUNTED = 0.8, 100.0
SOLVER_STEPS = 10


class Ranges(Sensor):
    """The distances in metres to `anchors`, of shape (k, 3), in the world's frame.

    A row may have any of them. Each anchor's constant error is learned. In a planar rig the tag's
    height is that of its lever arm.

    Examples
    --------
    >>> import pbkn
    >>> pbkn.rig("planar", {"uwb": pbkn.sensors.ranges([[0, 0, 2], [9, 0, 2]])}).observations
    ('uwb_r1', 'uwb_r2')
    """

    frame = "anchors"
    options = ("source", "fields", "accuracy", "lever_arm", "anchors")

    @torch.inference_mode(False)
    def __init__(self, anchors: Any = None, **given: Any) -> None:
        super().__init__(**given)
        form = "a list with the x, y and z of each anchor in metres, as in [[0, 0, 2], [9, 0, 2]]"
        self.anchors = torch.tensor(settings.numbers("anchors", anchors, (-1, 3), form))
        self.spread = float((self.anchors - self.anchors.mean(0)).square().sum(1).mean().sqrt()) + 1

    def prepare(self, place: Place) -> None:
        count = len(self.anchors)
        self.axes = 2 if place.motion == "planar" else 3
        self.channels = {f"r{number + 1}": 0.1 for number in range(count)}
        self.parameters = {"offsets": dist.Normal(torch.zeros(count).double(), 0.1)}
        self.states = {"count": (1e-3, 1e-6)} if place.defines_world else {}

    def read(self, body: Body, own: Values) -> Tensor:
        apart = body.position_of(self.arm)[..., None, :] - self.anchors
        return size(apart)[..., 0] + own["offsets"]

    def start(self, y: Tensor) -> Values:
        """The point that fits the row's ranges, by Gauss-Newton steps from among the anchors."""
        if not self.states:
            return {}
        # Off the middle, where the fit has a saddle; and below, since anchors mostly hang high.
        point = self.anchors.mean(0) + self.spread * y.new_tensor([0.03, 0.02, -0.1])
        point = torch.cat([point[: self.axes], self.arm[self.axes :]])
        point = point + torch.zeros_like(y[..., :1])
        for _ in range(SOLVER_STEPS):
            apart = point[..., None, :] - self.anchors
            slopes = (apart / size(apart) * ~y[..., None].isnan())[..., : self.axes]
            misfit = torch.where(y.isnan(), 0.0, y - size(apart)[..., 0])[..., None]
            damped = slopes.mT @ slopes + 0.03 * torch.eye(self.axes, dtype=y.dtype)
            root = torch.linalg.cholesky_ex(damped).L
            half = torch.linalg.solve_triangular(root, slopes.mT @ misfit, upper=False)
            step = torch.linalg.solve_triangular(root.mT, half, upper=True)[..., 0]
            point = point + torch.nn.functional.pad(step, (0, 3 - self.axes))
        return named(POSITION, point)

    def seat(self, body: Body, own: Values, y: Tensor) -> Values:
        if not self.states:
            return {}
        has_range = (~y.isnan()).any(-1, keepdim=True)
        return {"count": (own["count"] + has_range).clamp(0, MOST_COUNTED)}

    def noise_factors(self, body: Body, own: Values, y: Tensor) -> Values:
        if not self.states:
            return {}
        excess = 10 * self.spread * (own["count"] * math.log(SETTLING)).exp()
        return dict.fromkeys(self.channels, 1 + excess)
