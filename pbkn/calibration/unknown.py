"""Until a sensor has shown a position, its estimate is only a place to start from."""

import numpy as np
import xarray as xr

from pbkn.calibration.matching import MATRIX, ROW, optional


def known_only(estimates: xr.Dataset) -> xr.Dataset:
    """Without the estimate of a row whose variances are beyond `unknown_variance`.

    The reading that ends such a spell could not be predicted, so its prediction goes too.
    """
    if "unknown_variance" not in estimates.coords:
        return estimates
    variances = optional(estimates, "covariance", MATRIX).diagonal(0, -2, -1)
    is_unknown = (variances > estimates["unknown_variance"].values).any(axis=2)
    if not is_unknown.any():
        return estimates
    was_unknown = np.pad(is_unknown, [(0, 0), (1, 0)])[:, :-1]
    unpredicted = is_unknown | was_unknown
    hidden = {"estimate": is_unknown, "predicted_observation": unpredicted, "nis": unpredicted}
    shown = {name: xr.Variable(ROW, ~own) for name, own in hidden.items() if name in estimates}
    return estimates.assign({name: estimates[name].where(own) for name, own in shown.items()})
