"""Fits with a stated accuracy in place of the truth: docs/reports/without_truth.md."""

from functools import partial

import numpy as np
import torch
import xarray as xr
from support import pages, runner, tasks
from support.measures import scores
from support.pages import number
from support.runner import Result, Settings
from support.scenarios import SCENARIOS

import pbkn

REAL = ("nclt_gps", "nclt_odometry", "mot17", "labyrinth")
HUSKY_TRAINING_FIXES, HUSKY_ACCURACY = 600, 2.0
HUSKY = {
    "obs_x": "/fix:east",
    "obs_y": "/fix:north",
    "u_speed": "/husky_velocity_controller/odom:vx",
    "u_turn_rate": "/husky_velocity_controller/odom:gz",
}
PX4 = {
    **{
        f"obs_{x}": f"vehicle_gps_position:{e}"
        for x, e in zip("xyz", ("east", "north", "up"), strict=True)
    },
    **{f"u_{name}": f"sensor_combined:{name}" for name in ("ax", "ay", "az", "gx", "gy", "gz")},
    **{
        f"true_{name}": f"vehicle_local_position:{name}"
        for name in ("x", "y", "z", "vx", "vy", "vz")
    },
    **{f"true_q{name}": f"vehicle_attitude:q{name}" for name in "wxyz"},
}


def data_sheet(ss: pbkn.StateSpace, train: xr.Dataset) -> dict[str, float]:
    """Each channel's RMS error in the training part. These models' h reads only labelled states."""
    x = torch.tensor(train.truth.fillna(0).values)
    expected = (
        ss.h(x, torch.tensor(train.controls.values)) if "range" in ss.observations else ss.h(x)
    )
    errors = (train.observed - expected.numpy()).where(train.truth.notnull().any("state"))
    rms = np.sqrt((errors**2).mean(["trajectory", "step"]))
    return dict(zip(ss.observations, rms.values.tolist(), strict=True))


def real(name: str, variant: str, factor: float, how: Settings) -> Result:
    ss, train, test = tasks.load(name, how)
    accuracy = {channel: factor * value for channel, value in data_sheet(ss, train).items()}
    filt = how.fit(ss, train.drop_vars("truth"), variant, 0, accuracy=accuracy)
    return scores(filt.predict(test), test)


def simulated(how: Settings) -> Result:
    scenario = SCENARIOS["navigation"]
    train, test = (scenario.simulate([0], how.size(300, 9), 50, seed) for seed in (0, 1))
    filt = how.fit(scenario.model(), train.drop_vars("truth"), "bkn", 0, accuracy={"x": 1, "y": 1})
    ours, best = scores(filt.predict(test), test), scores(scenario.informed(0, test), test)
    return ours | {"excess": ours["mse_db"] - best["mse_db"]}


def husky(model: str, variant: str, how: Settings) -> Result:
    assert how.logs is not None
    ss = (
        pbkn.models.odometry()
        if model == "odometry"
        else pbkn.models.constant_velocity(["x", "y"], dt=0.1)
    )
    columns = {name: field for name, field in HUSKY.items() if ss.inputs or name.startswith("obs")}
    data = pbkn.read_table(how.logs / "ros1_husky_gps_imu_odom.bag", ss, columns=columns)
    (fixes,) = np.isfinite(data.observed.values[0, :, 0]).nonzero()
    train = data.isel(step=slice(fixes[HUSKY_TRAINING_FIXES]))
    filt = how.fit(ss, train, variant, 0, accuracy=dict.fromkeys("xy", HUSKY_ACCURACY))
    rest = fixes[HUSKY_TRAINING_FIXES:]
    hidden, shown = rest[np.arange(len(rest)) % 100 >= 50], data.copy(deep=True)
    shown.observed.values[0, hidden] = np.nan
    found = filt.predict(shown)
    errors = (found.predicted_observation - data.observed).values[0, hidden]
    squares = (errors**2 / found.innovation_variance.values[0, hidden]).sum(axis=1)
    return {"rmse": np.sqrt(np.mean(errors**2)), "coverage": np.mean(squares < 5.991)}


def px4(how: Settings) -> Result:
    """The autopilot's estimate is only compared with. Its origin is another, so that is removed."""
    assert how.logs is not None
    ss = pbkn.models.inertial()
    data = pbkn.read_table(how.logs / "px4_real_flight_gps_imu.ulg", ss, columns=PX4)
    accuracy = {"x": 1.0, "y": 1.0, "z": 2.0}
    filt = how.fit(ss, data.drop_vars("truth"), "bkn", 0, accuracy=accuracy)
    ours, theirs = filt.predict(data).estimate.values[0], data.truth.values[0]
    apart = ours - theirs
    apart[:, :3] -= np.nanmean(apart[:, :3], axis=0)
    turn = pbkn.rotations.multiply(
        torch.tensor(ours[:, 6:10]), pbkn.rotations.inverse(torch.tensor(theirs[:, 6:10]))
    )
    w, x, y, z = turn.abs().numpy().T
    tilt, heading = 2 * np.arcsin(np.hypot(x, y).clip(max=1)), 2 * np.arctan2(z, w)
    sizes = {
        "position (m)": np.linalg.norm(apart[:, :3], axis=1),
        "velocity (m/s)": np.linalg.norm(apart[:, 3:6], axis=1),
        "tilt (°)": np.degrees(tilt),
        "heading (°)": np.degrees(heading),
    }
    half = len(apart) // 2
    return {
        name: [np.sqrt(np.nanmean(part**2)) for part in (size, size[half:])]
        for name, size in sizes.items()
    }


def main() -> None:
    how = runner.settings(__doc__, recordings=True)
    jobs = {"simulated": partial(simulated, how)}
    cases = [(name, "bkn", 1.0) for name in REAL] + [("nclt_gps", "ekf_tuned", 1.0)]
    cases += [("nclt_gps", "bkn", 0.5), ("nclt_gps", "bkn", 2.0)]
    cases = cases[: how.size(len(cases), 1)] if how.recordings else []
    jobs |= {"/".join(map(str, case)): partial(real, *case, how) for case in cases}
    robots = [("odometry", "bkn"), ("odometry", "ekf_tuned"), ("constant_velocity", "bkn")]
    if how.logs:
        jobs |= {
            f"husky/{model}/{variant}": partial(husky, model, variant, how)
            for model, variant in robots
        }
        jobs["px4"] = partial(px4, how)
    results = runner.run("without_truth", jobs, how)

    def cells(found: Result) -> list[str]:
        return [
            number(found["rmse"], ".3g"),
            number(found["nll"]),
            number(found["radius_coverage"], ".1%"),
        ]

    header = ["RMSE", "NLL", "Inside the 95% radius"]
    found = results["simulated"]
    tables = {
        "simulated": pages.table(
            ["Over the informed filter", *header],
            [[f"{number(found['excess'], '+.2f')} dB", *cells(found)]],
        )
    }
    if cases:
        rows = (
            [name, f"`{v}`", f"× {k:g}", *cells(results[f"{name}/{v}/{k}"])] for name, v, k in cases
        )
        tables["real"] = pages.table(["Task", "Method", "Accuracy", *header], rows)
    if how.logs:
        found = {robot: results["/".join(("husky", *robot))] for robot in robots}
        rows = (
            [f"`{m}`", f"`{v}`", f"{r['rmse']:.2f}", f"{r['coverage']:.0%}"]
            for (m, v), r in found.items()
        )
        tables["husky"] = pages.table(
            ["Model", "Method", "RMS for each axis (m)", "Inside the 95% region"], rows
        )
        rows = (
            [k, *(f"{v:.2f}" for v in pair)]
            for k, pair in results["px4"].items()
            if k != "cpu_seconds"
        )
        tables["px4"] = pages.table(["RMS difference", "Whole flight", "Second half"], rows)
    pages.fill("without_truth.md", tables, how)


if __name__ == "__main__":
    main()
