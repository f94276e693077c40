"""Stores a small filter of each method that the current format has no file of yet.

Run it as `python -m tests.stored.write`. It never replaces a file: those stand for users' files.
"""

from pathlib import Path

import numpy as np
import xarray as xr

import pbkn
from pbkn.filters import METHODS
from pbkn.storage.container import FORMAT_VERSION
from tests.systems import quick_fit, stirred

FOLDER = Path(__file__).parent / f"format{FORMAT_VERSION}"
SS = pbkn.models.pendulum(Q=1e-3, R=0.01)


def logs(drift):
    """Long enough for the noise level to settle, with a gap, an outlier and both starts."""
    clean = pbkn.simulate(SS, trajectories=6, steps=50)
    observed, start = clean.observed.values.copy(), clean.initial_state.values.copy()
    observed[:, 10:14] = observed[:, 20, 0] = start[::2] = np.nan
    observed[0, 40] += 2
    rng = np.random.default_rng(0)
    truth = clean.truth.values + drift * rng.normal(size=(6, 1, 2))
    arrays = {"observed": observed, "truth": truth, "context": rng.normal(size=(6, 50, 1))}
    return pbkn.dataset(SS, **arrays, initial_state=start)


def main():
    FOLDER.mkdir(exist_ok=True)
    if not (FOLDER / "data.nc").exists():
        logs(0).isel(trajectory=[0, 1]).to_netcdf(FOLDER / "data.nc")
    cases = {name: ({"method": name}, 0) for name in METHODS}
    cases |= {"bkn_gaussian": ({"guide": "gaussian"}, 0), "bkn_drifting": ({}, 1)}
    for name, (settings, drift) in cases.items():
        if not (path := FOLDER / f"{name}.safetensors").exists():
            filt = stirred(quick_fit(SS, logs(drift), 25, **settings))
            filt = filt.calibrate(logs(drift)) if name == "bkn" else filt
            filt.save(path)
            found = filt.predict(xr.load_dataset(FOLDER / "data.nc"), level=0.8, backend="torch")
            np.savez_compressed(path.with_suffix(".npz"), **{k: v.values for k, v in found.items()})


if __name__ == "__main__":
    main()
