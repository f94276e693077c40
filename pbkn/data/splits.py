"""Training and test parts that share no recording."""

from collections.abc import Iterable
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from pbkn.common.errors import PbknError, check_count, suggest
from pbkn.data.layout import check_is_dataset


def split(
    data: xr.Dataset, *, test: float | Iterable[Any], seed: int = 0
) -> tuple[xr.Dataset, xr.Dataset]:
    """Divide the trajectories into a training and a test part. A group is never divided.

    Parameters
    ----------
    data
        Without a ``group`` variable, each trajectory is a group of its own.
    test
        The test part's share of the trajectories, or their number: both are met as nearly as
        whole groups allow. Or a list of the groups to test on.
    seed
        Fixes the choice.

    Returns
    -------
    train, test : xarray.Dataset
        Neither is empty, and both keep the order of `data`.

    Examples
    --------
    >>> import numpy as np, pbkn
    >>> data = pbkn.dataset(pbkn.models.canonical(), observed=np.zeros((8, 5, 2)))
    >>> [part.sizes["trajectory"] for part in pbkn.split(data, test=0.25)]
    [6, 2]
    """
    check_is_dataset(data)
    count = data.sizes.get("trajectory", 1)
    if count < 2:
        raise PbknError(
            "split needs at least two trajectories. Cut a single one in time instead, as in "
            "data.isel(step=slice(0, 700)) and data.isel(step=slice(700, None))."
        )
    grouped = "group" in data
    labels = np.broadcast_to(data["group" if grouped else "trajectory"].to_numpy(), count)
    groups = pd.factorize(labels, use_na_sentinel=False)[0] if grouped else np.arange(count)
    if groups.max() == 0:
        raise PbknError(
            f"Every trajectory is in the group {str(labels[0])!r}, and a group is never divided. "
            "To split by trajectory instead, pass data.drop_vars('group')."
        )
    if isinstance(test, Iterable):
        chosen = _named(labels.astype(str), [test] if isinstance(test, str) else test)
    else:
        chosen = _drawn(groups, _size(test, count), check_count("seed", seed, least=0))
    return data.isel(trajectory=~chosen), data.isel(trajectory=chosen)


def _size(test: object, count: int) -> float:
    if isinstance(test, Integral) and not isinstance(test, bool) and 0 < int(test) < count:
        return int(test)
    if isinstance(test, Real) and 0 < float(test) < 1:
        return float(test) * count
    raise PbknError(
        f"test is {test!r}. Give a share between 0 and 1, a number of trajectories from 1 to "
        f"{count - 1}, or a list of groups."
    )


def _drawn(groups: NDArray[np.intp], size: float, seed: int) -> NDArray[np.bool_]:
    """Take groups in a random order, each one that brings the test part nearer to `size`."""
    sizes = np.bincount(groups)
    order = np.random.default_rng(seed).permutation(len(sizes))
    taken: list[int] = []
    for group in order:
        if sizes[group] < 2 * size and len(taken) < len(sizes) - 1:
            taken.append(group)
            size -= sizes[group]
    return np.isin(groups, taken or order[sizes[order].argmin()])


def _named(labels: NDArray[np.str_], test: Iterable[Any]) -> NDArray[np.bool_]:
    known, names = dict.fromkeys(labels.tolist()), [str(name) for name in test]
    for name in names:
        if name not in known:
            raise PbknError(
                f"test names {name!r}, which is not in the data.{suggest(name, known)} "
                f"Its groups begin with: {', '.join(list(known)[:10])}."
            )
    chosen = np.isin(labels, names)
    if chosen.all() or not chosen.any():
        raise PbknError("test must name some of the groups, but not all of them.")
    return chosen
