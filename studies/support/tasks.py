"""The tasks on real recordings. docs/reports/recordings.md says where the tables come from."""

import time
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
import xarray as xr
from torch import Tensor

import pbkn
from support.inertial import simulated_fixes
from support.measures import scores
from support.runner import Job, Result, Settings

NCLT_TEST = ["2012-11-16", "2013-02-23"]
BROAD_TEST = ["t03", "t07", "t11", "t16", "t25", "t29", "t35"]
HORIZONS = (1, 10, 30)
ONE_SEED = ("ekf_tuned", "bkn_published")
MOT17_TEST = ["MOT17-05", "MOT17-11"]
UWB_TEST = ["los2", "los4", "nlos2", "nlos4"]


class Task(NamedTuple):
    ss: pbkn.StateSpace
    train: xr.Dataset
    test: xr.Dataset


def nclt_gps(folder: Path) -> Task:
    ss = pbkn.models.constant_velocity(["x", "y"])
    return Task(ss, *pbkn.split(pbkn.read_table(folder / "nclt_gps.csv", ss), test=NCLT_TEST))


def nclt_odometry(folder: Path) -> Task:
    def f(x: Tensor, u: Tensor, dt: Tensor) -> Tensor:
        left, right, heading = u.split(1, dim=-1)
        return x + dt * (left + right) / 2 * torch.cat([heading.cos(), heading.sin()], dim=-1)

    names = {"states": ["x", "y"], "observations": ["x", "y"]}
    ss = pbkn.StateSpace(f, lambda x: x, **names, inputs=["v_left", "v_right", "imu_heading"])
    return Task(ss, *pbkn.split(pbkn.read_table(folder / "nclt_gps.csv", ss), test=NCLT_TEST))


def nclt_wheels(folder: Path) -> Task:
    """The built-in `odometry`. Its turn rate is the change in the IMU's heading."""
    table, ss = pd.read_csv(folder / "nclt_gps.csv"), pbkn.models.odometry(dt=1.0)
    change = table.groupby("track")[["u_imu_heading", "time"]].diff()
    turn = (change.u_imu_heading + np.pi) % (2 * np.pi) - np.pi
    table["u_speed"] = (table.u_v_left + table.u_v_right) / 2
    table["u_turn_rate"] = (turn / change.time).fillna(0)
    data = pbkn.read_table(table.drop(columns="true_heading"), ss)
    return Task(ss, *pbkn.split(data, test=NCLT_TEST))


def nclt_constant_turn(folder: Path) -> Task:
    table, ss = pd.read_csv(folder / "nclt_gps.csv"), pbkn.models.constant_turn()
    return Task(
        ss, *pbkn.split(pbkn.read_table(table.drop(columns="true_heading"), ss), test=NCLT_TEST)
    )


def broad(folder: Path) -> Task:
    ss = pbkn.models.attitude()
    return Task(ss, *pbkn.split(pbkn.read_table(folder / "broad_imu.csv", ss), test=BROAD_TEST))


def mot17(folder: Path) -> Task:
    ss = pbkn.models.constant_velocity(["x", "y", "w", "h"])
    data = pbkn.read_table(folder / "mot17_pedestrians.csv", ss, context=["det_score", "obs_h"])
    return Task(ss, *pbkn.split(data, test=MOT17_TEST))


def stretch(data: xr.Dataset, first: float, last: float) -> xr.Dataset:
    """A share of the Labyrinth run. It starts at the true place, facing its first 5 cm."""
    part = data.isel(step=slice(*(round(share * data.sizes["step"]) for share in (first, last))))
    path = part.truth.values[0, :, :2]
    east, north = path[np.argmax(np.linalg.norm(path - path[0], axis=1) > 0.05)] - path[0]
    start = [[*path[0], np.arctan2(north, east)]]
    return part.isel(step=slice(1, None)).assign(initial_state=(("trajectory", "state"), start))


def labyrinth(folder: Path) -> Task:
    def f(x: Tensor, u: Tensor, dt: Tensor) -> Tensor:
        left, right, heading = u[..., :1], u[..., 1:2], x[..., 2:]
        speed, turn = (left + right) / 2, (left - right) / 0.16
        return x + dt * torch.cat([speed * heading.cos(), speed * heading.sin(), turn], dim=-1)

    def h(x: Tensor, u: Tensor) -> Tensor:
        return (x[..., :2] - u[..., 2:]).norm(dim=-1, keepdim=True)

    ss = pbkn.StateSpace(
        f,
        h,
        states=["x", "y", "heading"],
        observations=["range"],
        inputs=["v_left", "v_right", "anchor_x", "anchor_y"],
        angles=["heading"],
        dt=0.128,
    )
    data = pbkn.read_table(folder / "labyrinth_uwb.csv", ss)
    return Task(ss, stretch(data, 0, 0.7), stretch(data, 0.7, 1))


def sideslip(folder: Path, learned: bool = False) -> Task:
    """The single-track model, with the cornering stiffnesses of the data's source."""
    stiffnesses = {"front": 7e4, "rear": 1.2e5}

    def forces(x: Tensor, u: Tensor, front: Tensor, rear: Tensor) -> tuple[Tensor, Tensor]:
        (beta, rate), (steering, speed) = x.split(1, dim=-1), u.split(1, dim=-1)
        return front * (steering - beta - 1.33 * rate / speed), rear * (1.07 * rate / speed - beta)

    def f(x: Tensor, u: Tensor, dt: Tensor, front=7e4, rear=1.2e5) -> Tensor:
        A, B = forces(x, u, front, rear)
        rates = [(A + B) / (982 * u[..., 1:]) - x[..., 1:], (1.33 * A - 1.07 * B) / 1605]
        return x + dt * torch.cat(rates, dim=-1)

    def h(x: Tensor, u: Tensor, front=7e4, rear=1.2e5) -> Tensor:
        return torch.cat([x[..., 1:], sum(forces(x, u, front, rear)) / 982], dim=-1)

    ss = pbkn.StateSpace(
        f,
        h,
        states=["beta", "yaw_rate"],
        observations=["yaw_rate", "ay"],
        inputs=["delta", "vx"],
        dt=0.04,
        parameters=stiffnesses if learned else None,
    )
    data = pbkn.read_table(folder / "race_sideslip.csv", ss)
    return Task(ss, *pbkn.split(data, test=["lap4", "lap5"]))


def sideslip_parameters(folder: Path) -> Task:
    return sideslip(folder, learned=True)


def rtk(folder: Path) -> Task:
    ss = pbkn.models.inertial(dt=0.025)
    table = pd.read_csv(folder / "rtk_drive.csv").filter(regex="^(?!var_|obs_v|true_v)")
    return Task(ss, *pbkn.split(pbkn.read_table(table, ss), test=["drive_test"]))


def rtk_rig(folder: Path) -> Task:
    kinds = pbkn.sensors
    car = {"imu": kinds.imu(), "gps": kinds.gps(velocity=True), "car": kinds.rolling()}
    ss, table = pbkn.rig("inertial", car, dt=0.025), pd.read_csv(folder / "rtk_drive.csv")
    table = table.rename(columns=lambda c: c.replace("obs_", "obs_gps_").replace("u_", "u_imu_"))
    return Task(ss, *pbkn.split(pbkn.read_table(table, ss), test=["drive_test"]))


def uwb(folder: Path) -> Task:
    """The tag is 1 m above the ground, and each row has a range to one anchor."""

    def f(x: Tensor, dt: Tensor) -> Tensor:
        return torch.cat([x[..., :2] + dt * x[..., 2:], x[..., 2:]], dim=-1)

    def h(x: Tensor, u: Tensor) -> Tensor:
        return torch.cat([x[..., :2] - u[..., :2], 1 - u[..., 2:]], -1).norm(dim=-1, keepdim=True)

    anchor = [f"anchor_{axis}" for axis in "xyz"]
    names = {"states": ["x", "y", "vx", "vy"], "observations": ["range"], "inputs": anchor}
    ss = pbkn.StateSpace(f, h, **names, dt=0.025)
    table = pd.read_csv(folder / "hanyang_uwb.csv").drop(columns="true_z")
    table = table.rename(columns={name: f"u_{name}" for name in anchor})
    start = table.groupby("track", sort=False)[["true_x", "true_y"]].first().assign(vx=0, vy=0)
    table.loc[table.label_scored == 0, ["true_x", "true_y"]] = np.nan
    data = pbkn.read_table(table, ss, context=["rssi", "rssi_first_path"])
    start = start.loc[data.trajectory.values].to_numpy(float)
    data = data.assign(initial_state=(("trajectory", "state"), start))
    return Task(ss, *pbkn.split(data, test=UWB_TEST))


def inertial(folder: Path) -> Task:
    ss = pbkn.models.inertial()
    return Task(ss, *pbkn.split(pbkn.read_table(simulated_fixes(folder), ss), test=BROAD_TEST))


# Every method runs on the first, `bkn` and `ekf_tuned` on the second; studies/imu.py has the third.
COMMON = ("nclt_gps", "nclt_odometry", "mot17", "labyrinth", "sideslip")
VARIED = ("sideslip_parameters", "nclt_wheels", "nclt_constant_turn", "uwb", "rtk")
TASKS: dict[str, Callable[[Path], Task]] = {
    name: globals()[name] for name in (*COMMON, *VARIED, "broad", "inertial", "rtk_rig")
}


DAYS = [[day] for day in ("2012-11-04", "2012-11-16", "2013-01-10", "2013-02-23", "2013-04-05")]
LAPS = [["lap4", "lap5"], ["lap0", "lap1"], ["lap2", "lap3"]]
# The recordings that are left out together, in turn.
TURNS = {
    "nclt_gps": DAYS,
    "nclt_wheels": DAYS,
    "mot17": [MOT17_TEST, ["MOT17-02", "MOT17-09", "MOT17-13"], ["MOT17-04", "MOT17-10"]],
    "sideslip": LAPS,
    "uwb": [UWB_TEST, ["los1", "los3", "nlos1", "nlos3"]],
    "rtk": [["drive_test"], ["drive_train"]],
}

LITTLE = {"nclt_gps": 600, "nclt_wheels": 600, "sideslip": 750}  # rows of each short recording


def load(name: str, how: Settings, turn: int | None = None) -> Task:
    """With the usual split, or with the recordings of one of the `TURNS` left out."""
    assert how.recordings is not None
    ss, train, test = TASKS[name](how.recordings)
    if turn is not None:
        whole = xr.concat([train, test], "trajectory", data_vars="minimal", join="outer")
        train, test = pbkn.split(whole, test=TURNS[name][turn])
    if how.quick:
        train, test = (part.isel(trajectory=slice(9), step=slice(40)) for part in (train, test))
    return Task(ss, train, test)


def fitted(
    name: str, variant: str, seed: int, how: Settings, turn: int | None = None
) -> tuple[pbkn.Filter, Task]:
    """Several studies use one fit, so it is kept in studies/filters."""
    if turn == 0 and TURNS[name] is not DAYS:  # that turn is the usual split
        turn = None
    own = f"{name}-{variant}-{seed}" + ("" if turn is None else f"-{turn}")
    task, path = load(name, how, turn), how.root / "studies" / "filters" / own
    if how.fresh or not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        began = time.process_time()
        how.fit(task.ss, task.train, variant, seed).save(path)
        path.with_suffix(".seconds").write_text(str(time.process_time() - began))
    return pbkn.load(path, task.ss), task


def fit_seconds(name: str, how: Settings) -> float:
    return float((how.root / "studies" / "filters" / f"{name}-bkn-0.seconds").read_text())


def run(name: str, variant: str, seed: int, how: Settings) -> Result:
    filt, (_, _, test) = fitted(name, variant, seed, how)
    found = filt.predict(test)
    seen = test.assign(truth=test.truth.where(test.observed.notnull().any("observation")))
    result: Result = scores(found, test) | {"rmse_observed": scores(found, seen)["rmse"]}
    if variant in ("bkn", "ekf_tuned"):
        result["smooth"] = scores(filt.smooth(test), test)
        result |= {f"ahead {k}": scores(filt.forecast(test, ahead=k), test) for k in HORIZONS}
        result["history"] = filt.history.attrs
    return result


def left_out(name: str, variant: str, turn: int, how: Settings) -> Result:
    """The scores of each recording that this turn leaves out, and inside the gaps of all."""
    filt, (_, _, test) = fitted(name, variant, 0, how, turn)
    found, smoothed, result = filt.predict(test), filt.smooth(test), Result()
    for recording in TURNS[name][turn]:
        own = test.assign(truth=test.truth.where(test.group == recording))
        result[recording] = scores(found, own) | {"labels": int(own.truth.count())}
    in_gaps = test.truth.where(test.observed.isnull().all("observation"))
    if labels := int(in_gaps.count()):
        errors = {"predict": found, "smooth": smoothed}
        result["gaps"] = {k: float(((v.estimate - in_gaps) ** 2).mean()) for k, v in errors.items()}
        result["gaps"]["labels"] = labels
    return result


def from_little(name: str, how: Settings) -> Result:
    """Both filters, fitted on the start of the first two training recordings."""
    ss, train, test = load(name, how)
    little = train.isel(trajectory=slice(2), step=slice(LITTLE[name]))
    filters = {variant: how.fit(ss, little, variant, 0) for variant in ("bkn", "ekf_tuned")}
    return {variant: scores(filt.predict(test), test) for variant, filt in filters.items()}


def jobs(variants: Sequence[str], how: Settings) -> dict[str, Job]:
    """None without the recordings' folder."""
    names = ["nclt_gps"] if how.quick else [*COMMON, *VARIED]
    in_turn: dict[str, Job] = {
        f"{name} in turn/{variant}/{turn}": partial(left_out, name, variant, turn, how)
        for name in (TURNS if how.recordings and not how.quick else ())
        for variant in ("bkn", "ekf_tuned")
        for turn in range(len(TURNS[name]))
    }
    in_turn |= {
        f"{name} from little": partial(from_little, name, how) for name in LITTLE if in_turn
    }
    return {
        f"{name}/{variant}/{seed}": partial(run, name, variant, seed, how)
        for variant in variants
        for name in (names if how.recordings else [])
        if name in COMMON or variant in ("bkn", "ekf_tuned")
        for seed in ([0] if variant in ONE_SEED else how.seeds)
    } | in_turn
