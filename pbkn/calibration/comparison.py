"""What the plots and the report share: several named filters, and a choice of states."""

from collections.abc import Iterator, Mapping, Sequence
from typing import cast

import xarray as xr

from pbkn.calibration.matching import Batches
from pbkn.calibration.rows import Rows, gather
from pbkn.common.errors import PbknError, check_choice

Filters = Mapping[str, Batches] | Batches


def each_filter(estimates: Filters, data: Batches) -> Iterator[tuple[str, Rows]]:
    """Each filter's name and rows, one at a time to spare memory. A lone filter has no name."""
    if isinstance(estimates, xr.Dataset) or not isinstance(estimates, Mapping):
        yield "", gather(estimates, data)
        return
    if not estimates:
        raise PbknError('There is no filter to show. Pass {"name": estimates, ...}.')
    for name, own in cast(Mapping[str, Batches], estimates).items():
        try:
            rows = gather(own, data)
        except PbknError as error:
            raise PbknError(f"Filter {str(name)!r}: {error}") from None
        yield str(name), rows


def chosen(rows: Rows, states: Sequence[str] | None, *, labelled: bool = True) -> list[int]:
    """The indices of the named states, which may have to be labelled; by default, of all such."""
    known = {
        rows.states[i]: int(i) for i in (rows.labelled if labelled else range(len(rows.states)))
    }
    if states is None:
        return list(known.values())
    wanted = [states] if isinstance(states, str) else list(states)
    if not wanted:
        raise PbknError("states is empty. Name at least one, or leave it out for all.")
    for name in wanted:
        check_choice("labelled state" if labelled else "state", name, known)
    return [known[name] for name in wanted]
