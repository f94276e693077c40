"""A sensor that is given by a function of the rig's first states."""

import torch
from torch import Tensor

from pbkn.legacy.format3.rigs.body import Body, Values, joined
from pbkn.legacy.format3.rigs.sensor import Place, Sensor
from pbkn.statespace.model import StateSpace, system_of


class Custom(Sensor):
    """Readings that `h` predicts from the rig's first states.

    `h`, `angles` and `parameters` are as for `StateSpace`. Without an `accuracy`, the noise is
    first guessed from the data.
    """

    options = ("source", "fields", "accuracy", "angles", "parameters")

    def prepare(self, place: Place) -> None:
        """A model of its own checks h, and finds its derivatives as for any other."""
        self.first = place.first_states
        alone = StateSpace(
            _unmoved,
            self.h,
            states=self.first,
            observations=list(self.channels),
            inputs=[f"u{i}" for i in range(0 if place.motion == "planar" else 6)],
            parameters=self.parameters,
        )
        self.system = system_of(alone)
        # What h reads tells the rig whether it has a world, and whether to search for the heading.
        slopes = self.system.observation(*self.system.trial_points(3))[1]
        reads = dict(zip(self.first, slopes.nan_to_num().abs().sum((0, 1)).tolist(), strict=True))
        self.frame = "anchors" if reads["x"] + reads["y"] > 0 else None
        told = {"heading": "heading", "turn_rate": "turn"}
        self.shows = [shown for state, shown in told.items() if reads.get(state, 0) > 0]

    def read(self, body: Body, own: Values) -> Tensor:
        return self.system.observe(joined(body.states, self.first), body.u, body.dt, own)


def _unmoved(x: Tensor) -> Tensor:
    return torch.clone(x)
