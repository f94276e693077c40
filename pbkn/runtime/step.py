"""The result of one row of a stream."""

from typing import Any

import numpy as np

from pbkn.common.packing import Floats, Layout


class Step:
    """The variables of `Filter.predict` for one row, as NumPy values. A bank's have a row each."""

    __slots__ = ("_layout", "_packed", "radius", "repaired")

    def __init__(self, packed: Floats, layout: Layout, radius: np.float64) -> None:
        self._packed, self._layout, self.radius = packed, layout, radius
        self.repaired: Any = False

    def _part(self, name: str) -> Floats:
        if name not in self._layout.slices:
            raise AttributeError(f"This filter gives no {name}.")
        return self._layout.part(self._packed, name)

    @property
    def estimate(self) -> Floats:
        return self._packed[..., self._layout.slices["estimate"]]

    @property
    def covariance(self) -> Floats:
        return self._part("covariance")

    @property
    def epistemic(self) -> Floats:
        return self._part("epistemic")

    @property
    def nis(self) -> Floats:
        return self._packed.T[self._layout.slices["nis"].start]

    @property
    def rotation_covariance(self) -> Floats:
        return self._part("rotation_covariance")

    @property
    def predicted_observation(self) -> Floats:
        return self._part("predicted_observation")

    @property
    def innovation_variance(self) -> Floats:
        return self._part("innovation_variance")

    @property
    def fault(self) -> Floats:
        return self._part("fault")

    def __repr__(self) -> str:
        return f"Step(estimate={self.estimate}, nis={np.round(self.nis, 3)}, ...)"
