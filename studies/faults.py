"""Filters that were fitted on sound data, under failing sensors: docs/reports/faults.md."""

from functools import partial

import numpy as np
from matplotlib.figure import Figure
from support import pages, rover, runner, tasks
from support.failures import Failure, laid_over
from support.fault_cases import CASES, IN_TURN, UNTRAINED, WHEELED, judged
from support.measures import each_seed
from support.pages import number
from support.runner import Result, Settings

import pbkn

Results = dict[str, Result]
ROVER = pbkn.models.odometry(dt=rover.DT)
TRAININGS = {"truth": "With truth", "no truth": "Without truth", "no faults": "`faults=False`"}
FURTHER = {name: [failure] for name, failure in UNTRAINED.items()} | {
    ", then ".join(names): [WHEELED[name] for name in names] for names in IN_TURN
}
PICTURED = "gps jumps"


def _cases(failures: dict[str, Failure]) -> dict[str, list[Failure]]:
    return {"none": [], **{name: [failure] for name, failure in failures.items()}}


def simulated(training: str, seed: int, how: Settings) -> Result:
    train = pbkn.read_table(rover.table(how.size(16, 2), seed, how.size(800, 60)), ROVER)
    test = pbkn.read_table(rover.table(how.size(20, 1), seed=100), ROVER)
    if training == "no truth":
        filt = how.fit(ROVER, train.drop_vars("truth"), "bkn", seed, accuracy={"x": 1, "y": 1})
    else:
        filt = how.fit(ROVER, train, "bkn", seed, faults=training == "truth")
    timing, cases = CASES["rover"][1], _cases(WHEELED) | FURTHER
    result: Result = {name: judged(filt, test, own, timing) for name, own in cases.items()}
    if not seed:
        drive = laid_over(test.isel(trajectory=[0]), WHEELED[PICTURED], timing.steps(test, 0, 60))
        found = filt.predict(drive).isel(trajectory=0, step=slice(320, 640, 2))
        own = drive.isel(trajectory=0, step=slice(320, 640, 2))
        error, fix = (
            each[:, :2] - own.truth.values[:, :2]
            for each in (found.estimate.values, own.observed.values)
        )
        deviation = np.sqrt(np.linalg.eigvalsh(found.covariance.values[:, :2, :2])[:, -1])
        result["picture"] = {
            "time": own.time,
            "fix": np.linalg.norm(fix, axis=1),
            "error": np.linalg.norm(error, axis=1),
            "bound": float(found.radius) * deviation,
            "fault": found.fault.sel(sensor="gps"),
        }
    return result


def real(name: str, turn: int | None, variant: str, how: Settings) -> Result:
    filt, (_, _, test) = tasks.fitted(name, variant, 0, how, turn)
    failures, timing = CASES[name]
    return {case: judged(filt, test, own, timing) for case, own in _cases(failures).items()}


def _cell(results: Results, key: str, case: str, pooled: bool = False, unit: float = 1.0) -> str:
    """Over seeds, the median. Over recordings, the RMS error and the mean shares."""
    runs = [found[case] for name, found in results.items() if name.rpartition("/")[0] == key]

    def of(score: str, power: int = 1) -> float:
        values = np.array([run[score] for run in runs], dtype=float)
        return np.nanmean(values**power) ** (1 / power) if pooled else np.median(values)

    parts = [number(unit * of("rmse", 2), ".3g"), number(of("inside"), ".0%")]
    parts += [
        number(of(score), form)
        for score, form in (("named", ".0%"), ("alarms", ".1%"))
        if score in runs[0]
    ]
    return "; ".join(parts)


def picture(results: Results) -> Figure:
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    ax, ours = figure.subplots(), results["rover/truth/0"]["picture"]
    time, is_named = ours["time"], np.array(ours["fault"]) > 0.5
    ax.fill_between(
        time,
        0,
        1,
        where=is_named,
        color="C3",
        alpha=0.1,
        lw=0,
        transform=ax.get_xaxis_transform(),
        label='pbkn says "gps: faulty"',
    )
    ax.plot(time, ours["fix"], ".", color="0.5", ms=3, label="error of the GPS")
    ax.fill_between(time, 0, ours["bound"], color="C0", alpha=0.25, lw=0, label="pbkn's 95% bound")
    ax.plot(time, ours["error"], color="C0", label="error of pbkn")
    ax.set(
        xlabel="time (s)",
        ylabel="distance from the truth (m)",
        xlim=(time[0], time[-1]),
        ylim=(0, None),
    )
    ax.set_title("A simulated rover whose GPS jumps by 15 m for a minute")
    ax.legend(loc="upper left", frameon=False)
    return figure


def main() -> None:
    how = runner.settings(__doc__, recordings=True, seeds=3)
    trainings = ["truth"] if how.quick else list(TRAININGS)
    jobs = {
        f"rover/{training}/{seed}": partial(simulated, training, seed, how)
        for training in trainings
        for seed in ([0] if training == "no faults" else how.seeds)
    }
    names = ["nclt_wheels", "rtk", "broad"] if how.recordings and not how.quick else []
    variants = ("bkn", "ekf_tuned")
    jobs |= {
        f"{name}/{variant}/{turn}": partial(real, name, turn, variant, how)
        for name in names
        for variant in variants
        for turn in (range(len(tasks.TURNS[name])) if name == "nclt_wheels" else [None])
    }
    results = runner.run("faults", jobs, how)

    def of_rover(cases: list[str]) -> str:
        rows = (
            [case, *(_cell(results, f"rover/{own}", case) for own in trainings)] for case in cases
        )
        return pages.table(["Fault", *map(TRAININGS.get, trainings)], rows)

    tables = {"rover": of_rover(list(_cases(WHEELED))), "further": of_rover(list(FURTHER))}
    worst = max(
        max(each_seed(results, f"rover/{own}", case, "rmse"))
        for own in trainings[:2]
        for case in WHEELED
    )
    tables["rover"] += (
        f"\n\nOver all seeds, with truth and without, the largest RMSE is {worst:.1f} m."
    )
    for name in names:
        # The score of a rotation is the RMS of its three angles, in radians.
        unit = np.degrees(np.sqrt(3)) if name == "broad" else 1.0
        rows = (
            [case, *(_cell(results, f"{name}/{v}", case, True, unit) for v in variants)]
            for case in _cases(CASES[name][0])
        )
        tables[name] = pages.table(["Fault", *(f"`{variant}`" for variant in variants)], rows)
    pages.save(picture(results), "fault", how)
    pages.fill("faults.md", tables, how)


if __name__ == "__main__":
    main()
