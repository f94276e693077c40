"""A second small network, outside the loop, for labelled states that no sensor shows directly.

Such a state is told by slow patterns in the signed signals, which the gain network must not see.
The readout only shifts what is reported, so it cannot upset the filter.
"""

import torch
from torch import Tensor, nn

from pbkn.data.tracks import Row
from pbkn.filters import kalman
from pbkn.filters.robust.model import LayeredModel
from pbkn.filters.robust.step import Seen
from pbkn.networks.perceptron import Perceptron
from pbkn.stepping.method import Member

READINGS = (0.2, 1.5, 6.0, 25.0, 100.0)  # over which the running means of each signal are taken
UNITS = 32
MOST_SIGNALS = 40
FADING = 1.0  # means that are so many spreads outside training's range halve the shift


class Readout(nn.Module):
    """The buffers are set when it is fitted."""

    range: Tensor  # the least and the largest of each running mean
    unit: Tensor  # of each state's shift, as far as left-out rows bear it out
    variance: Tensor  # after a whole shift: a factor on the filter's own, and a constant

    def __init__(self, model: LayeredModel) -> None:
        super().__init__()
        self.system, self.scales, structure = model.system, model.scales, model.scales.structure
        self.seconds = (
            torch.tensor(READINGS).double() * model.groups.spacing[model.groups.locates].min()
        )
        # Nothing may depend on a map position or a heading, whose origin is arbitrary.
        self.states = ~structure.has_arbitrary_origin
        self.channels = ~(structure.shows & ~self.states).any(1) & ~self.system.channels.is_circular
        self.moves = self.scales.labelled & structure.has_truth & self.states
        count = int(self.states.sum() + self.channels.sum()) + len(self.channels)
        count, outputs = count + len(self.scales.side_centre), int(self.moves.sum())
        self.is_of_use = bool(outputs) and count <= MOST_SIGNALS
        self.memory = {"means": [len(READINGS) * count], "age": [1]}
        size = len(READINGS) * count * self.is_of_use
        self.network = Perceptron(max(size, 1), UNITS, max(outputs, 1), model.folds)
        self.register_buffer("range", torch.zeros(2, size, dtype=torch.float64))
        self.register_buffer("unit", torch.zeros(outputs, dtype=torch.float64))
        self.register_buffer("variance", torch.tensor([[1.0], [0.0]]).double().repeat(1, outputs))

    def member(self) -> Member:
        names = [f"readout_{name}" for name in ("least", "most", "unit", "factor", "added")]
        own = dict(zip(names, [*self.range, self.unit, *self.variance], strict=True))
        return own | self.network.member("readout")

    def step(self, old: dict[str, Tensor], x: Tensor, row: Row, seen: Seen) -> dict[str, Tensor]:
        space, channels = self.system.space, self.system.channels
        y, z = channels.tangent(seen.y) + seen.e, seen.e * kalman.diagonal(seen.S).rsqrt()
        own = [
            space.tangent(x)[..., self.states],
            y[..., self.channels],
            z.asinh(),
            row.u,
            row.context,
        ]
        signals = torch.cat([each.expand(*x.shape[:-1], -1) for each in own], dim=-1).detach()
        means, age = old["means"].unflatten(-1, (len(READINGS), -1)), old["age"] + 1
        share = (1 - (-row.dt / self.seconds).exp()).maximum(1 / age)[..., None]
        return {"means": (means + share * (signals[..., None, :] - means)).flatten(-2), "age": age}

    def applied(
        self, member: Member, means: Tensor, share: Tensor, x: Tensor, P: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The reported x and P, with this `share` of the shift."""
        standard = (means - member["readout_centre"]) * member["readout_scale"]
        familiar = standard.clamp(member["readout_least"], member["readout_most"])
        share = share / (1 + ((standard - familiar) / FADING).square().sum(-1, keepdim=True))
        onto = torch.eye(len(self.moves), dtype=torch.float64)[self.moves]
        shift = share * member["readout_unit"] * self.network(familiar, member)
        factor = (1 + (share * (member["readout_factor"] - 1)) @ onto).sqrt()
        added = torch.diag_embed((share * member["readout_added"]) @ onto)
        return self.system.space.add(x, shift @ onto), P * kalman.outer(factor) + added
