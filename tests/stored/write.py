"""Stores filters of the current format, with what they give.

    python -m tests.stored.write              those that have no file yet
    python -m tests.stored.write --replace    all of them, while the format is not yet released

A released format's files stand for users' files, and must never be replaced.
"""

import argparse
import shutil
import warnings
from pathlib import Path

import numpy as np
import xarray as xr

import pbkn
from pbkn import sensors
from pbkn.filters import METHODS
from pbkn.storage.container import FORMAT_VERSION
from tests.stored.systems import MODELS, results
from tests.systems import quick_fit, stirred, with_every_part

FOLDER = Path(__file__).parent / f"format{FORMAT_VERSION}"
SS = pbkn.models.pendulum(Q=1e-3, R=0.01)


def logs():
    """Long enough for the noise level to settle, with a gap, an outlier and both starts."""
    clean = pbkn.simulate(SS, trajectories=6, steps=50)
    observed, start = clean.observed.values.copy(), clean.initial_state.values.copy()
    observed[:, 10:14] = observed[:, 20, 0] = start[::2] = np.nan
    observed[0, 40] += 2
    context = np.random.default_rng(0).normal(size=(6, 50, 1))
    arrays = {"observed": observed, "truth": clean.truth.values, "context": context}
    return pbkn.dataset(SS, **arrays, initial_state=start)


def cart():
    """A user's own model with parameters, and reported variances."""
    ss, rng = MODELS["cart"], np.random.default_rng(0)
    data = pbkn.simulate(ss, trajectories=24, steps=24, controls=rng.normal(0, 0.3, (24, 24, 1)))
    data["observed"][:, 8:12] = data["observed"][:, 15, 0] = np.nan
    variance = data.observed.dims, np.exp(rng.normal(size=data.observed.shape))
    return ss, data.assign(variance=variance), {"folds": 2, "guide": "gaussian"}


def rig(motion):
    """A straight drive without truth, with a fix on every third row."""
    imu = {"imu": sensors.imu()} if motion == "inertial" else {"wheels": sensors.wheels()}
    ss = pbkn.rig(motion, {"gps": sensors.gps(source="/fix"), **imu, "car": sensors.rolling()})
    rng, channels = np.random.default_rng(0), 3
    observed = rng.normal(0, 0.1, (2, 24, channels))
    observed[..., 0] += ss.dt * np.arange(24)
    observed[..., 2] += motion == "planar"
    observed[:, np.arange(24) % 3 > 0, : channels - (motion == "planar")] = np.nan
    controls = (
        {"controls": rng.normal([0, 0, 9.81, 0, 0, 0], 0.01, (2, 24, 6))} if ss.inputs else {}
    )
    settings = {"method": "ekf_tuned"} if ss.inputs else {"folds": 1}
    return ss, pbkn.dataset(ss, observed=observed, **controls), settings


def implicit():
    """With a gap, an outlier and a sensor that jumps."""
    data = pbkn.simulate(MODELS["implicit"], trajectories=12, steps=24)
    data["observed"][:, 8:12] = np.nan
    data["observed"][0, 14, 0] += 30
    data["observed"][1, 16:, 1] += 15
    return MODELS["implicit"], data, {"folds": 2}


CASES = {
    "cart": cart,
    "implicit": implicit,
    "planar": lambda: rig("planar"),
    "inertial": lambda: rig("inertial"),
}


def write_small():
    """One of each method."""
    if not (FOLDER / "data.nc").exists():
        logs().isel(trajectory=[0, 1]).to_netcdf(FOLDER / "data.nc")
    for name in METHODS:
        if not (path := FOLDER / f"{name}.safetensors").exists():
            filt = stirred(quick_fit(SS, logs(), 25, method=name))
            filt = filt.calibrate(logs()) if name == "bkn" else filt
            filt.save(path)
            found = filt.predict(xr.load_dataset(FOLDER / "data.nc"), level=0.8, backend="torch")
            np.savez_compressed(path.with_suffix(".npz"), **{k: v.values for k, v in found.items()})


def write_trained():
    """The results come from the method's own code in torch, and not from the file."""
    for name, case in CASES.items():
        if (path := FOLDER / "trained" / f"{name}.safetensors").exists():
            continue
        ss, data, settings = case()
        filt = quick_fit(ss, data, 5, **settings)
        filt = stirred(with_every_part(filt) if name in MODELS else filt)
        filt.save(path)
        data = data.isel(trajectory=[0, 1]).drop_vars("truth", errors="ignore")
        data.to_netcdf(path.with_suffix(".nc"))
        found = results(filt, data, "torch")
        arrays = {f"{how}.{k}": v.values for how, each in found.items() for k, v in each.items()}
        np.savez_compressed(path.with_suffix(".npz"), **arrays, printed=str(filt))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--replace", action="store_true", help="also the files that exist")
    if parser.parse_args().replace and FOLDER.exists():
        shutil.rmtree(FOLDER)
    (FOLDER / "trained").mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore", pbkn.PbknWarning)
    write_small()
    write_trained()


if __name__ == "__main__":
    main()
