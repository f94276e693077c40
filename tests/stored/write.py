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
from scipy.signal import lfilter

import pbkn
from pbkn.filters import METHODS
from pbkn.storage.container import FORMAT_VERSION
from tests.stored.systems import MODELS, results
from tests.systems import quick_fit, stirred, with_every_part

FOLDER = Path(__file__).parent / f"format{FORMAT_VERSION}"
SS = pbkn.models.pendulum(Q=1e-3, R=0.01)
# Each name starts with its model's. Whether it is fitted with truth, and how.
TRAINED = {
    "cart_dropout": (True, {"steps": 120, "folds": 3}),
    "cart_gaussian": (True, {"steps": 60, "folds": 2, "guide": "gaussian"}),
    "cart_tuned": (True, {"steps": 100, "method": "ekf_tuned"}),
    "cart_without_truth": (False, {"steps": 40, "folds": 2, "accuracy": {"near": 2.0}}),
    "drone_dropout": (True, {"steps": 30, "folds": 2}),
}


def logs():
    """Long enough for the noise level to settle, with a gap, an outlier and both starts."""
    clean = pbkn.simulate(SS, trajectories=6, steps=50)
    observed, start = clean.observed.values.copy(), clean.initial_state.values.copy()
    observed[:, 10:14] = observed[:, 20, 0] = start[::2] = np.nan
    observed[0, 40] += 2
    rng = np.random.default_rng(0)
    arrays = {
        "observed": observed,
        "truth": clean.truth.values,
        "context": rng.normal(size=(6, 50, 1)),
    }
    return pbkn.dataset(SS, **arrays, initial_state=start)


def rough_logs(model, trajectories, seed):
    """With work for every part: a late, drifting sensor whose noise the context tells."""
    ss, rng, shape = MODELS[model], np.random.default_rng(seed), (trajectories, 70)
    controls = rng.normal(0, 0.3, (*shape, len(ss.inputs)))
    force = lfilter([0.1], [1, -0.9], rng.normal(size=controls.shape), axis=1)
    clean = pbkn.simulate(
        ss, trajectories=trajectories, steps=70, controls=controls + force, seed=seed
    )
    observed, truth, start = (clean[name].values for name in ("observed", "truth", "initial_state"))
    context = rng.uniform(-1, 1, (*shape, 1))
    if model == "cart":
        observed += lfilter([0.4], [1, -0.95], rng.normal(size=observed.shape), axis=1)
        observed += np.exp(1.5 * context) * rng.normal(size=observed.shape) - 0.6 * truth[..., 1:]
    observed[:, 20:28] = observed[:, 33, -1] = context[:, 9] = start[::2] = np.nan
    arrays = {"observed": observed, "truth": truth, "controls": controls, "context": context}
    return pbkn.dataset(ss, **arrays, initial_state=start)


def hard_logs(model):
    """And with what training never showed: outliers, a jump, louder noise and a long step."""
    data = rough_logs(model, 2, seed=1)
    last, size = data.observed.values[..., -1], np.sqrt(MODELS[model].R[-1, -1])
    last[0, [15, 40]] += [8 * size, 1e3 * size]
    last[0, 55:] += 300 * size
    last[1, 45:] += np.random.default_rng(2).normal(0, 10 * size, 25)
    last[1, 12:16] = last[1, 11]
    data["time"][:, 37:] += 4.3 * MODELS[model].dt
    return data.drop_vars("truth")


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
    """Parts that training left out are put to use too, so that a change to any of them shows."""
    for name, (has_truth, settings) in TRAINED.items():
        model, path = name.split("_")[0], FOLDER / "trained" / f"{name}.safetensors"
        if not (file := path.with_name(f"{model}.nc")).exists():
            hard_logs(model).to_netcdf(file)
        if path.exists():
            continue
        data = rough_logs(model, 24, seed=0)
        filt = quick_fit(MODELS[model], data if has_truth else data.drop_vars("truth"), **settings)
        filt = stirred(with_every_part(filt))
        filt.save(path)
        with warnings.catch_warnings(category=pbkn.PbknWarning, action="ignore"):
            found = results(filt, xr.load_dataset(file), "torch")
        arrays = {f"{how}.{k}": v.values for how, each in found.items() for k, v in each.items()}
        np.savez_compressed(path.with_suffix(".npz"), **arrays)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--replace", action="store_true", help="also the files that exist")
    if parser.parse_args().replace and FOLDER.exists():
        shutil.rmtree(FOLDER)
    (FOLDER / "trained").mkdir(parents=True, exist_ok=True)
    write_small()
    write_trained()


if __name__ == "__main__":
    main()
