"""A body's pose among a model's states, known by their names."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from pbkn.common.packing import Floats
from pbkn.data.geodetic import LOCAL

_AXES = [("x", "y", "z"), LOCAL, ("px", "py", "pz"), ("p_x", "p_y", "p_z")]
_HEADINGS = ("heading", "yaw", "theta", "psi")


class PoseStates(NamedTuple):
    """The places of states. A model may lack any of them."""

    position: list[int]  # x, y and perhaps z
    rotation: list[int]  # a quaternion, scalar first; or the heading alone

    @classmethod
    def of(cls, ss: Any, attrs: Mapping[str, Any]) -> "PoseStates":
        """`attrs` may say which states lie along east, north and up."""
        states: Sequence[str] = ss.states
        mapped = [attrs.get(f"{axis}_state") for axis in LOCAL]
        axes = next((names for names in (mapped, *_AXES) if set(names[:2]) <= set(states)), ())
        quaternions = [parts for parts in ss.rotations if parts[0] in states]
        headings = [(name,) for name in _HEADINGS if name in states and name in ss.angles and axes]
        rotation = next(iter([*quaternions, *headings]), ())
        return cls(*([states.index(n) for n in own if n in states] for own in (axes, rotation)))

    def positions(self, x: Floats) -> Floats:
        """(row, 3), from (row, state). What the model lacks is zero."""
        found = np.zeros((len(x), 3))
        found[:, : len(self.position)] = x[:, self.position]
        return found

    def quaternions(self, x: Floats) -> Floats:
        """(row, 4), scalar first."""
        if len(self.rotation) == 4:
            return x[:, self.rotation]
        half = x[:, self.rotation].sum(axis=1) / 2
        return np.column_stack([np.cos(half), 0 * half, 0 * half, np.sin(half)])
