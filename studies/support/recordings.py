"""Each real recording with its model. docs/reports/benchmark.md says where the tables come from."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
import xarray as xr
from torch import Tensor

import pbkn
from support.inertial import simulated_fixes

HUSKY = "ros1_husky_gps_imu_odom.bag"
HUSKY_WHEELS = "/husky_velocity_controller/odom"


class Recorded(NamedTuple):
    ss: pbkn.StateSpace
    data: xr.Dataset


def _starting_at(data: xr.Dataset, start: np.ndarray) -> xr.Dataset:
    return data.assign(initial_state=(("trajectory", "state"), start))


def nclt_gps(folder: Path) -> Recorded:
    ss = pbkn.models.constant_velocity(["x", "y"])
    return Recorded(ss, pbkn.read_table(folder / "nclt_gps.csv", ss))


def nclt_odometry(folder: Path) -> Recorded:
    """A model of the user's own, which takes the IMU's heading as it is."""

    def f(x: Tensor, u: Tensor, dt: Tensor) -> Tensor:
        left, right, heading = u.split(1, dim=-1)
        return x + dt * (left + right) / 2 * torch.cat([heading.cos(), heading.sin()], dim=-1)

    names = {"states": ["x", "y"], "observations": ["x", "y"]}
    ss = pbkn.StateSpace(f, lambda x: x, **names, inputs=["v_left", "v_right", "imu_heading"])
    return Recorded(ss, pbkn.read_table(folder / "nclt_gps.csv", ss))


def nclt_wheels(folder: Path) -> Recorded:
    """The built-in `odometry`. Its turn rate is the change in the IMU's heading."""
    table, ss = pd.read_csv(folder / "nclt_gps.csv"), pbkn.models.odometry(dt=1.0)
    change = table.groupby("track")[["u_imu_heading", "time"]].diff()
    turn = (change.u_imu_heading + np.pi) % (2 * np.pi) - np.pi
    table["u_speed"] = (table.u_v_left + table.u_v_right) / 2
    table["u_turn_rate"] = (turn / change.time).fillna(0)
    return Recorded(ss, pbkn.read_table(table.drop(columns="true_heading"), ss))


def broad(folder: Path) -> Recorded:
    ss = pbkn.models.attitude()
    return Recorded(ss, pbkn.read_table(folder / "broad_imu.csv", ss))


def room(folder: Path) -> Recorded:
    """BROAD's IMU, with fixes that are simulated from its optical truth."""
    ss = pbkn.models.inertial()
    return Recorded(ss, pbkn.read_table(simulated_fixes(folder), ss))


def mot17(folder: Path) -> Recorded:
    ss, context = pbkn.models.constant_velocity(["x", "y", "w", "h"]), ["det_score", "obs_h"]
    return Recorded(ss, pbkn.read_table(folder / "mot17_pedestrians.csv", ss, context=context))


def _range_to_anchor(x: Tensor, u: Tensor) -> Tensor:
    return (x[..., :2] - u[..., 2:]).norm(dim=-1, keepdim=True)


def labyrinth(folder: Path) -> Recorded:
    """One run. `labyrinth_stretch` cuts tracks from it."""

    def f(x: Tensor, u: Tensor, dt: Tensor) -> Tensor:
        left, right, heading = u[..., :1], u[..., 1:2], x[..., 2:]
        speed, turn = (left + right) / 2, (left - right) / 0.16
        return x + dt * torch.cat([speed * heading.cos(), speed * heading.sin(), turn], dim=-1)

    ss = pbkn.StateSpace(
        f,
        _range_to_anchor,
        states=["x", "y", "heading"],
        observations=["range"],
        inputs=["v_left", "v_right", "anchor_x", "anchor_y"],
        angles=["heading"],
        dt=0.128,
    )
    return Recorded(ss, pbkn.read_table(folder / "labyrinth_uwb.csv", ss))


def labyrinth_stretch(data: xr.Dataset, first: float, last: float) -> xr.Dataset:
    """A share of the run. It starts at the true place, facing its first 5 cm."""
    part = data.isel(step=slice(*(round(share * data.sizes["step"]) for share in (first, last))))
    path = part.truth.values[0, :, :2]
    east, north = path[np.argmax(np.linalg.norm(path - path[0], axis=1) > 0.05)] - path[0]
    start = np.array([[*path[0], np.arctan2(north, east)]])
    return _starting_at(part.isel(step=slice(1, None)), start)


def sideslip(folder: Path, learned: bool = False) -> Recorded:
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
    return Recorded(ss, pbkn.read_table(folder / "race_sideslip.csv", ss))


def rtk(folder: Path) -> Recorded:
    ss = pbkn.models.inertial(dt=0.025)
    table = pd.read_csv(folder / "rtk_drive.csv").filter(regex="^(?!var_|obs_v|true_v)")
    return Recorded(ss, pbkn.read_table(table, ss))


def rtk_rig(folder: Path) -> Recorded:
    kinds = pbkn.sensors
    car = {"imu": kinds.imu(), "gps": kinds.gps(velocity=True), "car": kinds.rolling()}
    ss, table = pbkn.rig("inertial", car, dt=0.025), pd.read_csv(folder / "rtk_drive.csv")
    table = table.rename(columns=lambda c: c.replace("obs_", "obs_gps_").replace("u_", "u_imu_"))
    return Recorded(ss, pbkn.read_table(table, ss))


def uwb(folder: Path) -> Recorded:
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
    return Recorded(ss, _starting_at(data, start.loc[data.trajectory.values].to_numpy(float)))


def urban(folder: Path) -> Recorded:
    ss, context = pbkn.models.constant_velocity(["x", "y"], dt=0.2), ["satellites", "pdop"]
    return Recorded(ss, pbkn.read_table(folder / "ppc_urban.csv", ss, context=context))


def mower(folder: Path) -> Recorded:
    """A unicycle from the true start. Each row has a range to one beacon."""

    def f(x: Tensor, u: Tensor, dt: Tensor) -> Tensor:
        speed, turn = u[..., :1], u[..., 1:2]
        heading = x[..., 2:] + dt * turn / 2
        return x + dt * torch.cat([speed * heading.cos(), speed * heading.sin(), turn], dim=-1)

    ss = pbkn.StateSpace(
        f,
        _range_to_anchor,
        states=["x", "y", "heading"],
        observations=["range"],
        inputs=["speed", "turn_rate", "anchor_x", "anchor_y"],
        angles=["heading"],
        dt=0.2,
    )
    data = pbkn.read_table(folder / "plaza_mower.csv", ss)
    return Recorded(ss, _starting_at(data.isel(step=slice(1, None)), data.truth.values[:, 0]))


def heaters(folder: Path) -> Recorded:
    """Each thermistor t lags its heater h. Only t1 is observed, and only t2 is labelled."""
    ambient = torch.tensor([26.6, 25.5], dtype=torch.float64)
    gains = torch.tensor([[0.49, 0.07], [0.11, 0.30]], dtype=torch.float64)

    def f(x: Tensor, u: Tensor, dt: Tensor) -> Tensor:
        hot, read = x.split(2, dim=-1)
        return x + dt * torch.cat([(ambient + u @ gains.T - hot) / 125, (hot - read) / 42], dim=-1)

    names = {"states": ["h1", "h2", "t1", "t2"], "observations": ["t1"]}
    ss = pbkn.StateSpace(f, lambda x: x[..., 2:3], **names, inputs=["heater1", "heater2"], dt=2.0)
    return Recorded(ss, pbkn.read_table(folder / "tclab_heat.csv", ss))


def husky(logs: Path) -> Recorded:
    kinds = pbkn.sensors
    own = {"gps": kinds.gps(source="/fix"), "wheels": kinds.wheels(source=HUSKY_WHEELS)}
    ss = pbkn.rig("planar", own | {"imu": kinds.imu(source="/imu/data")})
    return Recorded(ss, pbkn.read_table(logs / HUSKY, ss))
