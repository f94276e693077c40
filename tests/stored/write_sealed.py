"""Wrote format2/sealed: release 2's built-in models, and its `bkn` with each part by itself.

It must run against commit 8a684a0, from a checkout of that commit:

    PYTHONPATH=. python <this checkout>/tests/stored/write_sealed.py

It never replaces a file: those stand for users' files.
"""

import warnings
from pathlib import Path

import numpy as np
import torch
import xarray as xr

import pbkn
from tests.stored.systems import results
from tests.systems import PARTS, quick_fit, stirred, with_parts

FOLDER = Path(__file__).parent / "format2" / "sealed"
ROWS = 24
TUNED, EKF = {"method": "ekf_tuned"}, {"method": "ekf"}
# By name: the built-in model, its arguments, and those of `fit`.
CASES = {
    "attitude": ("attitude", {}, {}),
    "attitude_tilt": ("attitude", {"magnetometer": False}, TUNED),
    "inertial": ("inertial", {}, {}),
    "odometry": ("odometry", {}, {}),
    "odometry_without_truth": ("odometry", {}, {"accuracy": {"x": 1.0, "y": 1.0}}),
    "constant_turn": ("constant_turn", {}, TUNED),
    "constant_acceleration": ("constant_acceleration", {"axes": ["a"], "angles": ["a"]}, EKF),
    "canonical": ("canonical", {}, EKF),
    "pendulum": ("pendulum", {}, TUNED),
    "lorenz": ("lorenz", {}, EKF),
    "constant_velocity": ("constant_velocity", {"axes": ["x"], "bounds": {"vx": (-3, None)}}, {}),
}


def logs(ss, trajectories, seed):
    """With a gap, a lone channel, an outlier, a long step and both kinds of start."""
    rng, shape = np.random.default_rng(seed), (trajectories, ROWS)
    controls = rng.normal(0.3, 0.3, (*shape, len(ss.inputs)))
    controls[:, :12, -3:] *= 0.01  # so that a gyroscope comes to rest
    start = rng.normal(0, 0.1, (trajectories, len(ss.states)))
    if ss.rotations:
        start[:, ss.states.index("qw")] = 1.0
        start[:, ss.states.index("recent_rate")] = 0.03
    if "az" in ss.inputs:
        controls[..., 2] += 9.81
    given = {"controls": controls} if ss.inputs else {}
    start = ss._space.normalised(torch.tensor(start)).numpy()
    clean = pbkn.simulate(
        ss, trajectories=trajectories, steps=ROWS, initial_state=start, seed=seed, **given
    )
    observed, truth = clean.observed.values.copy(), clean.truth.values.copy()
    observed[:, 8:14] = observed[:, 16, -1] = start[::2] = np.nan
    observed[0, 19, 0] += 3.0
    truth[..., [name in ss._optional_start for name in ss.states]] = np.nan
    time = ss.dt * (1.0 + np.arange(ROWS) + 2.3 * (np.arange(ROWS) > 20))
    arrays = {"observed": observed, "truth": truth, "time": np.tile(time, (trajectories, 1))}
    return pbkn.dataset(ss, **arrays, initial_state=start, **given)


def store(name, filt, data):
    filt.save(FOLDER / f"{name}.safetensors")
    found = results(pbkn.load(FOLDER / f"{name}.safetensors"), data, "torch")
    arrays = {f"{how}.{k}": v.values for how, each in found.items() for k, v in each.items()}
    printed = "" if filt.ss.rotations else str(filt)  # release 2 cannot print every part there
    np.savez_compressed(FOLDER / f"{name}.npz", **arrays, printed=printed)


def main():
    assert pbkn.__version__ == "0.2.0" and not Path(pbkn.__file__).with_name("compiler").exists()
    warnings.simplefilter("ignore", pbkn.PbknWarning)
    for name, (model, arguments, settings) in CASES.items():
        if (path := FOLDER / f"{name}.nc").exists():
            continue
        ss = getattr(pbkn.models, model)(**arguments, Q=1e-5, R=0.01)
        data = logs(ss, 60 if name == "constant_velocity" else 6, seed=0)
        data = data.drop_vars("truth") if "accuracy" in settings else data
        filt = stirred(quick_fit(ss, data, 4, folds=1, **settings))
        logs(ss, 2, seed=1).drop_vars("truth").to_netcdf(path)
        if filt.method == "bkn":
            filt = with_parts(filt, (*PARTS, "tails"))
        store(name, filt, xr.load_dataset(path))
        for part in (*PARTS, "tails") if name == "constant_velocity" else ():
            store(f"{name}.{part}", with_parts(filt, [part]), xr.load_dataset(path))


if __name__ == "__main__":
    main()
