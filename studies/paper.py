"""The paper's experiments with every method: docs/reports/paper.md."""

from itertools import product

import numpy as np
from matplotlib.figure import Figure
from support import experiments, pages, runner
from support.experiments import EXPERIMENTS
from support.measures import VARIANTS, median
from support.pages import number, table

ALL = ("informed", "ekf", *VARIANTS)
# MSE in dB and log ANEES, as published for the pendulum with mismatched R at 10 dB.
PUBLISHED = {
    "ekf": (23.89, 4.12),
    "split_kalmannet": (-7.55, 1.25),
    "rkn": (-7.78, 0.22),
    "bkn_published": (-9.27, -0.08),
}
WITH_BOTH_GUIDES = ("pendulum_R", "navigation_Q")  # the experiments in which `bkn` has either
# Settings that are nearer to the paper than the default, and the experiments in which they run.
AS_PUBLISHED = {
    ("recentred", "empirical"): "Algorithm 1, the empirical loss",
    ("authors", "empirical"): "The authors' network, the empirical loss",
    ("authors", "nll"): "The authors' network, the Gaussian loss",
}
WITH_ALL_SETTINGS = ("canonical_Q", "pendulum_R")
Results = dict[str, runner.Result]


def _style(variant: str) -> dict[str, object]:
    if variant == "informed":
        return {"color": "black", "linestyle": ":", "zorder": 5}
    methods = [name for name in ALL[1:] if "+" not in name]
    method, _, guide = variant.partition("+")
    width = 2.5 if variant == "bkn" else 1.2
    return {"color": f"C{methods.index(method)}", "linestyle": "--" if guide else "-", "lw": width}


def against_noise(results: Results, names: list[str]) -> Figure:
    figure = Figure(figsize=(12, 3.4 * len(names) + 0.6), layout="constrained")
    labels = {"mse_db": "MSE (dB)", "anees": "ANEES", "trace_db": "predicted trace / states (dB)"}
    for name, axes in zip(names, figure.subplots(len(names), 3, squeeze=False), strict=True):
        levels = EXPERIMENTS[name].told.levels
        for ax, (score, label) in zip(axes, labels.items(), strict=True):
            for variant in ALL:
                values = [median(results, f"{name}/{variant}", str(n), score) for n in levels]
                ax.plot(levels, values, marker=".", label=variant, **_style(variant))
            ax.set(xlabel="1/r² (dB)", ylabel=label, xticks=levels, title=EXPERIMENTS[name].title)
            ax.grid(alpha=0.3)
        axes[1].set_yscale("log")
    figure.legend(*ax.get_legend_handles_labels(), loc="outside lower center", ncols=6)
    return figure


def over_time(results: Results, name: str, single_run: bool) -> Figure:
    """One panel a method, for the first state at the middle noise level."""
    figure, experiment = Figure(figsize=(12, 6.5), layout="constrained"), EXPERIMENTS[name]
    level, state = experiment.told.levels[1], experiment.told.model().states[0]
    shown = [variant for variant in ALL if variant != "bkn+gaussian"]
    for variant, ax in zip(shown, figure.subplots(3, 4, sharex=True).flat, strict=True):
        found = results[f"{name}/{variant}/0"][str(level)]
        error, deviation, eec, apec = (
            np.array(found[key], dtype=float) for key in ("error", "deviation", "eec", "apec")
        )
        steps = 2 * np.arange(len(error))
        if single_run:
            ax.fill_between(steps, -2 * deviation, 2 * deviation, alpha=0.3, label="±2σ")
            ax.plot(steps, error, color="black", lw=1, label="error")
        else:
            ax.semilogy(steps, apec, label="APEC (predicted)")
            ax.semilogy(steps, eec, color="black", lw=1, label="EEC (empirical)")
        ax.set_title(variant, fontsize=10)
    figure.suptitle(f"{experiment.title}, {level} dB: {state}")
    figure.supxlabel("step")
    figure.legend(*ax.get_legend_handles_labels(), loc="outside right upper")
    return figure


def summary(results: Results, names: list[str], titles: dict[str, str]) -> str:
    """Over the three levels: the mean of the excess MSE, and the range of the ANEES."""

    def cells(name: str, variant: str) -> list[str]:
        def at_levels(variant: str, score: str) -> np.ndarray:
            levels = map(str, EXPERIMENTS[name].told.levels)
            return np.array([median(results, f"{name}/{variant}", n, score) for n in levels])

        excess = (at_levels(variant, "mse_db") - at_levels("informed", "mse_db")).mean()
        anees = at_levels(variant, "anees")
        ends = (number(v, ".2f" if v < 10 else ",.0f") for v in (anees.min(), anees.max()))
        return [number(excess, "+.2f"), "–" if np.isnan(excess) else " to ".join(ends)]

    header = [text for n in names for text in (f"{EXPERIMENTS[n].title}: excess dB", "ANEES")]
    rows = (
        [title, *(cell for name in names for cell in cells(name, variant))]
        for variant, title in titles.items()
    )
    return table(["Method", *header], (row for row in rows if set(row[1:]) != {"–"}))


def pendulum_table(results: Results) -> str:
    def row(variant: str) -> list[str]:
        mse, anees = (
            median(results, f"pendulum_R/{variant}", "at_rest", s) for s in ("mse_db", "anees")
        )
        published = PUBLISHED.get(variant, (np.nan, np.nan))
        return [f"`{variant}`", *map(number, (mse, np.log(anees), *published))]

    header = ["Method", "MSE (dB)", "ln ANEES", "Published MSE (dB)", "Published log ANEES"]
    return table(header, map(row, ALL))


def main() -> None:
    how = runner.settings(__doc__)
    jobs, nearer = runner.Jobs(), list(WITH_ALL_SETTINGS[how.size(0, 1) :])
    for variant, name in product(reversed(ALL), ["pendulum_R"] if how.quick else EXPERIMENTS):
        if variant != "bkn+gaussian" or name in WITH_BOTH_GUIDES:
            jobs |= how.seeded(f"{name}/{variant}", variant, experiments.run, name, variant)
    for name, (network, loss) in product(nearer, AS_PUBLISHED):
        job = experiments.as_published, name, network, loss
        jobs |= how.seeded(f"{name}/{network} {loss}", "bkn_published", *job)
    results = runner.run("paper", jobs, how)
    titles = {" ".join(key): title for key, title in AS_PUBLISHED.items()}
    tables = {
        "published": pendulum_table(results),
        "settings": summary(results, nearer, titles | {"bkn_published": "The default"}),
    }
    for system in ["pendulum"] if how.quick else ["canonical", "pendulum", "navigation"]:
        names = [
            name for name in EXPERIMENTS if name.startswith(system) and f"{name}/ekf/0" in jobs
        ]
        tables[system] = summary(results, names, {name: f"`{name}`" for name in ALL})
        pages.save(against_noise(results, names), system, how)
    shown = "pendulum_R" if how.quick else "navigation_Q"
    pages.save(over_time(results, shown, single_run=True), "single_run", how)
    pages.save(over_time(results, shown, single_run=False), "apec_eec", how)
    pages.fill("paper.md", tables, how)


if __name__ == "__main__":
    main()
