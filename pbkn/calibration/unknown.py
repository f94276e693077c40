"""Until a sensor has shown a position, its estimate is only a place to start from."""

import numpy as np
import xarray as xr

from pbkn.calibration.matching import MATRIX, ROW, optional


def known_only(estimates: xr.Dataset) -> xr.Dataset:
    """Without the estimate of a row whose variances are beyond `unknown_variance`.

    The reading that ends such a spell could not be foreseen, so its prediction goes too.
    """
    if "unknown_variance" not in estimates.coords:
        return estimates
    variances = optional(estimates, "covariance", MATRIX).diagonal(0, -2, -1)
    is_unknown = (variances > estimates["unknown_variance"].values).any(axis=2)
    if not is_unknown.any():
        return estimates
    was_unknown = np.pad(is_unknown, [(0, 0), (1, 0)])[:, :-1]
    hidden = {"estimate": is_unknown, "predicted_observation": is_unknown | was_unknown}
    hidden["nis"] = hidden["predicted_observation"]
    return estimates.assign(
        {
            k: estimates[k].where(xr.Variable(ROW, ~own))
            for k, own in hidden.items()
            if k in estimates
        }
    )
