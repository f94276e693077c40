"""All that a fitted filter consists of."""

from dataclasses import dataclass

import xarray as xr

from pbkn.calibration.conformal import Regions
from pbkn.filters.base import Method


@dataclass(frozen=True)
class Fitted:
    name: str  # in `METHODS`
    method: Method
    loss: str | None
    context: tuple[str, ...]
    history: xr.Dataset
    regions: Regions | None = None
