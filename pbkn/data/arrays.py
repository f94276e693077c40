"""A Dataset from arrays, or from lists of arrays of unequal length."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from pbkn.common import limits
from pbkn.common.errors import PbknError
from pbkn.common.packing import Floats
from pbkn.data import layout
from pbkn.data.values import as_floats, check_radians
from pbkn.statespace.model import StateSpace, check_is_model, system_of


def dataset(
    ss: StateSpace,
    *,
    observed: Any,
    truth: Any = None,
    time: Any = None,
    controls: Any = None,
    context: Any = None,
    initial_state: Any = None,
    group: Any = None,
    context_names: Sequence[str] | None = None,
    names: Any = None,
    variance: Any = None,
) -> xr.Dataset:
    """Build a Dataset from arrays.

    Parameters
    ----------
    ss
        The model, which names the last axis of each array.
    observed
        An array (trajectory, step, observation), a list of arrays (step, observation) of any
        lengths, or one such array for a single trajectory. NaN: that channel gave nothing.
    truth, controls, context
        Laid out like `observed`, with the states, the inputs or any features on the last axis.
        `truth` and `context` may hold NaN.
    time
        Seconds or ``datetime64``, for each trajectory or once for all. It may stand still, but
        not run backwards. The default is ``ss.dt``, ``2 * ss.dt`` and so on.
    initial_state
        The state one ``ss.dt`` before the first row, for each trajectory or once for all. A row
        of NaN means that this trajectory's start is unknown.
    group
        For each trajectory, the recording that it came from. `split` never divides a group.
    context_names, names
        The names of the context's features, and of the trajectories.
    variance
        Laid out like `observed`: the variance that the sensor reported for each reading. Zero, a
        negative value or NaN means that it is unknown.

    Returns
    -------
    xarray.Dataset
        Padded with NaN to the longest trajectory.

    Examples
    --------
    >>> import numpy as np, pbkn
    >>> ss = pbkn.models.constant_velocity(["x", "y"])
    >>> data = pbkn.dataset(ss, observed=[np.zeros((5, 2)), np.ones((3, 2))])
    >>> data["time"].values[1]
    array([ 1.,  2.,  3., nan, nan])
    """
    check_is_model(ss)
    if controls is not None and not ss.inputs:
        raise PbknError("controls is given, but the model has no inputs. Pass it inputs=[...].")
    single = _depth(observed) < 3
    system = system_of(ss)
    optional = dict.fromkeys(("observed", "variance"), system.virtual)
    optional["truth"] = system.optional_start
    tracks = _tracks("observed", observed, single, ss.observations)
    if not tracks:
        raise PbknError("observed holds no trajectory. Give at least one.")
    rows = [len(track) for track in tracks]
    features: tuple[str, ...] = ()
    if context is not None:
        first = _tracks("context", context, single, ())[:1]
        width = first[0].shape[-1] if first and first[0].ndim > 1 else 1
        features = layout.feature_names(context_names, width)
    given = {
        "observed": (observed, ss.observations),
        "variance": (variance, ss.observations),
        "truth": (truth, ss.states),
        "controls": (controls, ss.inputs),
        "context": (context, features),
    }
    width = 1 + sum(len(labels) for value, labels in given.values() if value is not None)
    limits.check_memory(
        f"Padding {len(rows):,} trajectories to {max(rows):,} steps",
        len(rows) * max(rows) * width,
        "Build one Dataset for each range of lengths; fit takes a list of them.",
    )
    arrays: dict[str, Any] = {}
    for what, (value, labels) in given.items():
        if value is not None:
            tracks = _tracks(what, value, single, labels, optional.get(what, ()))
            if what == "truth":
                tracks = [layout.with_all_states(ss, t) if t.ndim > 1 else t for t in tracks]
            elif what in optional:
                tracks = [layout.with_virtual(ss, t) if t.ndim > 1 else t for t in tracks]
            arrays[what] = _padded(what, tracks, rows, labels)
    data = layout.assemble(
        ss,
        **arrays,
        time=_padded("time", _times(ss, time, rows), rows, ("seconds",))[..., 0],
        features=features,
        initial_state=None if initial_state is None else _starts(ss, initial_state, len(rows)),
        group=_one_each("group", group, len(rows)),
        names=_one_each("names", names, len(rows)),
    )
    check_radians(data, ss.angles)
    return data


def _depth(value: Any) -> int:
    """The number of axes, judged by the first entry so that ragged lists have one too."""
    ragged = isinstance(value, np.ndarray) and value.dtype == object and value.ndim > 0
    if isinstance(value, list | tuple) or ragged:
        return 1 + _depth(value[0]) if len(value) else 1
    return int(np.ndim(value))


def _tracks(
    what: str, value: Any, single: bool, labels: tuple[str, ...], optional: tuple[str, ...] = ()
) -> list[Floats]:
    if _depth(value) == 0 or isinstance(value, xr.Dataset):
        raise PbknError(f"{what} must be an array or a list of arrays, not {type(value).__name__}.")
    tracks = [value] if single and _depth(value) < 3 else value
    return [as_floats(what, _by_name(track, labels, optional)) for track in tracks]


def _by_name(track: Any, labels: tuple[str, ...], optional: tuple[str, ...]) -> Any:
    """Columns that carry the model's names are taken by name, not by position."""
    if isinstance(track, pd.DataFrame) and set(track.columns) | set(optional) == set(labels):
        return track.reindex(columns=list(labels))
    return track


def _padded(what: str, tracks: list[Floats], rows: list[int], labels: tuple[str, ...]) -> Floats:
    if len(tracks) != len(rows):
        raise PbknError(f"{what} has {len(tracks)} trajectories, but observed has {len(rows)}.")
    padded = np.full((len(rows), max(rows), len(labels)), np.nan)
    for index, (track, count) in enumerate(zip(tracks, rows, strict=True)):
        columns = track[:, None] if track.ndim == 1 and len(labels) == 1 else track
        if columns.shape != (count, len(labels)):
            hint = " Fill the states that have no labels with NaN." if what == "truth" else ""
            raise PbknError(
                f"{what} has shape {track.shape} in trajectory {index}, but needs "
                f"{(count, len(labels))}: a row for each step, with {', '.join(labels)} on the "
                f"last axis. Several trajectories go on a first axis, or in a list.{hint}"
            )
        padded[index, :count] = columns
    return padded


def _times(ss: StateSpace, time: Any, rows: list[int]) -> list[Floats]:
    if time is None:
        return [layout.default_time(ss, count) for count in rows]
    if _depth(time) == 1:
        shared = as_floats("time", time)
        return [shared[:count] if len(shared) == max(rows) else shared for count in rows]
    return _tracks("time", time, len(rows) == 1 and len(np.atleast_1d(time)) > 1, ())


def _starts(ss: StateSpace, initial_state: Any, count: int) -> Floats:
    start = layout.with_all_states(ss, as_floats("initial_state", initial_state))
    m = len(ss.states)
    if start.shape not in ((m,), (count, m)):
        raise PbknError(
            f"initial_state has shape {start.shape}, but needs {(count, m)} or {(m,)}, with "
            f"{', '.join(ss.states)} on the last axis."
        )
    return np.broadcast_to(start, (count, m)).copy()


def _one_each(what: str, value: Any, count: int) -> NDArray[Any] | None:
    if value is None:
        return None
    if _depth(value) > 1 or len(np.atleast_1d(value)) != count:
        raise PbknError(f"{what} needs one entry for each of the {count} trajectories.")
    labels = np.array(value, ndmin=1)
    labels = labels if labels.dtype.kind in "iufU" else labels.astype(str)
    if what == "names" and len(repeated := labels[pd.Index(labels).duplicated()]):
        raise PbknError(f"names holds {repeated[0].item()!r} twice. Make each name unique.")
    return labels
