"""The Dataset layout: building it, and checking what a user passes as one."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, NDArray

from pbkn.common import limits
from pbkn.common.errors import PbknError, suggest
from pbkn.common.packing import Floats
from pbkn.data.geodetic import origin_attrs
from pbkn.data.quaternions import quaternion_parts, with_unit_quaternions
from pbkn.data.values import as_floats, cleaned, usable_variance
from pbkn.statespace import checks
from pbkn.statespace.model import StateSpace, system_of

DIMENSIONS = {
    "observed": ("trajectory", "step", "observation"),
    "variance": ("trajectory", "step", "observation"),
    "truth": ("trajectory", "step", "state"),
    "time": ("trajectory", "step"),
    "controls": ("trajectory", "step", "input"),
    "context": ("trajectory", "step", "feature"),
    "initial_state": ("trajectory", "state"),
    "group": ("trajectory",),
}


def assemble(
    ss: StateSpace,
    *,
    observed: Floats,
    time: Floats | None,
    variance: Floats | None = None,
    truth: Floats | None = None,
    controls: Floats | None = None,
    context: Floats | None = None,
    features: Sequence[str] = (),
    initial_state: Floats | None = None,
    group: ArrayLike | None = None,
    names: ArrayLike | None = None,
    attrs: dict[str, Any] | None = None,
) -> xr.Dataset:
    """A Dataset from padded arrays of the right shapes, whose values are checked here."""
    count, steps = observed.shape[:2]
    if not count or not steps:
        raise PbknError(f"The data has {count} trajectories of {steps} steps. Give at least a row.")
    if ss.inputs and controls is None:
        raise PbknError(
            f"The model has the inputs {', '.join(ss.inputs)}, but the data has no controls. "
            "Give controls, with a row for every step."
        )
    arrays = {
        "observed": with_virtual(ss, observed),
        "variance": None if variance is None else usable_variance(with_virtual(ss, variance)),
        "truth": truth,
        "time": np.tile(default_time(ss, steps), (count, 1)) if time is None else time,
        "controls": controls if ss.inputs else None,
        "context": context if features else None,
        "initial_state": initial_state,
        "group": group,
    }
    variables = {
        name: (DIMENSIONS[name], np.asarray(array) if name == "group" else as_floats(name, array))
        for name, array in arrays.items()
        if array is not None
    }
    labels = {
        "trajectory": np.arange(count) if names is None else np.asarray(names),
        "step": np.arange(steps),
        "observation": ss.observations,
        "state": ss.states,
        "input": ss.inputs,
        "feature": features,
    }
    coords: dict[str, Any] = {dim: np.asarray(held) for dim, held in labels.items() if len(held)}
    coords["is_angle"] = ("state", [name in ss.angles for name in ss.states])
    if max(parts := quaternion_parts(ss)) >= 0:
        coords["quaternion_part"] = ("state", parts)
    data = cleaned(xr.Dataset(variables, coords, attrs), system_of(ss).optional_start)
    if (check_units := system_of(ss).check_units) is not None:
        inputs = data["controls"].to_numpy() if ss.inputs else np.empty((count, steps, 0))
        check_units(data["observed"].to_numpy(), inputs, data["time"].to_numpy())
    return with_unit_quaternions(data, ss.rotations)


def with_all_states(ss: StateSpace, array: Floats) -> Floats:
    """An array that ends before the states that a model can start by itself gets NaN for them."""
    absent = ss.states[array.shape[-1] :] if array.ndim else ()
    if not absent or not set(absent) <= set(system_of(ss).optional_start):
        return array
    return np.concatenate([array, np.full((*array.shape[:-1], len(absent)), np.nan)], axis=-1)


def with_virtual(ss: StateSpace, array: Floats) -> Floats:
    """An array that ends before the observations that no data has gets NaN for them."""
    count = len(system_of(ss).virtual)
    if not count or array.shape[-1:] != (len(ss.observations) - count,):
        return array
    return np.concatenate([array, np.full((*array.shape[:-1], count), np.nan)], axis=-1)


def default_time(ss: StateSpace, steps: int) -> Floats:
    return ss.dt * np.arange(1.0, steps + 1)


def lengths(data: xr.Dataset) -> NDArray[np.int64]:
    """The number of rows of each trajectory."""
    return data["time"].count("step").to_numpy().astype(np.int64)


def check_is_dataset(data: object) -> None:
    if not isinstance(data, xr.Dataset):
        raise PbknError(
            f"The data must be an xarray Dataset, not {type(data).__name__}. Make one with "
            "pbkn.dataset (from arrays) or pbkn.read_table (from a file or a DataFrame)."
        )


def batches(data: Any) -> Iterable[xr.Dataset]:
    """One Dataset, or a list or an iterator of them. `checked` refuses anything else."""
    return data if isinstance(data, list | tuple | Iterator) else [data]


def checked(
    ss: StateSpace,
    data: xr.Dataset,
    *,
    context: Sequence[str] | None = None,
    truth: bool = True,
) -> xr.Dataset:
    """A user's Dataset in the canonical order of dimensions and names, or a `PbknError`.

    `context` names the features to keep, in order; None keeps all. With `truth=False` the truth
    is left out unread.
    """
    check_is_dataset(data)
    if "observed" not in data:
        raise PbknError(
            f"The Dataset has no variable 'observed'. It has: {', '.join(map(str, data))}. "
            "Rename one, or build the Dataset with pbkn.dataset."
        )
    features = _features(data) if context is None else tuple(context)
    if features and "context" not in data:
        raise PbknError(
            f"The filter was fitted with the context {', '.join(features)}, but the data has "
            f"none. Give it too, as in read_table(..., context={list(features)})."
        )
    wanted = {
        "observed": ss.observations,
        # A variable of that name along other dimensions is the user's own.
        "variance": ss.observations if _has_variance(data) else (),
        "truth": ss.states if truth else (),
        "controls": ss.inputs,
        "context": features,
        "initial_state": ss.states,
    }
    arrays: dict[str, Any] = {
        name: _in_order(ss, data, name, names)
        for name, names in wanted.items()
        if names and name in data
    }
    for name in ("time", "group"):
        arrays[name] = _array(data, name) if name in data else None
    tracks = _labels(data, "trajectory")
    result = assemble(ss, **arrays, features=features, names=tracks, attrs=origin_attrs(data))
    steps = _labels(data, "step")
    return result if steps is None else result.assign_coords(step=steps)


def feature_names(given: Sequence[str] | None, count: int) -> tuple[str, ...]:
    names = [f"c{i}" for i in range(count)] if given is None else given
    return checks.names("context", names, 0, limits.CHANNELS)


def _has_variance(data: xr.Dataset) -> bool:
    return "variance" in data and set(data["variance"].dims) == set(data["observed"].dims)


def _features(data: xr.Dataset) -> tuple[str, ...]:
    if "context" not in data:
        return ()
    return feature_names(_names(data, "feature"), data.sizes.get("feature", 1))


def _labels(data: xr.Dataset, dim: str) -> NDArray[Any] | None:
    return np.atleast_1d(data[dim].to_numpy()) if dim in data.coords else None


def _names(data: xr.Dataset, dim: str) -> list[str] | None:
    """The names along `dim`; None if it has no coordinate, or is merely numbered."""
    labels = _labels(data, dim)
    if labels is None or labels.dtype.kind in "iu":
        return None
    return [str(label) for label in labels.astype(str)]


def _array(data: xr.Dataset, name: str) -> NDArray[Any]:
    """One variable with its dimensions in order, those that a selection removed put back."""
    variable, dims = data[name].variable, DIMENSIONS[name]
    shared = ("trajectory",) if name in ("time", "controls", "initial_state", "group") else ()
    absent = [dim for dim in dims if dim not in variable.dims]
    if set(variable.dims) - set(dims) or any(d in data.dims and d not in shared for d in absent):
        raise PbknError(
            f"{name} has the dimensions ({', '.join(map(str, variable.dims))}), but needs "
            f"({', '.join(dims)}), in any order. Rename them, or use pbkn.dataset."
        )
    array = variable.set_dims({dim: data.sizes.get(dim, 1) for dim in dims}).to_numpy()
    return np.require(array, requirements=["C", "W"])  # torch wants no read-only or reversed view


def _in_order(ss: StateSpace, data: xr.Dataset, name: str, wanted: tuple[str, ...]) -> Floats:
    """One variable with its last axis in the order of `wanted`."""
    array, dim = as_floats(name, _array(data, name)), DIMENSIONS[name][-1]
    found = _names(data, dim)
    if found is None:
        array = with_all_states(ss, array) if dim == "state" else array
        array = with_virtual(ss, array) if dim == "observation" else array
        if array.shape[-1] != len(wanted):
            raise PbknError(
                f"{name} has {array.shape[-1]} entries along {dim!r}, but {len(wanted)} are "
                f"needed: {', '.join(wanted)}."
            )
        return array
    if checks.names(f"The coordinate {dim!r}", found) == wanted:
        return array
    unknown = [label for label in found if label not in wanted and name != "context"]
    system = system_of(ss)
    if dim == "state" and (system.recipe or system.f.is_trusted) and system.optional_start:
        # A built-in model or a rig may be of another release than the data, with other last states.
        unknown = [label for label in found[: len(system.required_start)] if label not in wanted]
    if unknown:
        raise PbknError(
            f"{name} has the {dim} {unknown[0]!r}, which the model does not know."
            f"{suggest(unknown[0], wanted)} The model has: {', '.join(wanted)}."
        )
    optional = {"state": system.optional_start, "observation": system.virtual}
    ordered = np.full((*array.shape[:-1], len(wanted)), np.nan)
    for place, label in enumerate(wanted):
        if label in found:
            ordered[..., place] = array[..., found.index(label)]
        # A state without labels is as good as one labelled NaN.
        elif name != "truth" and label not in optional.get(dim, ()):
            raise PbknError(
                f"{name} lacks the {dim} {label!r}. It has: {', '.join(found)}; "
                f"needed are: {', '.join(wanted)}."
            )
    return ordered
