"""What a model declares. `StateSpace` checks and fills it, and the parts below it read it."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

Names = tuple[str, ...]


class Declared:
    f: Callable[..., Tensor]
    h: Callable[..., Tensor]
    states: Names
    observations: Names
    inputs: Names
    angles: Names
    rotations: tuple[Names, ...]
    bounds: dict[str, tuple[float, float]]
    deviations: dict[str, tuple[float, float]]
    sensors: dict[str, Names]
    dt: float
    Q: Any
    start: Callable[[Tensor, Tensor, Tensor], Tensor] | None
    noise_factors: Callable[[Tensor, Tensor, Tensor], tuple[Tensor, Tensor]] | None
