"""Named tensors side by side in one vector, as loops, kernels and exports handle them."""

import math
from collections.abc import Iterable, Mapping
from itertools import accumulate
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    from torch import Tensor

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]


class Layout:
    """The only place that knows where a part lies. It serves torch and NumPy alike."""

    def __init__(self, shapes: Mapping[str, Iterable[int]]) -> None:
        self.shapes = {name: tuple(shape) for name, shape in shapes.items()}
        edges = list(accumulate(map(math.prod, self.shapes.values()), initial=0))
        self.slices = dict(zip(self.shapes, map(slice, edges, edges[1:]), strict=True))
        self.size = edges[-1]

    def pack(self, parts: Mapping[str, Any], lead: Iterable[int]) -> "Tensor":
        """`lead` is the shape of the leading axes, to which each part is broadcast."""
        import torch  # here, so that a saved filter streams without it

        lead = tuple(lead)
        flat = [
            parts[name].expand(*lead, *shape).reshape(*lead, math.prod(shape))
            for name, shape in self.shapes.items()
        ]
        return torch.cat([torch.zeros(*lead, 0, dtype=torch.float64), *flat], dim=-1)

    def part(self, packed: Any, name: str) -> Any:
        return packed[..., self.slices[name]].reshape((*packed.shape[:-1], *self.shapes[name]))

    def unpack(self, packed: Any) -> dict[str, Any]:
        return {name: self.part(packed, name) for name in self.shapes}
