"""A look-up table for use in f and h."""

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from pbkn.common.errors import PbknError


def interpolate(x: Tensor, xp: ArrayLike | Tensor, fp: ArrayLike | Tensor) -> Tensor:
    """Piecewise linear interpolation, as NumPy's ``interp``. It compiles.

    Parameters
    ----------
    x
        Where to look up, in any shape. Beyond the table the result is constant.
    xp
        The table's k places, in rising order.
    fp
        Its k values. If they are one of the model's `parameters`, of shape (..., k), then `x` has
        the same leading axes, as ``x[..., 0]`` and ``x[..., :1]`` both do.

    Examples
    --------
    >>> interpolate(torch.tensor([-1.0, 0.25, 2.0]), [0, 1], [3, 5]).tolist()
    [3.0, 3.5, 5.0]
    """
    x = torch.as_tensor(x, dtype=torch.float64)
    places, values = _table(xp, x), _table(fp, x)
    if not places.ndim or not values.ndim or not 0 < places.shape[-1] == values.shape[-1]:
        raise PbknError(
            f"interpolate needs as many values fp as places xp, but their shapes are "
            f"{tuple(values.shape)} and {tuple(places.shape)}."
        )
    if places.ndim == 1 and not (places[1:] > places[:-1]).all():
        raise PbknError("interpolate needs places xp that rise. Sort the table by them.")
    result = torch.where(x.isnan(), x, values[..., 0])
    for i in range(places.shape[-1] - 1):
        slope = (values[..., i + 1] - values[..., i]) / (places[..., i + 1] - places[..., i])
        on_piece = values[..., i] + slope * (x - places[..., i])
        result = torch.where(x >= places[..., i], on_piece, result)
    # The table's own ends keep their slope, so that a state at one of them is still observed.
    return torch.where(x > places[..., -1], values[..., -1], result)


def _table(entries: ArrayLike | Tensor, x: Tensor) -> Tensor:
    """In float64, with leading axes that broadcast against x."""
    if not isinstance(entries, Tensor):
        return torch.from_numpy(np.array(entries, dtype=np.float64))
    table = entries.double()
    while 1 < table.ndim <= x.ndim:
        table = table.unsqueeze(-2)
    return table
