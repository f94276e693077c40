"""The rungs, the layers and the other methods on real recordings: docs/reports/recordings.md.

The tables of the rungs and of the seed quote what `benchmark.py --record` has kept.
"""

from itertools import product

import numpy as np
from bench import records, running, scoring, verdict
from bench import tasks as benchmark
from matplotlib.figure import Figure
from support import measures, pages, runner, tasks
from support.measures import medians, scores
from support.pages import number
from support.runner import Result, Settings

RUNGS = ("bkn", "ekf_robust", "ekf_tuned")
RELEASES = {"pbkn 0.3": "bkn@76aedb5", "pbkn 0.2": "bkn@8a684a0"}
VARIANTS = [variant for variant in measures.VARIANTS if "+" not in variant]
# Every method runs on the first tasks, and only `bkn` on the second.
COMMON = ("nclt_gps", "nclt_odometry", "mot17", "labyrinth", "sideslip")
OTHERS = ("nclt_wheels", "uwb", "rtk")
LITTLE = {"nclt_gps": 600, "nclt_wheels": 600, "sideslip": 750}  # rows of each short recording
HORIZONS = (1, 10, 30)
LAYERS = {
    "ekf_robust": (
        *("weight", "bias", "offset", "disturbance", "damping", "delay", "calibration"),
        *("context", "scale", "steadiness", "report", "confinement"),
    ),
    "bkn": ("network", "correction", "readout"),
}
ABLATED = ("nclt_gps", "nclt_wheels", "urban", "labyrinth", "uwb", "mower", "sideslip", "heaters")
Results = dict[str, Result]


def usual_split(name: str, variant: str, seed: int, how: Settings) -> Result:
    filt, (_, _, test) = tasks.fitted(name, variant, seed, how)
    result: Result = scores(filt.predict(test), test)
    if variant == "bkn":
        result["smooth"] = scores(filt.smooth(test), test)
        result |= {f"ahead {k}": scores(filt.forecast(test, ahead=k), test) for k in HORIZONS}
    return result


def from_little(name: str, seed: int, how: Settings) -> Result:
    """Each rung, fitted on the start of the first two training recordings."""
    ss, train, test = tasks.load(name, how)
    little = train.isel(trajectory=slice(2), step=slice(LITTLE[name]))
    return {rung: scores(how.fit(ss, little, rung, seed).predict(test), test) for rung in RUNGS}


def without_layers(name: str, method: str, seed: int, how: Settings) -> Result:
    """The benchmark's first quick turn: whole, and without each layer that the fit has kept."""
    task = benchmark.TASKS[name]
    turn = task.build(benchmark.Folders(how.recordings, how.recordings), task.quick[0])

    def fitted(*without: str) -> tuple[list[float], frozenset[str]]:
        filt = how.fit(turn.ss, turn.train, method, seed, faults=False, without=without)
        sums = [own for trial in turn.trials for own in scoring.scored(filt, trial).values()]
        total = verdict.Sums(*np.sum(sums, axis=0))
        return [measure(total) for measure in verdict.MEASURES], filt._fitted.method.used

    whole, kept = fitted()
    return {
        own: np.subtract(fitted(own)[0] if own in kept else whole, whole) for own in LAYERS[method]
    }


def _cell(figures: verdict.Figures | None) -> str:
    if figures is None:
        return "–"
    total = figures.total
    return f"{figures.rmse:.3g}; {number(verdict.nll(total))}; {total.inside / total.rows:.0%}"


def rungs(contenders: dict[str, str]) -> str:
    found = [records.of(name) for name in contenders.values()]
    names = [name for task in benchmark.TASKS for name in (task, task + verdict.FAULTS)]
    rows = ([name, *(_cell(own.get(name)) for own in found)] for name in names if name in found[0])
    return pages.table(["Task", *contenders], rows)


def fit_times() -> str:
    found = [records.of(rung) for rung in RUNGS]
    names = [name for name in benchmark.TASKS if all(name in own for own in found)]
    rows = (
        [f"`{rung}`", *(f"{own[name].fit / 1e6:.1f}" for name in names)]
        for rung, own in zip(RUNGS, found, strict=True)
    )
    return pages.table(["Method", *names], rows)


def by_seed() -> str:
    effects = verdict.seed_effects(running.recorded_in(records.RESULTS))
    names = sorted(effects)
    rows = (
        [title, *(format(effects[name][i], form) for name in names)]
        for i, (title, form) in enumerate({"RMSE": ".1%", "NLL": ".2f"}.items())
    )
    return pages.table(["Change in", *names], rows)


def layers(results: Results) -> str:
    names = [name for name in ABLATED if f"{name} without/bkn" in results]

    def cell(name: str, method: str, layer: str) -> str:
        if not (found := results[f"{name} without/{method}"][layer]).any():
            return ""
        return f"{number(np.expm1(found[0]), '+.0%')}; {number(found[1], '+.2f')}"

    rows = (
        [f"`{layer}`", *(cell(name, method, layer) for name in names)]
        for method, own in LAYERS.items()
        for layer in own
    )
    return pages.table(["Without", *names], rows)


def _scored(found: Result) -> str:
    rmse, nll, inside = np.array([found[k] for k in ("rmse", "nll", "radius_coverage")], float)
    return f"{rmse:.3g}; {number(nll)}; {inside:.0%}" if np.isfinite(nll) else f"{rmse:.3g}"


def every_method(results: Results, names: list[str]) -> str:
    rows = (
        [f"`{variant}`", *(_scored(results[f"{name}/{variant}"]) for name in names)]
        for variant in VARIANTS
    )
    return pages.table(["Method", *names], rows)


def little(results: Results) -> str:
    rows = (
        [name, *(_scored(results[f"{name} from little"][rung]) for rung in RUNGS)]
        for name in LITTLE
        if f"{name} from little" in results
    )
    return pages.table(["Task", *(f"`{rung}`" for rung in RUNGS)], rows)


def later(results: Results) -> str:
    keys = {"`smooth`": "smooth"} | {f"{rows} ahead": f"ahead {rows}" for rows in HORIZONS}
    rows = (
        [name, _scored(found), *(_scored(found[key]) for key in keys.values())]
        for name in (*COMMON, *OTHERS)
        if (found := results.get(f"{name}/bkn"))
    )
    return pages.table(["Task", "`predict`", *keys], rows)


def overview() -> Figure:
    figure, found = Figure(figsize=(9, 4.6), layout="constrained"), [*map(records.of, RUNGS)]
    names = [name for name, own in benchmark.TASKS.items() if own.is_real]
    names = [name for name in names if all(name in own for own in found)]
    left, right = figure.subplots(1, 2, sharey=True)
    for rung, own, marker in zip(RUNGS, found, "os|", strict=True):
        style = {"marker": marker, "label": rung, "zorder": 3 if rung == "bkn" else 2}
        left.scatter([own[name].rmse / found[-1][name].rmse for name in names], names, **style)
        totals = (own[name].total for name in names)
        right.scatter([100 * total.inside / total.rows for total in totals], names, **style)
    left.set(xlabel="RMSE over that of ekf_tuned", xlim=(0, None))
    right.set(xlabel="% of the truth inside the 95% radius")
    right.axvline(95, color="black", lw=0.8)
    left.invert_yaxis()
    for ax in (left, right):
        ax.grid(axis="y", alpha=0.3)
    figure.legend(*left.get_legend_handles_labels(), loc="outside lower center", ncols=3)
    return figure


def main() -> None:
    how = runner.settings(__doc__, recordings=True)
    if how.recordings is None:
        raise SystemExit("Give the folder that holds the recordings' tables.")
    names = list(COMMON[: how.size(len(COMMON), 1)])
    pairs = [(name, variant) for variant in VARIANTS for name in names]
    jobs = runner.Jobs()
    if not how.quick:
        pairs += [(name, "bkn") for name in OTHERS]
        for name in LITTLE:
            jobs |= how.seeded(f"{name} from little", "bkn", from_little, name)
        for method, name in product(LAYERS, ABLATED):
            jobs |= how.seeded(f"{name} without/{method}", method, without_layers, name, method)
    for name, variant in pairs:
        jobs |= how.seeded(f"{name}/{variant}", variant, usual_split, name, variant)
    results = medians(runner.run("recordings", jobs, how))
    pages.save(overview(), "recordings", how)
    tables = {
        "methods": every_method(results, names),
        "rungs": rungs({f"`{rung}`": rung for rung in RUNGS}),
        "fits": fit_times(),
        "layers": layers(results),
        "little": little(results),
        "later": later(results),
    }
    pages.fill("recordings.md", tables, how)
    marks = rungs(RELEASES | {"0.3's `ekf_tuned`": "ekf_tuned@76aedb5"})
    pages.fill("benchmark.md", {"marks": marks, "seed": by_seed()}, how)


if __name__ == "__main__":
    main()
