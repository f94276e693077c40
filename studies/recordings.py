"""Every method on the real recordings: docs/reports/recordings.md."""

import numpy as np
from matplotlib.figure import Figure
from support import measures, pages, runner, tasks
from support.measures import median, spread
from support.pages import number

VARIANTS = [variant for variant in measures.VARIANTS if "+" not in variant]
PARTS = ("drift", "push", "delay", "correction", "network", "readout")
Results = dict[str, runner.Result]


def _coverage(variant: str) -> str:
    """Only bkn's radius differs from the Gaussian's."""
    return "radius_coverage" if variant.partition("+")[0] == "bkn" else "coverage"


def table(results: Results, name: str) -> str:
    def row(variant: str) -> list[str]:
        forms = {"rmse": ".3g", "nll": ".2f", "anees": ".2f", _coverage(variant): ".1%"}
        return [
            f"`{variant}`",
            *(spread(results, f"{name}/{variant}", s, form) for s, form in forms.items()),
        ]

    present = [variant for variant in VARIANTS if f"{name}/{variant}/0" in results]
    return pages.table(
        ["Method", "RMSE", "NLL", "ANEES", "Inside the 95% radius"], map(row, present)
    )


def in_turn(results: Results) -> dict[str, str]:
    """Pooled over all recordings by their labels, and the worst recording's."""

    def found(name: str, variant: str, are_gaps: bool) -> list[runner.Result]:
        turns = (results[f"{name} in turn/{variant}/{i}"] for i in range(len(tasks.TURNS[name])))
        each = ((key, own) for turn in turns for key, own in turn.items() if isinstance(own, dict))
        return [own for key, own in each if (key == "gaps") == are_gaps]

    def row(name: str, variant: str) -> list[str]:
        each = found(name, variant, False)
        keys = "rmse", "nll", _coverage(variant), "labels"
        rmse, nll, inside, labels = (np.array([own[key] for own in each], float) for key in keys)
        pooled = [np.average(values, weights=labels) for values in (rmse**2, nll, inside)]
        return [
            name,
            f"`{variant}`",
            f"{np.sqrt(pooled[0]):.3g} ({rmse.max():.3g})",
            f"{number(pooled[1])} ({number(nll.max())})",
            f"{pooled[2]:.1%} ({inside.min():.0%})",
        ]

    def in_gaps(name: str, variant: str, how: str) -> str:
        each = found(name, variant, True)
        squares, labels = ([own[key] for own in each] for key in (how, "labels"))
        return f"{np.sqrt(np.average(squares, weights=labels)):.3g}"

    names, pair = [name for name in tasks.TURNS if f"{name} in turn/bkn/0" in results], VARIANTS[:2]
    gapped = [name for name in names if found(name, "bkn", True)]
    columns = [(variant, how) for variant in pair for how in ("predict", "smooth")]
    return {
        "in turn": pages.table(
            ["Task", "Method", "RMSE", "NLL", "Inside the 95% radius"],
            (row(name, variant) for name in names for variant in pair),
        ),
        "gaps": pages.table(
            ["Task", *(f"`{variant}`, {how}" for variant, how in columns)],
            ([name, *(in_gaps(name, *column) for column in columns)] for name in gapped),
        ),
    }


def from_little(results: Results) -> str:
    def row(name: str, variant: str) -> list[str]:
        forms = {"rmse": ".3g", "nll": ".2f", _coverage(variant): ".1%"}
        found = results[f"{name} from little"][variant]
        return [name, f"`{variant}`", *(number(found[key], form) for key, form in forms.items())]

    names = [name for name in tasks.LITTLE if f"{name} from little" in results]
    rows = (row(name, variant) for name in names for variant in VARIANTS[:2])
    return pages.table(["Task", "Method", "RMSE", "NLL", "Inside the 95% radius"], rows)


def parts(results: Results, names: list[str]) -> str:
    def gain(name: str, part: str) -> str:
        runs = [
            found["history"] for key, found in results.items() if key.startswith(f"{name}/bkn/")
        ]
        return number(np.median([history.get(f"gain_{part}", np.nan) for history in runs]), ".3f")

    return pages.table(
        ["Task", *PARTS], ([name, *(gain(name, part) for part in PARTS)] for name in names)
    )


def later(results: Results, names: list[str]) -> dict[str, str]:
    def of(name: str, *path: str) -> float:
        return median(results, f"{name}/bkn", *path)

    def smoothed(name: str) -> list[str]:
        rmse, nll, inside = (of(name, "smooth", s) for s in ("rmse", "nll", "radius_coverage"))
        changes = number(rmse / of(name, "rmse") - 1, "+.0%"), number(nll - of(name, "nll"), "+.2f")
        return [
            name,
            f"{rmse:.3g} ({changes[0]})",
            f"{number(nll)} ({changes[1]})",
            f"{inside:.1%}",
        ]

    def ahead(name: str, rows: int) -> str:
        rmse, inside = (of(name, f"ahead {rows}", s) for s in ("rmse", "radius_coverage"))
        return f"{rmse:.3g}; {inside:.1%}"

    return {
        "smoothing": pages.table(
            ["Task", "RMSE", "NLL", "Inside the 95% radius"], map(smoothed, names)
        ),
        "forecasts": pages.table(
            ["Task", *(f"{rows} ahead" for rows in tasks.HORIZONS)],
            ([name, *(ahead(name, rows) for rows in tasks.HORIZONS)] for name in names),
        ),
    }


def overview(results: dict[str, runner.Result], names: list[str]) -> Figure:
    figure = Figure(figsize=(3 * len(names) + 1, 6), layout="constrained")
    colours = ["C0" if variant == "bkn" else "0.45" for variant in VARIANTS]
    columns = figure.subplots(2, len(names), sharey=True, squeeze=False).T
    for name, (top, bottom) in zip(names, columns, strict=True):
        rmse, coverage = (
            np.array([median(results, f"{name}/{variant}", score(variant)) for variant in VARIANTS])
            for score in (lambda _: "rmse", _coverage)
        )
        ratios = rmse / rmse[VARIANTS.index("ekf_tuned")]
        top.scatter(ratios, VARIANTS, c=colours)
        top.set(title=name, xlabel="RMSE over ekf_tuned's", ylim=(len(rmse) - 0.5, -0.5))
        if ratios.max() > 3:
            top.set_xscale("log", base=2)
            top.xaxis.set_major_formatter("{x:g}")
        bottom.barh(VARIANTS, 100 * np.nan_to_num(coverage), color=colours)
        bottom.set(xlabel="% inside the 95% region", xlim=(0, 100))
        for ax, ideal in ((top, 1), (bottom, 95)):
            ax.axvline(ideal, color="black", lw=0.8)
    return figure


def main() -> None:
    how = runner.settings(__doc__, recordings=True)
    results = runner.run("recordings", tasks.jobs(VARIANTS, how), how)
    names = [name for name in tasks.TASKS if f"{name}/bkn/0" in results]
    if not names:
        raise SystemExit("Give the folder that holds the recordings' tables.")
    pages.save(
        overview(results, [name for name in names if name in tasks.COMMON]), "recordings", how
    )
    tables = {name: table(results, name) for name in names} | {"parts": parts(results, names)}
    tables["little"] = from_little(results)
    pages.fill("recordings.md", tables | later(results, names) | in_turn(results), how)


if __name__ == "__main__":
    main()
