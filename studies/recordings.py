"""Every method on the real recordings: docs/reports/recordings.md."""

import numpy as np
from matplotlib.figure import Figure
from support import measures, pages, runner, tasks
from support.measures import each_seed, median
from support.pages import number

VARIANTS = [variant for variant in measures.VARIANTS if variant != "bkn_published+gaussian"]


def table(results: dict[str, runner.Result], name: str) -> str:
    def row(variant: str) -> list[str]:
        key, cells = f"{name}/{variant}", [f"`{variant}`"]
        for score, form in (("rmse", ".3g"), ("nll", ".2f"), ("anees", ".2f"), ("coverage", ".1%")):
            values, cell = each_seed(results, key, score), number(median(results, key, score), form)
            if len(values) > 1:
                cell += f" ({number(min(values), form)} to {number(max(values), form)})"
            cells.append(cell)
        return cells

    return pages.table(["Method", "RMSE", "NLL", "ANEES", "Coverage"], map(row, VARIANTS))


def overview(results: dict[str, runner.Result], names: list[str]) -> Figure:
    figure = Figure(figsize=(3 * len(names) + 1, 6), layout="constrained")
    colours = ["C0" if variant == "bkn" else "0.45" for variant in VARIANTS]
    columns = figure.subplots(2, len(names), sharey=True, squeeze=False).T
    for name, (top, bottom) in zip(names, columns, strict=True):
        rmse, coverage = (
            np.array([median(results, f"{name}/{variant}", score) for variant in VARIANTS])
            for score in ("rmse", "coverage")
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
    pages.save(overview(results, names), "recordings", how)
    pages.fill("recordings.md", {name: table(results, name) for name in names}, how)


if __name__ == "__main__":
    main()
