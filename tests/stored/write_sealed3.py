"""Wrote format3/sealed: filters that release 3 saved as weights, and some of built-in models.

It must run against commit 76aedb5, from a checkout of that commit with this tests/stored in it:

    python -m tests.stored.write_sealed3

It never replaces a file: those stand for users' files.
"""

import warnings
from pathlib import Path

import numpy as np

import pbkn
from tests.stored.systems import UNCOMPILED
from tests.systems import quick_fit, stirred, with_every_part

FOLDER = Path(__file__).parent / "format3" / "sealed"
SETTINGS = {"members": 3, "seed": 1, "level": 0.8}
PUBLISHED = ("kalmannet1", "kalmannet2", "split_kalmannet", "rkn", "recursive_kalmannet")
BUILT_IN = {
    "odometry": pbkn.models.odometry,
    "attitude": pbkn.models.attitude,
    "wide": lambda: pbkn.StateSpace.linear(0.9 * np.eye(34) + 0.002, np.eye(2, 34), Q=0.1, R=1.0),
}
# By model and name, the arguments of `fit`.
CASES = {
    "planar.bkn": {"folds": 1},
    "inertial.ekf_tuned": {"method": "ekf_tuned"},
    "cart.bkn": {"folds": 2, "guide": "gaussian"},
    "cart.ekf_tuned": {"method": "ekf_tuned"},
    "cart.ekf": {"method": "ekf"},
    **{f"implicit.{name}": {"method": name} for name in PUBLISHED},
    "odometry.bkn_published": {"method": "bkn_published", "recenter": False},
    "odometry.bkn": {"folds": 1},
    "attitude.ekf_tuned": {"method": "ekf_tuned"},
    "wide.ekf_tuned": {"method": "ekf_tuned"},
}


def logs(ss):
    """With a gap, a long step, an outlier, a sensor that jumps, and both kinds of start."""
    rng, shape = np.random.default_rng(0), (4, 16)
    controls = rng.normal(0, 0.2, (*shape, len(ss.inputs)))
    controls += [9.81 * name.endswith("az") + (name == "speed") for name in ss.inputs]
    start = [(name == "qw") + (name == "speed") - 10.0 * ("log_size" in name) for name in ss.states]
    given = {"controls": controls} if ss.inputs else {}
    R = [1e-12 if name[-2:-1] == "m" else 1e-3 for name in ss.observations]
    size = {"trajectories": shape[0], "steps": shape[1]}
    data = pbkn.simulate(ss, **size, **given, Q=1e-5, R=R, initial_state=start)
    data["observed"][:, 5:8] = data["initial_state"][::2] = np.nan
    data["observed"][0, 9, 0] += 3
    data["observed"][1, 11:, 0] += 2
    data["time"][1, 3:] += 2 * ss.dt
    return data


def main():
    assert pbkn.__version__ == "0.3.0", "this is not release 3"
    warnings.simplefilter("ignore", pbkn.PbknWarning)
    FOLDER.mkdir(exist_ok=True)
    for name, settings in CASES.items():
        if (path := FOLDER / f"{name}.safetensors").exists():
            continue
        ss = (UNCOMPILED | BUILT_IN)[model := name.partition(".")[0]]()
        stirred(with_every_part(quick_fit(ss, data := logs(ss), 0, **settings))).save(path)
        data = data.isel(trajectory=[0, 1])
        data.to_netcdf(FOLDER / f"{model}.nc")
        filt = pbkn.load(path, ss)
        found = {"predict": filt.predict(data, **SETTINGS)}
        found["forecast"] = filt.forecast(data, ahead=2, **SETTINGS)
        if "predicted_observation" in found["predict"]:
            found["smooth"] = filt.smooth(data, **SETTINGS)
        found["sample"] = filt.sample(data, draws=2)[["member_estimate"]]
        arrays = {f"{how}.{k}": v.values for how, each in found.items() for k, v in each.items()}
        np.savez_compressed(path.with_suffix(".npz"), **arrays, printed=str(filt))
        print(
            name,
            "step" in filt._saved.description,
            float(found["predict"].estimate.isnull().mean()),
            flush=True,
        )


if __name__ == "__main__":
    main()
