"""Rigs on a car and on a drone: docs/reports/rigs.md."""

import time

import numpy as np
import pandas as pd
import xarray as xr
from scipy.spatial.transform import Rotation
from support import pages, recordings, runner
from support.measures import medians
from support.pages import number
from support.runner import Result, Settings

import pbkn
from pbkn import sensors

FLIGHT = "px4_real_flight_gps_imu.ulg"


def _fitted(ss: pbkn.StateSpace, data: xr.Dataset, method: str, seed: int, how: Settings):
    """The filter, and what every table says of it."""
    began = time.process_time()
    filt = how.fit(ss, data, method, seed)
    lines = " ".join(str(filt).split()).split(" mounting ")[1:]
    mountings = [line[: line.find(")") + 1] for line in lines if line.startswith("imu: roll")]
    return filt, {"fit": time.process_time() - began, "mounting": "".join(mountings)}


def drive_data(name: str, how: Settings) -> tuple[pbkn.StateSpace, dict[str, xr.Dataset]]:
    """The training drive and the test drive, each with the flag `outage`."""
    ss, table = recordings.rtk_rig(how.recordings).ss, pd.read_csv(how.recordings / "rtk_drive.csv")
    table = table.rename(columns=lambda c: c.replace("obs_", "obs_gps_").replace("u_", "u_imu_"))
    if name == "permuted":
        for kind in ("u_imu_a", "u_imu_g"):
            table[[kind + axis for axis in "xyz"]] = table[[kind + axis for axis in "zxy"]].values
    parts = {}
    for key, part in table.groupby("sequence"):
        part = part[: how.size(len(part), 200)]
        outage = ("trajectory", "step"), [part.label_outage == 1]
        parts[key] = pbkn.read_table(part, ss).assign(outage=outage)
    return ss, parts


def in_outages(filt: pbkn.Filter, data: xr.Dataset) -> Result:
    found = filt.predict(data)
    errors = (found.estimate - data.truth).sel(state=["x", "y"]).values[data.outage.values]
    hidden = data.assign(truth=data.truth.where(data.outage))
    inside = float(pbkn.score(found, hidden).radius_coverage) if len(errors) else np.nan
    return {"rms": np.sqrt(np.nanmean((errors**2).sum(-1))), "inside": inside}


def drive(name: str, method: str, seed: int, how: Settings) -> Result:
    ss, parts = drive_data(name, how)
    filt, result = _fitted(ss, parts["drive_train"], method, seed, how)
    return result | in_outages(filt, parts["drive_test"])


def flight_data(name: str, how: Settings) -> tuple[pbkn.StateSpace, xr.Dataset]:
    """The autopilot's own estimate stands in the place of the truth."""
    own = {
        "imu": sensors.imu(source="sensor_combined"),
        "gps": sensors.gps(velocity=True, source="vehicle_gps_position"),
        "baro": sensors.barometer(source="vehicle_air_data"),
    }
    if name == "all":
        own["mag"] = sensors.magnetometer(source="vehicle_magnetometer")
    ss = pbkn.rig("inertial", own)
    columns = {f"true_{n}": f"vehicle_local_position:{n}" for n in ss.states[:6]}
    columns |= {f"true_{n}": f"vehicle_attitude:{n}" for n in ss.states[6:10]}
    return ss, pbkn.read_table(how.logs / FLIGHT, ss, columns=columns)


def from_autopilot(filt: pbkn.Filter, data: xr.Dataset) -> Result:
    """The autopilot's origin is another, so the mean offset of the positions is removed."""
    ours, theirs = filt.predict(data).estimate.values[0, :, :10], data.truth.values[0, :, :10]
    both = np.isfinite(ours + theirs).all(axis=1)
    apart = (ours - theirs)[both]
    apart[:, :3] -= apart[:, :3].mean(axis=0)
    a, b = (Rotation.from_quat(q[both, 6:], scalar_first=True) for q in (ours, theirs))
    w, x, y, z = np.abs((a * b.inv()).as_quat(scalar_first=True)).T
    sizes = {
        "tilt": np.degrees(2 * np.arcsin(np.hypot(x, y).clip(max=1))),
        "heading": np.degrees(2 * np.arctan2(z, w)),
        "height": apart[:, 2],
        "place": np.linalg.norm(apart[:, :2], axis=1),
        "velocity": np.linalg.norm(apart[:, 3:6], axis=1),
    }
    return {key: np.sqrt(np.mean(values**2)) for key, values in sizes.items()}


def flight(name: str, method: str, seed: int, how: Settings) -> Result:
    ss, data = flight_data(name, how)
    filt, result = _fitted(ss, data.drop_vars("truth"), method, seed, how)
    return result | from_autopilot(filt, data)


OUTAGES = {"rms": ("Error (m)", ".2f"), "inside": ("Inside", ".1%")}
# For each table: its job, the models and methods of its rows, and its columns.
TABLES = {
    "drive": (
        drive,
        {
            ("rig", "bkn"): "The rig",
            ("rig", "ekf_robust"): "The rig",
            ("rig", "ekf_tuned"): "The rig",
            ("permuted", "ekf_tuned"): "The rig, with the IMU's axes permuted",
        },
        OUTAGES | {"mounting": ("The mounting in `print(filt)`", "")},
    ),
    "flight": (
        flight,
        {
            ("all", "bkn"): "The rig",
            ("all", "ekf_robust"): "The rig",
            ("all", "ekf_tuned"): "The rig",
            ("no magnetometer", "ekf_tuned"): "The rig without the magnetometer",
        },
        {
            "tilt": ("Tilt (°)", ".1f"),
            "heading": ("Heading (°)", ".1f"),
            "height": ("Height (m)", ".2f"),
            "place": ("Horizontal (m)", ".2f"),
            "velocity": ("Velocity (m/s)", ".2f"),
        },
    ),
}


def main() -> None:
    how = runner.settings(__doc__, recordings=True)
    if how.recordings is None:
        raise SystemExit("Give the folder that holds the recordings' tables.")
    chosen = {key: value for key, value in TABLES.items() if how.logs or key == "drive"}
    if how.quick:
        chosen = {"drive": (drive, {("rig", "ekf_tuned"): "The rig"}, OUTAGES)}
    jobs = runner.Jobs()
    for key, (job, rows, _) in chosen.items():
        for name, method in rows:
            jobs |= how.seeded(f"{key}/{name}/{method}", method, job, name, method)
    results, tables = medians(runner.run("rigs", jobs, how)), {}
    for key, (_, rows, columns) in chosen.items():
        columns, lines = {"fit": ("Fit (s)", ".0f")} | columns, []
        for (name, method), title in rows.items():
            found = results[f"{key}/{name}/{method}"]
            cells = (
                number(np.array(found[c], dtype=float), form) if form else found[c] or "–"
                for c, (_, form) in columns.items()
            )
            lines.append([title, f"`{method}`", *cells])
        tables[key] = pages.table(["Model", "Method", *(t for t, _ in columns.values())], lines)
    pages.fill("rigs.md", tables, how)


if __name__ == "__main__":
    main()
