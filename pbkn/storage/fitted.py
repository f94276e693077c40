"""All that a fitted filter consists of, with its method's code or the listings of its step."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

from pbkn.common.outline import Outline
from pbkn.storage.container import Arrays
from pbkn.storage.radii import Radii, RadiusTable

if TYPE_CHECKING:
    import xarray as xr

    from pbkn.calibration.conformal import Regions
    from pbkn.inference.training.left_out import LeftOut
    from pbkn.runtime.backends import Backends
    from pbkn.stepping.method import Stepping
    from pbkn.storage.standalone import StoredListings


class Summary(NamedTuple):
    """What a filter says of itself. A later release might word it, or work it out, otherwise."""

    printed: str
    parameters: Arrays  # (chain, draw) or (chain, draw, entry)
    notes: dict[str, str]  # attributes of its results


class Saved(NamedTuple):
    """The file that a filter came from."""

    description: dict[str, Any]
    arrays: Arrays
    radii: Radii
    summary: Summary


@dataclass(frozen=True, kw_only=True)
class _Common:
    regions: Regions | None = None
    columns: dict[str, str] = field(default_factory=dict)  # `--column`, as given to `pbkn fit`
    noise: Arrays = field(default_factory=dict)  # the learned Q and R
    origin: dict[str, Any] = field(default_factory=dict)  # `origin_attrs` of the training data


@dataclass(frozen=True)
class Fitted(_Common):
    name: str  # in `METHODS`
    method: Stepping
    loss: str | None
    context: tuple[str, ...]
    history: xr.Dataset
    left_out: LeftOut | None = field(default=None, kw_only=True)
    # The radii of the filter that was this one's prior, and their share of all that is known.
    earlier: tuple[RadiusTable, float] | None = field(default=None, kw_only=True)
    saved: Saved | None = field(default=None, kw_only=True)

    def backends(self) -> Backends:
        from pbkn.runtime.backends import Backends

        return Backends(self.method)

    @cached_property
    def outline(self) -> Outline:
        from pbkn.runtime.backends import outline_of

        return outline_of(self.method, self.context, self.loss)

    @cached_property
    def radii(self) -> Radii:
        from pbkn.inference.training.left_out import HORIZONS

        if self.saved is not None:
            return self.saved.radii
        d, horizons = int(self.method.scales.labelled.sum()), (0, *HORIZONS)
        if (left_out := self.left_out) is None:
            return RadiusTable(d) if self.earlier is None else self.earlier[0]

        def radii(level: float) -> list[float]:
            ahead = [left_out.forecast_radius(level, d, rows) for rows in horizons]
            return [*ahead, left_out.smoothing.radius(level, d)]

        table = RadiusTable.of(d, horizons, radii)
        if self.name == "ekf_tuned":  # it stays a plain filter
            table.factors[:-1] = 1.0
        return table if self.earlier is None else table.mixed(*self.earlier)


@dataclass(frozen=True)
class Standalone(_Common):
    """It imports torch only when it is asked for its `method`."""

    name: str
    listings: StoredListings
    loss: str | None
    context: tuple[str, ...]
    saved: Saved

    def backends(self) -> StoredListings:
        return self.listings

    @property
    def method(self) -> Stepping:
        return self.listings.method

    @property
    def outline(self) -> Outline:
        return self.listings.outline

    @property
    def radii(self) -> Radii:
        return self.saved.radii
