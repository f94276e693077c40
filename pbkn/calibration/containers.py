"""An ensemble and its truth in ArviZ's own container."""

import re
import warnings
from importlib.metadata import version
from typing import Any

import numpy as np
import xarray as xr

from pbkn.calibration.gaussian import wrapped
from pbkn.calibration.matching import VECTOR, flags, match, names, require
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


def _beside(truth: np.ndarray, draws: np.ndarray) -> np.ndarray:
    """Angles (chain, draw, row) as one unbroken cloud, on the turn nearest to the truth."""
    is_angle = np.array(True)
    centre = np.angle(np.exp(1j * draws).sum((0, 1)))
    return truth + wrapped(centre - truth, is_angle) + wrapped(draws - centre, is_angle)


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
    the rows that have both a label and draws, since ArviZ would take a NaN for a value.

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
        ensemble has `member_estimate`, `posterior`.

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
    ensemble, data = match(ensemble, data)
    truth = require(data, "truth", VECTOR, "data").values
    drawn = {
        group: require(ensemble, name, (*_SAMPLE, *VECTOR), "ensemble").values
        for group, name in _GROUPS.items()
        if name in ensemble
    }
    usable = np.isfinite(truth) & np.isfinite(drawn["posterior_predictive"]).all((0, 1))
    if not usable.any():
        raise PbknError(
            "No row has both a label and finite draws. Pass labelled data, and a sample from a "
            "method that has a covariance."
        )
    is_angle = flags(ensemble, "is_angle") | flags(data, "is_angle")
    sample = {dim: ensemble[dim].values for dim in _SAMPLE}
    groups = {group: xr.Dataset(coords=sample) for group in drawn}
    groups |= {"observed_data": xr.Dataset(), "constant_data": xr.Dataset()}
    taken = set(_SAMPLE)
    for index in np.flatnonzero(usable.any((0, 1))):
        name = _variable_name(names(data, "state")[index], taken)
        trajectory, step = np.nonzero(usable[..., index])
        row, observed = f"{name}_row", truth[trajectory, step, index]
        coords = {row: np.arange(len(step))}
        # As coordinates, these would keep ArviZ 1.x from stacking the variables.
        for dim, places in {"trajectory": trajectory, "step": step}.items():
            labels = data[dim].values[places]
            groups["constant_data"][f"{name}_{dim}"] = xr.DataArray(labels, coords, [row])
        groups["observed_data"][name] = xr.DataArray(observed, coords, [row])
        for group, values in drawn.items():
            draws = values[:, :, trajectory, step, index]
            draws = _beside(observed, draws) if is_angle[index] else draws
            groups[group][name] = xr.DataArray(draws, coords, [*_SAMPLE, row])
    return _container(groups)
