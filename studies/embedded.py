"""Filters exported as C, on a desktop and on an emulated Cortex-M4F: docs/reports/embedded.md."""

import shutil
import tempfile
from collections.abc import Callable
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
from support import pages, runner, tasks
from support.compiled import TOOLS, Export, rows_of
from support.measures import filterpy_seconds, processor_seconds, scores
from support.runner import Result, Settings

import pbkn

MEMBERS, PRECISIONS = (4, 20), ("single", "double")
MODELS = {"constant_velocity": "nclt_gps", "attitude": "broad"}
MAP_ORIGIN = 5.4e6  # metres; a northing in UTM
Run = Callable[[np.ndarray], np.ndarray]


def unpacked(ss: pbkn.StateSpace, results: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A quaternion's covariance has rank 3, so it gets its mean variance along q itself too."""
    m = len(ss.states)
    x, P = results[:, 1 : 1 + m], results[:, 1 + m :].reshape(-1, m, m)
    for names in ss.rotations:
        is_part = np.isin(ss.states, names)
        q, variance = x * is_part, P.diagonal(0, 1, 2)[:, is_part].sum(-1) / 3
        P = P + variance[:, None, None] * q[:, :, None] * q[:, None, :]
    return x, P


def farthest(ss: pbkn.StateSpace, found: np.ndarray, wanted: np.ndarray) -> float:
    """The largest difference of an estimate or a deviation, in standard deviations."""
    (x, P), (exact, exact_P) = unpacked(ss, found), unpacked(ss, wanted)
    deviation, unit = (np.sqrt(each.diagonal(0, 1, 2)) for each in (P, exact_P))
    errors = np.maximum(abs(x - exact), abs(deviation - unit)) / unit
    return float(errors[np.isfinite(exact)].max())


def timed(run: Run, rows: np.ndarray, how: Settings) -> Result:
    """In turns, and the best of each, because a shared machine's speed drifts."""
    rounds = [
        [processor_seconds(lambda: run(rows)) / len(rows), filterpy_seconds(how.size(2000, 20))]
        for _ in range(how.size(6, 1))
    ]
    return dict(zip(("step", "filterpy"), np.min(rounds, axis=0), strict=True))


def endurance(ss: pbkn.StateSpace, run: Run, rows: np.ndarray, steps: int) -> Result:
    """The test rows over and over as one track, which jumps wherever two recordings meet."""
    rows = rows[np.isfinite(rows[:, 1 : 1 + len(ss.observations)]).any(-1).argmax() :].copy()
    rows[:, 0], invalid, least = np.arange(len(rows)) == 0, 0, np.inf
    for first in range(0, steps, len(rows)):
        results, rows[0, 0] = run(rows[: steps - first]), 0
        P = unpacked(ss, results[results[:, 0] == 0])[1]
        unit = np.sqrt(P.diagonal(0, 1, 2))
        values = np.linalg.eigvalsh(P / unit[:, :, None] / unit[:, None, :])[:, 0]
        invalid += len(results) - int((values > 0).sum())
        least = values.min(initial=least)
    return {"steps": steps, "invalid": invalid, "least": float(least)}


def study(model: str, how: Settings) -> Result:
    filt, (ss, _, test) = tasks.fitted(MODELS[model], "bkn", 0, how)
    rows, result = rows_of(filt, test), Result()
    few, moved = rows[: how.size(100, 10)], rows.copy()
    moved[:, 1 : 1 + len(ss.observations)] += MAP_ORIGIN
    with tempfile.TemporaryDirectory() as folder:
        for members in MEMBERS[: how.size(2, 1)]:
            exports = {own: Export(filt, Path(folder), members, own) for own in PRECISIONS}
            runs = {own: export.on_desktop() for own, export in exports.items()}
            exact, found = runs["double"](rows), scores(filt.predict(test, members=members), test)
            found["single"] = farthest(ss, runs["single"](rows), exact)
            if not ss.rotations:
                found["on_a_map"] = farthest(ss, runs["single"](moved), runs["double"](moved))
            for own, export in exports.items():
                results, cost = export.on_board(few)
                cost["apart"] = farthest(ss, results, exact[: len(few)])
                result[f"{members}/{own}"] = cost | timed(runs[own], rows[:2000], how)
            if members == MEMBERS[0]:
                result["endurance"] = endurance(ss, runs["single"], rows, how.size(10**6, 200))
            result[str(members)] = found
    return result


def tables(results: dict[str, Result]) -> dict[str, str]:
    def size(count: float) -> str:
        return f"{count / 1024:.1f} KB"

    def apart(value: float | None) -> str:
        return pages.number(np.nan if value is None else value, ".1e")

    desktop, board, accuracy, long = [], [], [], []
    for (model, found), members in product(results.items(), MEMBERS):
        if str(members) not in found:
            continue
        label, own = [f"`{model}`", str(members)], []
        for precision in PRECISIONS:
            cost = found[f"{members}/{precision}"]
            own.append(f"{cost['step'] / cost['filterpy']:.2f} ({cost['step'] * 1e6:.1f} µs)")
            sizes = [size(cost["flash"]), size(cost["static"] + cost["stack"])]
            rest = [size(cost["stack"]), f"{cost['instructions'] / 1e3:,.0f} k"]
            board.append([*label, precision, *sizes, *rest, apart(cost["apart"])])
        desktop.append([*label, *own])
        score = found[str(members)]
        forms = {"rmse": ".4g", "nll": ".3f", "anees": ".2f", "coverage": ".1%"}
        numbers = [pages.number(score[name], form) for name, form in forms.items()]
        on_a_map = apart(score["on_a_map"]) if "on_a_map" in score else ""
        accuracy.append([*label, *numbers, apart(score["single"]), on_a_map])
    for model, found in results.items():
        steps, invalid, least = (found["endurance"][key] for key in ("steps", "invalid", "least"))
        long.append([f"`{model}`", f"{steps:,}", f"{invalid:,}", f"{least:.2g}"])

    first = ["Model", "Members"]
    costs = ["Flash", "RAM", "Of which stack", "Instructions a step", "From the desktop's double"]
    errors = ["RMSE", "NLL", "ANEES", "Coverage", "Single from double", "The same on a map"]
    return {
        "board": pages.table([*first, "Precision", *costs], board),
        "desktop": pages.table([*first, "Single", "Double"], desktop),
        "accuracy": pages.table([*first, *errors], accuracy),
        "endurance": pages.table(
            ["Model", "Steps", "Refused or invalid", "Least eigenvalue"], long
        ),
    }


def main() -> None:
    how = runner.settings(__doc__, recordings=True)
    if how.recordings and (absent := [tool for tool in TOOLS if not shutil.which(tool)]):
        raise SystemExit(f"This study needs {', '.join(absent)}. Its page names the packages.")
    models = list(MODELS)[: how.size(2, 1)]
    jobs = {model: partial(study, model, how) for model in models if how.recordings}
    results = runner.run("embedded", jobs, how, processes=1)
    if not results:
        raise SystemExit("Give the folder that holds the recordings' tables.")
    pages.fill("embedded.md", tables({m: results[m] for m in MODELS if m in results}), how)


if __name__ == "__main__":
    main()
