"""Without ground truth, the observations stand in for it, and their predictions for estimates."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from pbkn.calibration.matching import (
    MATRIX,
    ROW,
    VECTOR,
    Pair,
    aligned,
    flags,
    names,
    optional,
    require,
)
from pbkn.common.errors import PbknError, listing

_CHANNELS = (*ROW, "observation")


def unpredicted(estimates: xr.Dataset) -> set[str]:
    """The channels for which a filter that predicts its observations gives nothing."""
    if "predicted_observation" not in estimates.variables:
        return set()
    predicted = require(estimates, "predicted_observation", _CHANNELS, "estimates").values
    never = np.isnan(predicted).all((0, 1))
    return {name for name, no in zip(names(estimates, "observation"), never, strict=True) if no}


def degrees_of_freedom(estimates: xr.Dataset, data: xr.Dataset) -> np.ndarray:
    """How many numbers each row observes, (trajectory, step): what its `nis` should average."""
    if "observed" not in data.variables:
        return np.full([data.sizes[dim] for dim in ROW], np.nan)
    observed = np.isfinite(require(data, "observed", _CHANNELS, "data").values)
    # A channel without a prediction is one that a rig discounts, with an infinite variance; or
    # part of a quaternion, whose four count as three.
    parts = np.isin(names(data, "observation"), list(unpredicted(estimates)))
    if parts.any() and "innovation_variance" in estimates.variables:
        is_left = (estimates["innovation_variance"] == np.inf).any(ROW)
        left = np.isin(names(data, "observation"), is_left["observation"][is_left])
        observed, parts = observed & ~left, parts & ~left
    quaternions = observed[..., parts].sum(-1) // 4 if parts.sum() % 4 == 0 else 0
    return observed.sum(-1) - quaternions


def _recast(
    pair: Pair, truth: np.ndarray, estimate: np.ndarray, variance: np.ndarray, coords: dict
) -> Pair:
    """The pair with other things for its states. What concerns the real states is dropped."""
    estimates, data = (
        each.drop_dims(["state", "state_bis"], errors="ignore")
        .drop_vars(["radius", "repaired"], errors="ignore")
        .assign_coords(coords)
        for each in pair
    )
    covariance = np.where(np.eye(truth.shape[-1], dtype=bool), variance[..., None], 0.0)
    return (
        estimates.assign(estimate=(VECTOR, estimate), covariance=(MATRIX, covariance)),
        data.assign(truth=(VECTOR, truth)),
    )


def _by_channel(pair: Pair, channels: list[str]) -> Pair:
    estimates, data = pair
    own = names(data, "observation")
    if lacking := [name for name in channels if name not in own]:
        raise PbknError(
            f"A batch lacks the observations {listing(lacking)}. Give every batch the same ones."
        )
    kept = [own.index(name) for name in channels]
    predicted, variance = (
        require(estimates, name, _CHANNELS, "estimates").values[..., kept]
        for name in ("predicted_observation", "innovation_variance")
    )
    observed = require(data, "observed", _CHANNELS, "data").values[..., kept]
    if "seconds_ahead" in estimates.attrs:  # only some rows are forecast
        observed = np.where(np.isnan(predicted), np.nan, observed)
    is_angle = flags(estimates, "observation_is_angle", "observation")[kept]
    coords = {"state": channels, "is_angle": ("state", is_angle)}
    return _recast(pair, observed, predicted, variance, coords)


def from_predictions(pairs: Sequence[Pair]) -> list[Pair]:
    """The pairs with the predicted channels for states; nothing if none is predicted."""
    if not all("predicted_observation" in e and "observed" in d for e, d in pairs):
        return []
    for estimates, data in pairs:
        require(estimates, "predicted_observation", _CHANNELS, "estimates")
        require(data, "observed", _CHANNELS, "data")
    pairs = [(aligned(estimates, data, "observation"), data) for estimates, data in pairs]
    predicted = []
    for estimates, data in pairs:
        never = unpredicted(estimates)
        both = zip(names(data, "observation"), names(estimates, "observation"), strict=True)
        predicted += [name for name, own in both if own not in never]
    channels = list(dict.fromkeys(predicted))
    return [_by_channel(pair, channels) for pair in pairs] if channels else []


@np.errstate(all="ignore")
def from_nis(pairs: Sequence[Pair]) -> list[Pair]:
    """The pairs with unit-variance errors that have each row's `nis` and degrees of freedom.

    Only their Mahalanobis distance means anything. Nothing is returned if there is no `nis`.
    """
    if not all("observed" in data for _, data in pairs):
        return []
    counts = [degrees_of_freedom(*pair)[..., None] for pair in pairs]
    places = np.arange(max(count.max(initial=0) for count in counts))
    recast = []
    for pair, count in zip(pairs, counts, strict=True):
        truth = np.where(places < count, 0.0, np.nan)
        estimate = truth + np.sqrt(optional(pair[0], "nis", ROW)[..., None] / count)
        recast.append(_recast(pair, truth, estimate, np.ones(truth.shape), {"state": places}))
    return recast if any(np.isfinite(each["estimate"]).any() for each, _ in recast) else []
