"""Simulated data with what recordings often bring. Each case gives a model and data from a seed."""

from collections.abc import Callable

import numpy as np
import xarray as xr

import pbkn
from support.scenarios import SCENARIOS

_NAVIGATION = SCENARIOS["navigation"]
Case = tuple[pbkn.StateSpace, xr.Dataset]


def _tracks(count: int, steps: int, seed: int, **factors: float) -> xr.Dataset:
    """Navigation at 0 dB, with no start given and labels on the positions only."""
    data = _NAVIGATION.simulate([0], count, steps, seed, **factors).drop_vars("initial_state")
    data.truth[..., 2:] = np.nan
    return data


def outliers(seed: int) -> Case:
    data, rng = _tracks(200, 100, seed), np.random.default_rng(seed)
    shape = data.observed.shape
    data.observed.values += (rng.random((*shape[:2], 1)) < 0.02) * rng.normal(0, 1000, shape)
    return _NAVIGATION.model(), data


def short_tracks(seed: int) -> Case:
    return _NAVIGATION.model(), _tracks(500, 10, seed)


def long_tracks(seed: int) -> Case:
    return _NAVIGATION.model(), _tracks(2, 5000, seed)


def near_perfect(seed: int) -> Case:
    return _NAVIGATION.model(), _tracks(200, 50, seed, R=1e-10)


CASES: dict[str, Callable[[int], Case]] = {
    "2% outliers of 1,000 σ": outliers,
    "tracks of ten rows": short_tracks,
    "two tracks of 5,000 rows": long_tracks,
    "nearly perfect observations": near_perfect,
}
