"""What the plots and the report share: several named filters, and a choice of states."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import cast

import xarray as xr

from pbkn.calibration.matching import Batches
from pbkn.calibration.rotations import as_axes
from pbkn.calibration.rows import Rows, gather
from pbkn.common.errors import PbknError, check_choice

Filters = Mapping[str, Batches] | Batches
_CHANNEL = "observation (without truth, the plots show observations)"


def each_filter(
    estimates: Filters, data: Batches, read: Callable[[Batches, Batches], Rows] = gather
) -> Iterator[tuple[str, Rows]]:
    """Each filter's name and rows, one at a time to spare memory. A lone filter has no name."""
    if isinstance(estimates, xr.Dataset) or not isinstance(estimates, Mapping):
        yield "", read(estimates, data)
        return
    if not estimates:
        raise PbknError('There is no filter to show. Pass {"name": estimates, ...}.')
    for name, own in cast(Mapping[str, Batches], estimates).items():
        try:
            rows = read(own, data)
        except PbknError as error:
            raise PbknError(f"Filter {str(name)!r}: {error}") from None
        yield str(name), rows


def state_indices(rows: Rows, states: Sequence[str] | None, *, labelled: bool = True) -> list[int]:
    """The indices of the named states, which may have to be labelled; by default, of all such.

    A quaternion's four names stand for its three axes. Without truth, the names are of channels.
    """
    if rows.checked == "nis":
        raise PbknError(
            "The data has no truth, and the estimates have no 'predicted_observation', so only "
            "plots.reliability has something to show. Add true states, or use bkn, ekf or "
            "ekf_tuned, which predict their observations."
        )
    offered = rows.labelled if labelled else range(len(rows.states))
    known = {rows.states[i]: int(i) for i in offered}
    if states is None:
        return list(known.values())
    wanted = as_axes([states] if isinstance(states, str) else states, rows.rotations)
    if not wanted:
        raise PbknError("states is empty. Name at least one, or leave it out for all.")
    kind = "labelled state" if labelled else "state"
    for name in wanted:
        check_choice(kind if rows.checked == "states" else _CHANNEL, name, known)
    return [known[name] for name in wanted]


def leading(rows: Rows, states: Sequence[int], most: int) -> list[int]:
    """The first `most` of these states that are plain, and the axes of the first rotation."""
    rotations = [axes for axes in rows.rotation_axes.values() if set(axes) <= set(states)]
    plain = [state for state in states if not rows.is_rotation[state]]
    return sorted(plain[:most] + (rotations[0] if rotations else []))
