"""Faults to lay over a Dataset. They share no code with those that training injects."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

# From a sensor's readings (row, channel) during the fault, a random direction, and a generator.
Change = Callable[[np.ndarray, np.ndarray, np.random.Generator], np.ndarray]


class Failure(NamedTuple):
    sensor: str
    channels: Sequence[str]  # observations, or inputs
    change: Change
    is_lasting: bool = True


def spikes(size: float) -> Change:
    def change(values: np.ndarray, way: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        is_hit = np.arange(len(values))[:, None] % 15 == 0
        return values + is_hit * way * size * rng.uniform(0.1, 1, is_hit.shape)

    return change


def offset(size: float) -> Change:
    return lambda values, way, rng: values + size * way


def ramp(step: float) -> Change:
    """An offset that grows by `step` with each reading."""
    return lambda values, way, rng: values + step * np.arange(len(values))[:, None] * way


def noise(size: float) -> Change:
    return lambda values, way, rng: values + rng.normal(0, size, values.shape)


def gain(factor: float) -> Change:
    return lambda values, way, rng: factor * values


def frozen(values: np.ndarray, *_: object) -> np.ndarray:
    return 0 * values + values[0]


# Training injects none of the following.


def swinging(size: float, rows: float) -> Change:
    return lambda v, way, rng: (
        v + size * way * np.sin(np.arange(len(v)) * 2 * np.pi / rows)[:, None]
    )


def rounded(size: float) -> Change:
    return lambda values, way, rng: size * np.round(values / size)


def late(rows: int) -> Change:
    return lambda values, way, rng: values[np.maximum(np.arange(len(values)) - rows, 0)]


def saturated(limit: float) -> Change:
    return lambda values, way, rng: values.clip(-limit, limit)


def laid_over(data: xr.Dataset, failure: Failure, during: np.ndarray, seed: int = 0) -> xr.Dataset:
    """`during` flags steps. Each stretch of them is a fault of its own, in each trajectory."""
    is_input = "input" in data.dims and failure.channels[0] in data.input
    name, axis = ("controls", "input") if is_input else ("observed", "observation")
    values, rng = data[name].to_numpy().copy(), np.random.default_rng(seed)
    own = data.indexes[axis].get_indexer(failure.channels)
    (steps,) = during.nonzero()
    for track in values:
        for stretch in np.split(steps, (np.diff(steps) > 1).nonzero()[0] + 1):
            read = np.ix_(stretch[np.isfinite(track[stretch, own[0]])], own)
            way = rng.normal(size=len(own))
            if track[read].size:
                track[read] = failure.change(track[read], way / np.linalg.norm(way), rng)
    return data.assign({name: data[name].copy(data=values)})
