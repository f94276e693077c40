"""Estimates and data, checked and brought into one order by their names."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from pbkn.common.errors import PbknError, listing

Batches = xr.Dataset | Sequence[xr.Dataset]
Pair = tuple[xr.Dataset, xr.Dataset]  # estimates, and their data
ROW = ("trajectory", "step")
VECTOR = (*ROW, "state")
MATRIX = (*VECTOR, "state_bis")


def names(dataset: xr.Dataset, dim: str) -> list[str]:
    """The labels along `dim` as text; positions where it has none."""
    return [str(name) for name in dataset[dim].values.tolist()]


def flags(dataset: xr.Dataset, name: str, dim: str = "state") -> np.ndarray:
    """A boolean coordinate along `dim`; all false where it is absent."""
    if name not in dataset.variables:
        return np.zeros(dataset.sizes[dim], bool)
    return require(dataset, name, (dim,), "Dataset").values.astype(bool)


def require(dataset: xr.Dataset, name: str, dims: tuple[str, ...], owner: str) -> xr.DataArray:
    """A numeric variable, with its dimensions in the order `dims`."""
    if name not in dataset.variables:
        raise PbknError(
            f"There is no {name!r} in the {owner}, only {listing(dataset.data_vars)}. "
            f"Add it with the dimensions {dims}, or check the order of the arguments."
        )
    variable = dataset[name]
    if set(variable.dims) != set(dims):
        raise PbknError(
            f"{name!r} in the {owner} has the dimensions {variable.dims}, but needs {dims} "
            "in any order. Use Dataset.rename or Dataset.expand_dims."
        )
    if variable.dtype.kind not in "biuf":
        raise PbknError(f"{name!r} in the {owner} holds {variable.dtype}. Convert it to numbers.")
    return variable.transpose(*dims)


def optional(dataset: xr.Dataset, name: str, dims: tuple[str, ...]) -> np.ndarray:
    """An extra variable on `dims`, or NaN. Other libraries may use its name for something else."""
    shape = [dataset.sizes["state" if dim == "state_bis" else dim] for dim in dims]
    found = dataset.variables.get(name)
    if found is None or found.dtype.kind not in "biuf" or not set(found.dims) <= set(dims):
        return np.broadcast_to(np.nan, shape)
    return found.set_dims(dict(zip(dims, shape, strict=True))).values


def batches(value: Batches, owner: str) -> list[xr.Dataset]:
    """One Dataset, or several, as a list."""
    parts = list(value) if isinstance(value, list | tuple) else [value]
    found = [part for part in parts if isinstance(part, xr.Dataset)]
    if not found or len(found) < len(parts):
        raise PbknError(
            f"The {owner} must be an xarray Dataset or a non-empty list of them; this "
            f"{type(value).__name__} is neither. Wrap arrays in xarray.Dataset, with named "
            "dimensions."
        )
    return found


def aligned(estimates: xr.Dataset, data: xr.Dataset, dim: str) -> xr.Dataset:
    """The estimates in the data's order along `dim`: by name, or by position without names."""
    if dim not in estimates.coords or dim not in data.coords:
        if estimates.sizes[dim] != data.sizes[dim]:
            raise PbknError(
                f"Along {dim!r} the estimates have {estimates.sizes[dim]:,} entries and the data "
                f"has {data.sizes[dim]:,}. Pass the data that the estimates were made from."
            )
        return estimates
    ours, theirs = names(estimates, dim), names(data, dim)
    if ours == theirs:
        return estimates
    position = {name: index for index, name in enumerate(ours)}
    known = set(theirs)
    if known != position.keys() or not len(known) == len(ours) == len(theirs):
        raise PbknError(
            f"The estimates and the data do not match one to one along {dim!r}. Only in the "
            f"estimates: {listing(name for name in ours if name not in known)}. Only in the data: "
            f"{listing(name for name in theirs if name not in position)}. Pass the data that the "
            f"estimates were made from, or select the same part of both with .sel({dim}=...)."
        )
    return estimates.isel({dim: [position[name] for name in theirs]})


def _shared_states(estimates: xr.Dataset, data: xr.Dataset) -> Pair:
    """Both on the data's states. The estimates may have more, and may lack unlabelled ones."""
    if "state" not in estimates.coords or "state" not in data.coords:
        estimates = aligned(estimates, data, "state")
        named = names(data if "state" in data.coords else estimates, "state")
        return estimates.assign_coords(state=named), data.assign_coords(state=named)
    ours, theirs = names(estimates, "state"), names(data, "state")
    absent = [index for index, name in enumerate(theirs) if name not in ours]
    lacking = [theirs[i] for i in absent if data["truth"].isel(state=i).notnull().any()]
    if lacking:
        raise PbknError(
            f"The data has truth for {listing(lacking)}, but the estimates have only the states "
            f"{listing(ours)}. Rename them with .assign_coords(state=...), or score fewer states "
            "with data.sel(state=[...])."
        )
    if ours == theirs:
        return estimates, data
    order = [ours.index(name) for name in theirs if name in ours]
    if "state_bis" in estimates.dims:
        estimates = estimates.isel(state_bis=order)
    kept = [index for index in range(len(theirs)) if index not in absent]
    return estimates.isel(state=order), data.isel(state=kept)


def _columns_aligned(estimates: xr.Dataset) -> xr.Dataset:
    """The estimates with the columns of their matrices in the order of the rows."""
    if "state_bis" not in estimates.dims:
        return estimates
    rows, columns = names(estimates, "state"), names(estimates, "state_bis")
    reordered = "state" in estimates.coords and sorted(rows) == sorted(columns) and rows != columns
    # After .sel(state=...) alone, the columns still hold every state.
    if reordered or ("state_bis" in estimates.coords and set(rows) < set(columns)):
        return estimates.isel(state_bis=[columns.index(name) for name in rows])
    if len(rows) != len(columns):
        raise PbknError(
            f"The covariance has {len(rows)} rows ('state') and {len(columns)} columns "
            "('state_bis'). Select the same states along both."
        )
    return estimates


def _unlabelled(estimates: xr.Dataset, data: xr.Dataset) -> xr.Dataset:
    """Data that has no truth, with a truth of NaN."""
    if not set(ROW) <= set(data.dims):
        raise PbknError(
            f"The data has no 'truth', and its dimensions are {listing(data.dims)}. Pass the "
            f"Dataset that the estimates were made from, with the dimensions {ROW}."
        )
    if "state" not in data.dims:
        data = data.assign_coords(state=names(estimates, "state"))
    return data.assign(truth=(VECTOR, optional(data, "truth", VECTOR)))


def match(estimates: xr.Dataset, data: xr.Dataset) -> Pair:
    """The two with the same trajectories, steps and states, in the data's order."""
    if "truth" not in data.variables:
        data = _unlabelled(estimates, data)
    require(data, "truth", VECTOR, "data")
    for dim in ROW:
        estimates = aligned(estimates, data, dim)
    return _shared_states(_columns_aligned(estimates), data)


def match_batches(estimates: Batches, data: Batches) -> list[Pair]:
    """`match` for each pair of batches, all with their states in one order."""
    ours, theirs = batches(estimates, "estimates"), batches(data, "data")
    if len(ours) != len(theirs):
        raise PbknError(
            f"There are {len(ours)} batches of estimates and {len(theirs)} of data. "
            "Pass one Dataset of estimates for each Dataset of data, in the same order."
        )
    for part in ours:
        require(part, "estimate", VECTOR, "estimates")
        if "covariance" in part.variables:
            require(part, "covariance", MATRIX, "estimates")
    pairs = [match(*pair) for pair in zip(ours, theirs, strict=True)]
    first = names(pairs[0][1], "state")
    for index, (_, part) in enumerate(pairs):
        if names(part, "state") != first:
            raise PbknError(
                f"Batch {index} has the states {listing(names(part, 'state'))}, but batch 0 has "
                f"{listing(first)}. Give every batch the same states, in the same order."
            )
    return pairs
