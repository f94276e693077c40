"""An ensemble and its truth in ArviZ's own container."""

import math
import re
import warnings
from importlib.metadata import version
from typing import Any

import numpy as np
import xarray as xr

from pbkn.calibration.gaussian import distances, wrapped
from pbkn.calibration.matching import MATRIX, ROW, VECTOR, flags, match, names, require
from pbkn.calibration.rotations import (
    as_axes,
    difference,
    normalised,
    quaternions,
    true_quaternions,
    with_axes,
)
from pbkn.common.errors import PbknError

_SAMPLE = ("chain", "draw")
_GROUPS = {"posterior_predictive": "state_draw", "posterior": "member_estimate"}


def _variable_name(state: str, taken: set[str]) -> str:
    """The state's name, unless netCDF forbids it or it is in use; with its dimension's names."""
    name = re.sub(r"[/\x00-\x1f]", "_", state) or "_"
    while taken & (own := {name, f"{name}_row", f"{name}_trajectory", f"{name}_step"}):
        name += "_"
    taken |= own
    return name


def _unwrapped(truth: np.ndarray, draws: np.ndarray) -> np.ndarray:
    """Angles (chain, draw, row) as one unbroken cloud, on the turn nearest to the truth."""
    is_angle = np.array(True)
    centre = np.angle(np.exp(1j * draws).sum((0, 1)))
    return truth + wrapped(centre - truth, is_angle) + wrapped(draws - centre, is_angle)


def _mean_rotation(draws: np.ndarray) -> np.ndarray:
    """Of unit quaternions (chain, draw, ..., 4), whatever their signs: the top eigenvector."""
    scatter = np.einsum("cd...i,cd...j->...ij", draws, draws)
    known = ~np.isnan(scatter).any((-2, -1))
    mean = np.full(draws.shape[2:], np.nan)
    mean[known] = np.linalg.eigh(scatter[known]).eigenvectors[..., -1]
    return mean


def _by_state(ensemble: xr.Dataset, data: xr.Dataset) -> dict[str, dict[str, np.ndarray]]:
    """Each state's values in each group. A rotation's are turns from the mean of its draws."""
    groups = {"observed_data": require(data, "truth", VECTOR, "data").values} | {
        group: require(ensemble, name, (*_SAMPLE, *VECTOR), "ensemble").values
        for group, name in _GROUPS.items()
        if name in ensemble
    }
    states, rotations = names(data, "state"), quaternions(ensemble, data)
    found = {
        state: {group: values[..., index] for group, values in groups.items()}
        for index, state in enumerate(states)
    }
    for rotation in rotations:
        parts = [states.index(name) for name in rotation.parts]
        q = {group: normalised(values[..., parts]) for group, values in groups.items()}
        q["observed_data"] = true_quaternions(groups["observed_data"][..., parts], rotation)
        mean = _mean_rotation(q["posterior_predictive"])
        turns = {group: difference(values, mean) for group, values in q.items()}
        for index, axis in enumerate(rotation.axes):
            found[axis] = {group: values[..., index] for group, values in turns.items()}
    return {state: found[state] for state in as_axes(states, rotations)}


def _log_likelihood(ensemble: xr.Dataset, data: xr.Dataset) -> xr.DataArray | None:
    """Of each row's labels together, under each member's Gaussian: (chain, draw, row)."""
    if "member_covariance" not in ensemble or "member_estimate" not in ensemble:
        return None
    rotations, found = quaternions(ensemble, data), []
    for chain, draw in np.ndindex(*(ensemble.sizes[dim] for dim in _SAMPLE)):
        own = ensemble[["member_estimate", "member_covariance"]].isel(chain=chain, draw=draw)
        own = own.rename(member_estimate="estimate", member_covariance="covariance")
        ours, theirs = with_axes(own, data, rotations)
        truth = require(theirs, "truth", VECTOR, "data").values
        estimate = require(ours, "estimate", VECTOR, "ensemble").values
        covariance = require(ours, "covariance", MATRIX, "ensemble").values
        error = wrapped(truth - estimate, flags(ours, "is_angle") | flags(theirs, "is_angle"))
        m = error.shape[-1]
        squared, log_determinant, d = distances(error.reshape(-1, m), covariance.reshape(-1, m, m))
        found.append(-(squared + log_determinant + d * math.log(math.tau)) / 2)
    whole = np.reshape(found, (ensemble.sizes["chain"], ensemble.sizes["draw"], -1))
    rows = np.flatnonzero(np.isfinite(whole).all((0, 1)))
    return xr.DataArray(whole[..., rows], {"row": rows}, [*_SAMPLE, "row"]) if len(rows) else None


def _of_observations(ensemble: xr.Dataset, data: xr.Dataset) -> tuple[xr.Dataset, xr.Dataset]:
    """The observations in the place of the states, each channel on its own."""
    dims = (*_SAMPLE, *ROW, "observation")
    mean, variance = (
        require(ensemble, name, dims, "ensemble").values
        for name in ("member_observation", "member_observation_variance")
    )
    noise = np.random.default_rng(0).standard_normal(mean.shape)
    channels = ensemble["observation"].values
    coords: dict[str, object] = {dim: ensemble[dim].values for dim in (*_SAMPLE, *ROW)}
    coords |= {
        "state": channels,
        "state_bis": channels,
        "is_angle": ("state", flags(ensemble, "observation_is_angle", "observation")),
    }
    covariance = np.nan_to_num(variance)[..., None] * np.eye(len(channels))
    variables = {
        "member_estimate": ((*_SAMPLE, *VECTOR), mean),
        "state_draw": ((*_SAMPLE, *VECTOR), mean + np.sqrt(variance) * noise),
        "member_covariance": ((*_SAMPLE, *MATRIX), covariance),
    }
    observed = require(data, "observed", (*ROW, "observation"), "data")
    truth = observed.to_dataset(name="truth").reindex(observation=channels)
    return xr.Dataset(variables, coords), truth.rename(observation="state")


def _container(groups: dict[str, Any]) -> Any:
    if not version("arviz").startswith("0."):
        return xr.DataTree.from_dict(groups)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # it announces version 1 once a day
        import arviz
    return arviz.InferenceData(**groups)


def to_arviz(ensemble: xr.Dataset, data: xr.Dataset) -> Any:
    """Put an ensemble and its truth where ArviZ's posterior predictive tools look for them.

    Each labelled state becomes a variable of its own, say `x`, along a dimension `x_row`. It holds
    the rows that have both a label and draws, since ArviZ would take a NaN for a value. A
    rotation becomes three, say `q_x`, `q_y` and `q_z`: the turn in radians about the world's axes
    from the mean of that row's draws.

    Parameters
    ----------
    ensemble : xarray.Dataset
        `state_draw` (chain, draw, trajectory, step, state), as from `Filter.sample`.
    data : xarray.Dataset
        The data with its `truth`.

    Returns
    -------
    arviz.InferenceData, or xarray.DataTree from ArviZ 1.0 on
        The groups `posterior_predictive` (`state_draw`), `observed_data` (`truth`),
        `constant_data` (`x_trajectory` and `x_step`: where each row came from) and, if the
        ensemble has `member_estimate`, `posterior`. With `member_covariance` there is also
        `log_likelihood`, whose one variable `labels` is for each row's labels together. Without
        truth, the observations stand in for the states, and that variable is `observations`.

    Examples
    --------
    >>> import numpy as np, xarray as xr, pbkn
    >>> rng, dims = np.random.default_rng(0), ("trajectory", "step", "state")
    >>> data = xr.Dataset({"truth": (dims, rng.normal(size=(3, 10, 1)))}, {"state": ["x"]})
    >>> draws = rng.normal(size=(1, 200, 3, 10, 1))
    >>> ensemble = xr.Dataset({"state_draw": (("chain", "draw", *dims), draws)})
    >>> pbkn.to_arviz(ensemble, data).posterior_predictive["x"].shape
    (1, 200, 30)
    """
    if not isinstance(ensemble, xr.Dataset) or not isinstance(data, xr.Dataset):
        raise PbknError("to_arviz takes two xarray Datasets: filt.sample(data), and that data.")
    if "state_draw" not in ensemble:
        raise PbknError("The ensemble has no 'state_draw'. Pass the result of filt.sample(data).")
    require(ensemble, "state_draw", (*_SAMPLE, *VECTOR), "ensemble")
    has_truth = "truth" in data and bool(data["truth"].notnull().any())
    if not has_truth and "member_observation" in ensemble:
        ensemble, data = _of_observations(ensemble, data)
    ensemble, data = match(ensemble, data)
    angles = np.array(names(data, "state"))[flags(ensemble, "is_angle") | flags(data, "is_angle")]
    sample = {dim: ensemble[dim].values for dim in _SAMPLE}
    groups = {
        group: xr.Dataset(coords=sample) for group, name in _GROUPS.items() if name in ensemble
    }
    groups |= {"observed_data": xr.Dataset(), "constant_data": xr.Dataset()}
    taken = set(_SAMPLE)
    for state, drawn in _by_state(ensemble, data).items():
        truth = drawn.pop("observed_data")
        usable = np.isfinite(truth) & np.isfinite(drawn["posterior_predictive"]).all((0, 1))
        if not usable.any():
            continue
        name = _variable_name(state, taken)
        trajectory, step = np.nonzero(usable)
        row, observed = f"{name}_row", truth[usable]
        coords = {row: np.arange(len(step))}
        # As coordinates, these would keep ArviZ 1.x from stacking the variables.
        for dim, places in {"trajectory": trajectory, "step": step}.items():
            labels = data[dim].values[places]
            groups["constant_data"][f"{name}_{dim}"] = xr.DataArray(labels, coords, [row])
        groups["observed_data"][name] = xr.DataArray(observed, coords, [row])
        for group, values in drawn.items():
            draws = values[:, :, usable]
            draws = _unwrapped(observed, draws) if state in angles else draws
            groups[group][name] = xr.DataArray(draws, coords, [*_SAMPLE, row])
    if not groups["observed_data"]:
        raise PbknError(
            "No row has both a label and finite draws. Pass data with its 'truth', and a sample "
            "from a method that has a covariance."
        )
    if (likelihood := _log_likelihood(ensemble, data)) is not None:
        name = "labels" if has_truth else "observations"
        groups["log_likelihood"] = xr.Dataset({name: likelihood}, sample)
    return _container(groups)
