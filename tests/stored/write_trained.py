"""Wrote format1/trained: filters that release 1 trained, hard data, and release 1's predictions.

It must run against commit 807852f, from a checkout of that commit:

    PYTHONPATH=. python <this checkout>/tests/stored/write_trained.py

It never replaces a file: those stand for users' files.
"""

import warnings
from pathlib import Path

import numpy as np
import torch
import xarray as xr

import pbkn
from tests.systems import ROBOT

FOLDER = Path(__file__).parent / "format1" / "trained"
SETTINGS = {"members": 3, "seed": 1, "level": 0.8}


def linear(states, channels):
    rng = np.random.default_rng(0)
    F = 0.97 * np.eye(states) + 0.1 * (np.eye(states, k=1) - np.eye(states, k=-1))
    return pbkn.StateSpace.linear(F, rng.normal(size=(channels, states)), Q=0.05, R=1.0)


MODELS = {
    "line": pbkn.models.constant_velocity(["x"], dt=0.5, Q=0.02, R=1.0),
    "fine": pbkn.models.constant_velocity(["x"], Q=0.02, R=1e-4),  # a range far above the noise
    "robot": ROBOT,  # inputs, angles and a nonlinear h
    "wide": linear(2, 9),  # R is diagonal, and the update works in the states' space
    "eight": linear(2, 8),  # the most channels with a full R
    "square": linear(9, 9),  # R is diagonal, but the update is the usual one
}
TUNED = {"method": "ekf_tuned"}
GAUSSIAN = {"guide": "gaussian"}
# By name, which starts with the model's: the arguments of `fit`, and the data's peculiarity.
CASES = {
    "line_white": ({}, None),
    "line_white_gaussian": (GAUSSIAN, None),
    "line_drifting": ({}, "drift"),
    "line_drifting_gaussian": (GAUSSIAN, "drift"),
    "line_unlabelled": ({}, "unlabelled"),
    "line_barely_white": ({}, None),
    "line_barely_drifting": ({}, "drift"),
    "line_tuned": (TUNED, "unlabelled"),
    "fine_tuned": (TUNED, None),
    "robot_white": ({}, None),
    "robot_tuned": (TUNED, None),
    "wide_white": ({}, None),
    "wide_tuned": (TUNED, None),
    "eight_tuned": (TUNED, None),
    "square_tuned": (TUNED, None),
}
# Values that training seldom reaches: next to the threshold of `is_telling`, and past both
# bounds on the share of the coast.
SET_BY_HAND = {
    "line_barely_white": {"level.usual_nis": 0.401, "fade": 0.3},
    "line_barely_drifting": {"level.usual_nis": 0.399, "fade": -0.1},
}


def arrays(ss, rng, tracks, steps, drift=False):
    """Noise that follows the context, from sensors that are biased and late."""
    m, n = len(ss.states), len(ss.observations)
    given = {"initial_state": rng.normal(size=(tracks, m))}
    if ss.inputs:
        given["controls"] = rng.uniform(0.2, 1.2, (tracks, steps, len(ss.inputs)))
    clean = pbkn.simulate(ss, trajectories=tracks, steps=steps, seed=rng.integers(99), **given)
    truth, deviation = clean.truth.values, np.sqrt(np.diag(ss.R))
    exact = ss.h(torch.tensor(truth)).numpy()
    context = rng.normal(size=(tracks, steps, 1))
    noise = rng.normal(size=(tracks, steps, n)) * np.exp(0.6 * context)
    if drift:
        noise = 0.3 * noise + 0.5 * rng.normal(size=noise.shape).cumsum(1)
    if not ss.angles:
        exact[:, 1:] -= 0.3 * np.diff(exact, axis=1)
    time = ss.dt * (1 + np.arange(steps)) + rng.uniform(0, 0.02 * ss.dt, (tracks, steps))
    given |= {"truth": truth.copy(), "context": context, "time": time}
    return given, exact, deviation * (noise + 0.3)


def training(ss, peculiarity):
    rng = np.random.default_rng(1)
    given, exact, noise = arrays(ss, rng, 40, 60, peculiarity == "drift")
    observed = exact + noise * np.where(rng.random(noise.shape) < 0.01, 5, 1)
    observed[:, 1:][rng.random(observed[:, 1:].shape) < 0.05] = np.nan
    observed[::3, 30:38] = given["initial_state"][::2] = given["context"][:, 7::9] = np.nan
    if peculiarity == "unlabelled":
        given["truth"][..., 1] = np.nan
    return pbkn.dataset(ss, observed=observed, **given)


def hard(ss):
    """A track each for outliers, for gaps and long steps, for levels, and for a stuck sensor.

    A model with angles also gets short tracks whose start is hard to find. The others get one
    whose noise is beyond the highest level.
    """
    steps = 30 if len(ss.states) > 3 else 110
    rng, lengths = np.random.default_rng(2), [steps] * 4 + ([2] * 12 if ss.angles else [steps])
    given, exact, noise = arrays(ss, rng, len(lengths), 110)
    deviation = np.sqrt(np.diag(ss.R))
    sizes = {8: 20, 45: 6, 52: -15, 60: 50, 70: -300}
    if not ss.angles:  # a nonlinear filter that is thrown so far amplifies its rounding errors
        sizes |= {80: 1e4, 90: 1e7, 100: 1e16}
        noise[4, 10:] *= 1e8
    for row, size in sizes.items():
        noise[0, row, 0] = size * deviation[0]
    noise[2, 35:60] *= 30
    noise[2, 60:85] *= 0.03
    observed = exact + noise
    observed[3, 20:90] = observed[3, 19]
    observed[1, :2] = observed[1, 20:23] = observed[1, 40:75] = observed[0, 30:34, -1] = np.nan
    given["time"][1, 12:] += 0.6 * ss.dt
    given["time"][1, 85:] += 25 * ss.dt
    given["time"][1, 95:] -= 0.9 * ss.dt
    given["context"][0, 15], given["context"][:, 5::11] = 40.0, np.nan
    given["initial_state"][1::2] = np.nan
    if ss.angles:
        observed[4:, 0] = rng.uniform([-15, -3, -3], [30, 3, 3], (12, 3))
        observed[4::3, 0, 1] = observed[4:, 1] = given["initial_state"][4:] = np.nan
    start, _ = given.pop("initial_state"), given.pop("truth")
    given["observed"] = observed
    uneven = {key: [v[i, :n] for i, n in enumerate(lengths)] for key, v in given.items()}
    return pbkn.dataset(ss, **uneven, initial_state=start)


def main():
    assert Path(pbkn.__file__).with_name("_saved").is_dir(), "this is not release 1"
    warnings.simplefilter("ignore", pbkn.PbknWarning)
    FOLDER.mkdir(exist_ok=True)
    for name, (settings, peculiarity) in CASES.items():
        model = name.split("_")[0]
        ss, data_path, path = MODELS[model], FOLDER / f"{model}.nc", FOLDER / f"{name}.safetensors"
        if not data_path.exists():
            hard(ss).to_netcdf(data_path)
        if not path.exists():
            steps = 40 if settings == TUNED else 150
            filt = pbkn.fit(ss, training(ss, peculiarity), steps=steps, progress=False, **settings)
            weights = filt._fitted.method.state_dict()
            for key, value in SET_BY_HAND.get(name, {}).items():
                weights[key].fill_(value)
            if settings != TUNED:
                assert weights["network.last.weight"].abs().max() > 0.1, "the network is idle"
                assert filt._fitted.method.level.is_telling == (peculiarity != "drift")
            filt.save(path)
        if not path.with_suffix(".npz").exists():
            data = xr.load_dataset(data_path)
            found = pbkn.load(path, ss).predict(data, backend="torch", **SETTINGS)
            np.savez_compressed(path.with_suffix(".npz"), **{k: v.values for k, v in found.items()})


if __name__ == "__main__":
    main()
