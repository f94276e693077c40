"""All that a fitted filter consists of."""

from dataclasses import dataclass, field

import xarray as xr

from pbkn.calibration.conformal import Regions
from pbkn.filters.base import Method
from pbkn.inference.training.left_out import LeftOut
from pbkn.storage.container import FORMAT_VERSION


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
    format_version: int = FORMAT_VERSION  # an old filter keeps its step, and so its format
