"""`attitude` and `inertial` on BROAD, beside the filters of that field: docs/reports/imu.md."""

import time
from dataclasses import replace

import numpy as np
import vqf
import xarray as xr
from ahrs.filters import Madgwick
from scipy.spatial.transform import Rotation
from support import handheld, inertial, pages, runner, tasks
from support.measures import median, medians, spread
from support.runner import Result, Settings

import pbkn

MADGWICK_GAINS = (0.01, 0.02, 0.04, 0.08)
RUNGS = ("bkn", "ekf_robust", "ekf_tuned")
NAMES = {name: f"`{name}`" for name in RUNGS} | {"vqf": "VQF", "madgwick": "Madgwick"}


def angles(q: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """In degrees, (trial, row)."""
    return np.degrees(2 * np.arccos(np.abs((q * truth).sum(-1)).clip(max=1)))


def rms(values: np.ndarray, axis: int | None = None) -> np.ndarray:
    return np.sqrt(np.nanmean(values**2, axis=axis))


def others(name: str, data: xr.Dataset, gain: float = 0.0) -> np.ndarray:
    found = np.full((*data.time.shape, 4), np.nan)
    for i, rows in enumerate(data.time.count("step").values):
        y = data.observed.values[i, :rows]
        gyro, accel, field = map(
            np.ascontiguousarray, (data.controls.values[i, :rows], y[:, :3], y[:, 3:])
        )
        if name == "vqf":
            found[i, :rows] = vqf.VQF(inertial.DT).updateBatch(gyro, accel, field)["quat9D"]
            continue
        # Its world has north along x. It is given the start that the first row shows.
        to_east, east = Rotation.from_euler("z", 90, degrees=True), np.cross(field[0], accel[0])
        axes = np.array([np.cross(accel[0], east), -east, accel[0]])
        first = Rotation.from_matrix(axes / np.linalg.norm(axes, axis=1, keepdims=True))
        madgwick, q = Madgwick(Dt=inertial.DT, gain=gain), [first.as_quat(scalar_first=True)]
        for row in zip(gyro[1:], accel[1:], field[1:], strict=True):
            q.append(np.array(madgwick.updateMARG(q[-1], *row)))
        found[i, :rows] = (to_east * Rotation.from_quat(q, scalar_first=True)).as_quat(
            scalar_first=True
        )
    return found


def attitude(name: str, seed: int, how: Settings) -> Result:
    result: Result = {"radius_coverage": np.nan}
    if name in ("vqf", "madgwick"):
        _, train, test = tasks.load("broad", how)
        train = train.isel(trajectory=slice(None, None, 2))
        gain = (
            0.0
            if name == "vqf"
            else min(
                MADGWICK_GAINS,
                key=lambda g: rms(angles(others(name, train, g), train.truth.values[..., :4])),
            )
        )
        began = time.process_time()
        q = others(name, test, gain)
    else:
        filt, (_, _, test) = tasks.fitted("broad", name, seed, how)
        smoothed = filt.smooth(test).estimate.values[..., :4]
        result["smoothed"] = rms(angles(smoothed, test.truth.values[..., :4]))
        began = time.process_time()
        found = filt.predict(test)
        q = found.estimate.values[..., :4]
    result["row"] = (time.process_time() - began) / int(test.time.count())
    if name in RUNGS:
        result["radius_coverage"] = pbkn.score(found, test).radius_coverage
    errors = angles(q, test.truth.values[..., :4])
    return result | {"rms": rms(errors), "trials": rms(errors, 1), "names": test.trajectory}


def navigation(name: str, seed: int, how: Settings) -> Result:
    _, train, test = tasks.load("room", how)
    (held, outage), truth = inertial.last_fix(test), test.truth.values
    result: Result = {}
    if name == "last fix":
        places = held
    elif name == "error-state filter":
        places = inertial.error_state(test, inertial.tuned(train, how.size(60, 2)))
    else:
        found = tasks.fitted("room", name, seed, how)[0].predict(test)
        places, half = found.estimate.values[..., :3], truth.shape[1] // 2
        result["angle"] = np.nanmedian(
            angles(found.estimate.values[..., 6:10], truth[..., 6:10])[:, half:]
        )
    for part, rows in (("fixes", ~outage), ("outages", outage)):
        result[part] = rms((places - truth[..., :3])[rows])
        if "angle" in result and rows.any():
            own = test.assign(truth=test.truth.where(rows[..., None]))
            result[f"{part} coverage"] = pbkn.score(found, own).radius_coverage
    return result


def long_outages(name: str, seed: int, how: Settings) -> Result:
    """Training has outages of under a second, and the test has them of 20 s."""
    ss, parts = pbkn.models.inertial(), []
    for seconds in ((0.5, 1), (20, 20)):
        data = pbkn.read_table(inertial.simulated_fixes(how.recordings, seconds), ss)
        parts.append(pbkn.split(data, test=tasks.BROAD_TEST))
    (train, _), (_, test) = parts
    (places, outage), result = inertial.last_fix(test), {}
    if name != "last fix":
        found = how.fit(ss, train, name, seed).predict(test)
        own = test.assign(truth=test.truth.where(outage[..., None]))
        places = found.estimate.values[..., :3]
        result["coverage"] = pbkn.score(found, own).radius_coverage
    distances = np.linalg.norm(places - test.truth.values[..., :3], axis=-1)[outage]
    return result | {"rms": rms(distances), "most": np.nanmax(distances)}


def spells(seed: int, how: Settings) -> Result:
    """For each case: the RMS angle, the share inside the 95% radius, and VQF's RMS angle."""
    filt, result = tasks.fitted("broad", "bkn", seed, replace(how, fresh=False))[0], {}
    for case, (begin, end) in handheld.CASES.items():
        takes = [handheld.take(case, take) for take in range(3)]
        data = handheld.dataset(filt.ss, takes)
        data["truth"] = data.truth.where((data.time >= begin) & (data.time < end))
        found, truth = filt.predict(data), data.truth.values[..., :4]
        both = found.estimate.values[..., :4], np.array([handheld.by_vqf(each) for each in takes])
        ours, theirs = (rms(angles(q, truth)) for q in both)
        result[case] = [ours, float(pbkn.score(found, data).radius_coverage), theirs]
    return result


def main() -> None:
    how = runner.settings(__doc__, recordings=True)
    if how.recordings is None:
        raise SystemExit("Give the folder that holds the recordings' tables.")
    navigators = (
        ("ekf_tuned", "last fix")
        if how.quick
        else ("bkn", "ekf_tuned", "error-state filter", "last fix")
    )
    names = [name for name in NAMES if not how.quick or name not in RUNGS[:2]]
    bounded, jobs = () if how.quick else ("bkn", "last fix"), runner.Jobs()
    parts = {"attitude": (attitude, names), "inertial": (navigation, navigators)}
    for part, (job, methods) in (parts | {"long outages": (long_outages, bounded)}).items():
        for name in methods:
            jobs |= how.seeded(f"{part}/{name}", name, job, name)
    jobs |= {} if how.quick else how.seeded("spells", "bkn", spells)
    results = runner.run("imu", jobs, how)
    typical = medians(results)

    def trials(name: str) -> list[str]:
        key = f"attitude/{name}"
        each = (f"{value:.2f}" for value in median(results, key, "trials"))
        whole = spread(results, key, "rms", ".2f"), spread(results, key, "radius_coverage", ".1%")
        return [NAMES[name], *each, *whole, f"{1e6 * median(results, key, 'row'):.3g}"]

    def cells(job: str, forms: dict[str, str]) -> list[str]:
        values = np.array([typical[job].get(key) for key in forms], dtype=float)
        return list(map(pages.number, values, forms.values()))

    def navigated(name: str) -> list[str]:
        forms = {
            "fixes": ".3f",
            "outages": ".3g",
            "fixes coverage": ".1%",
            "outages coverage": ".1%",
            "angle": ".1f",
        }
        return [NAMES.get(name, name), *cells(f"inertial/{name}", forms)]

    header = [
        "Filter",
        *results["attitude/vqf/0"]["names"],
        "All",
        "Inside the 95% radius",
        "µs a row",
    ]
    second = [
        "Filter",
        "With fixes (m)",
        "In outages (m)",
        "Inside, with fixes",
        "Inside, in outages",
        "Angle (°)",
    ]
    tables = {
        "attitude": pages.table(header, map(trials, names)),
        "inertial": pages.table(second, map(navigated, navigators)),
    }
    if not how.quick:
        found, cases = typical["spells"], handheld.CASES.items()
        tables["spells"] = pages.table(
            ["Case", "Scored (s)", "`bkn` (°)", "Inside", "VQF (°)"],
            [
                [c, f"{a} to {b}", *map(format, found[c], (".1f", ".0%", ".1f"))]
                for c, (a, b) in cases
            ],
        )
        forms = {"rms": ".2f", "most": ".1f", "coverage": ".1%"}
        tables["long"] = pages.table(
            ["Filter", "RMS distance (m)", "Largest (m)", "Inside"],
            [[NAMES.get(n, n), *cells(f"long outages/{n}", forms)] for n in bounded],
        )
    pages.fill("imu.md", tables, how)


if __name__ == "__main__":
    main()
