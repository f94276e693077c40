"""Filters that were fitted on sound data, under failing sensors: docs/reports/faults.md."""

from functools import partial
from itertools import product

import numpy as np
from bench import records, verdict
from bench import tasks as benchmark
from bench.scoring import FAULT
from matplotlib.figure import Figure
from support import pages, recordings, rover, runner, tasks
from support.failures import Failure
from support.fault_cases import CASES, IN_TURN, UNTRAINED, WHEELED, judged
from support.measures import each_seed, median
from support.pages import number
from support.runner import Result, Settings

import pbkn

Results = dict[str, Result]
ROVER = pbkn.models.odometry(dt=rover.DT)
TRAININGS = {"truth": "With truth", "no truth": "Without truth", "no faults": "`faults=False`"}
FURTHER = {name: [failure] for name, failure in UNTRAINED.items()} | {
    ", then ".join(names): [WHEELED[name] for name in names] for names in IN_TURN
}
VARIANTS = ("bkn", "ekf_robust")
# The Husky's faults that are drawn: the picture's name, the sensor, and the title's end.
PICTURED = {
    "dead encoder": ("fault", "wheels", "its wheels' speed set to zero"),
    "gps jumps": ("jump", "gps", "a jump of 15 m laid over its GPS"),
}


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
    return result


def real(name: str, variant: str, seed: int, how: Settings) -> Result:
    filt, (_, _, test) = tasks.fitted(name, variant, seed, how)
    failures, timing = CASES[name]
    return {case: judged(filt, test, own, timing) for case, own in _cases(failures).items()}


def husky_paths(how: Settings) -> Result:
    """The benchmark's first turn, with its first onset. Distances are from the sound fixes."""
    turn = benchmark.husky(benchmark.Folders(how.recordings, how.logs), "end")
    filt, plain = (how.fit(turn.ss, turn.train, variant, 0) for variant in VARIANTS)
    trials, result = list(turn.trials), Result()
    sound = recordings.husky(how.logs).data.observed.values[0, :, :2]
    for case, (_, sensor, _) in PICTURED.items():
        broken = next(trial.data for trial in trials if trial.case.endswith(case))
        time = (broken.time[0] - broken.time[0, 0]).values
        rows = np.isfinite(sound[:, 0]) & (time > 225) & (time < 345)
        found, rival = (own.predict(broken).isel(trajectory=0, step=rows) for own in (filt, plain))
        deviation = np.sqrt(np.linalg.eigvalsh(found.covariance.values[:, :2, :2])[:, -1])
        result[case] = {
            "time": time[rows],
            "sound": sound[rows],
            "estimate": found.estimate.values[:, :2],
            "rival": rival.estimate.values[:, :2],
            "bound": float(found.radius) * deviation,
            "fault": found.fault.sel(sensor=sensor),
        }
    return result


def husky_alarms(part: str, seed: int, how: Settings) -> Result:
    """On the sound log. The benchmark scores only hidden fixes, where there is little to name."""
    turn = benchmark.husky(benchmark.Folders(how.recordings, how.logs), part)
    data = recordings.husky(how.logs).data
    found = how.fit(turn.ss, turn.train, "bkn", seed).predict(data).isel(trajectory=0)
    is_named = (found.fault > 0.5).any("sensor")
    return {"alarms": is_named[~np.isin(found.time, turn.train.time)].mean()}


def husky_table() -> str:
    def cell(figures: verdict.Figures) -> str:
        total = figures.total
        named = f"; {total.named / total.watched:.0%}" if total.watched else ""
        return f"{figures.rmse:.3g}; {total.inside / total.rows:.0%}{named}"

    found, prefix = [records.of(own, by_case=True) for own in VARIANTS], f"husky, {FAULT}"
    rows = (
        [case.removeprefix(prefix), *(cell(own[case]) for own in found)]
        for case in found[0]
        if case.startswith(prefix)
    )
    return pages.table(["Fault", *(f"`{variant}`" for variant in VARIANTS)], rows)


def _cell(results: Results, key: str, case: str, unit: float = 1.0) -> str:
    """The medians over the seeds."""
    forms = {"rmse": ".3g", "inside": ".0%", "named": ".0%", "alarms": ".1%"}
    return "; ".join(
        number(median(results, key, case, score) * (unit if score == "rmse" else 1), form)
        for score, form in forms.items()
        if score in results[f"{key}/0"][case]
    )


def picture(found: Result, sensor: str, what: str) -> Figure:
    figure = Figure(figsize=(10, 3.7), layout="constrained")
    path, ax = figure.subplots(1, 2, width_ratios=(1, 1.7))
    time, sound = np.array(found["time"]), np.array(found["sound"])
    path.plot(*sound.T, ".", color="black", ms=2, label="the fixes as recorded")
    for key, variant, color in (("rival", "ekf_robust", "C1"), ("estimate", "bkn", "C0")):
        path.plot(*np.array(found[key]).T, color=color, label=variant)
        ax.plot(time, np.linalg.norm(found[key] - sound, axis=1), color=color)
    path.set(xlabel="east (m)", ylabel="north (m)")
    path.set_aspect("equal", "datalim")
    ax.fill_between(time, 0, found["bound"], color="C0", alpha=0.25, lw=0, label="bkn's 95% bound")
    named = {"where": np.array(found["fault"]) > 0.5, "transform": ax.get_xaxis_transform()}
    ax.fill_between(time, 0, 1, **named, color="C3", alpha=0.1, lw=0, label=f'"{sensor}: faulty"')
    ax.set(xlabel="time (s)", ylabel="distance from the recorded fixes (m)")
    ax.set(xlim=(time[0], time[-1]), ylim=(0, None))
    figure.suptitle(f"A Husky's real log, with {what} for a minute")
    figure.legend(loc="outside lower center", ncols=5, frameon=False)
    return figure


def main() -> None:
    how = runner.settings(__doc__, recordings=True)
    trainings = ["truth"] if how.quick else list(TRAININGS)
    jobs = {
        f"rover/{training}/{seed}": partial(simulated, training, seed, how)
        for training in trainings
        for seed in how.seeds
    }
    names = ["nclt_wheels", "rtk", "broad"] if how.recordings and not how.quick else []
    for name, variant in product(names, VARIANTS):
        jobs |= how.seeded(f"{name}/{variant}", variant, real, name, variant)
    if how.logs:
        jobs["husky"] = partial(husky_paths, how)
        for part in benchmark.TASKS["husky"].full:
            jobs |= how.seeded(f"husky {part}", "bkn", husky_alarms, part)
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
            [case, *(_cell(results, f"{name}/{v}", case, unit) for v in VARIANTS)]
            for case in _cases(CASES[name][0])
        )
        tables[name] = pages.table(["Fault", *(f"`{variant}`" for variant in VARIANTS)], rows)
    for case, (name, *words) in PICTURED.items() if "husky" in results else ():
        pages.save(picture(results["husky"][case], *words), name, how)
    tables["husky"] = husky_table()
    if "husky" in results:
        start, end = (median(results, f"husky {part}", "alarms") for part in ("start", "end"))
        tables["husky"] += (
            f"\n\nWith no fault, a sensor is named on {start:.1%} of the rows of the left-out"
            f" start, and on {end:.1%} of the end."
        )
    pages.fill("faults.md", tables, how)


if __name__ == "__main__":
    main()
