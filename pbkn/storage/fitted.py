"""All that a fitted filter consists of."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import xarray as xr

from pbkn.calibration.conformal import Regions
from pbkn.filters.base import Method
from pbkn.inference.training.left_out import LeftOut
from pbkn.storage.container import Arrays


class Radii(Protocol):
    def filtered(self, level: float, rows: float) -> float:
        """Of a result that looks so many usual steps ahead."""

    def smoothed(self, level: float) -> float: ...


class Saved(NamedTuple):
    """What a file says of its filter. Today's code would word it, or work it out, otherwise."""

    description: dict[str, Any]
    arrays: Arrays
    radii: Radii | None
    printed: str
    parameters: xr.Dataset
    accuracy_note: str | None


@dataclass(frozen=True)
class Fitted:
    name: str  # in `METHODS`
    method: Method
    loss: str | None
    context: tuple[str, ...]
    history: xr.Dataset
    regions: Regions | None = None
    left_out: LeftOut | None = None
    columns: dict[str, str] = field(default_factory=dict)  # `--column`, as given to `pbkn fit`
    saved: Saved | None = None
    origin: dict[str, Any] = field(default_factory=dict)  # `origin_attrs` of the training data
