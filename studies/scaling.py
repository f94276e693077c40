"""Accuracy and calibration against training data and members: docs/reports/scaling.md."""

from functools import partial

from matplotlib.figure import Figure
from support import pages, runner
from support.measures import median, scores
from support.pages import number
from support.runner import Result, Settings
from support.scenarios import SCENARIOS, bimodal

SIZES, MEMBERS = (3, 10, 100, 1000), (1, 2, 5, 10, 20, 50, 100)
TABLED = (1, 5, 20, 100)  # of the members
LABELS = {"mse_db": "MSE over the Kalman filter (dB)", "anees": "ANEES", "coverage": "coverage"}
FORMS = {"mse_db": "+.2f", "anees": ".2f", "coverage": ".1%", "epistemic_share": ".2%"}


def with_data(variant: str, size: int, seed: int, how: Settings) -> Result:
    """Bimodal noise: there the network has something to learn."""
    steps = how.size(150, 6)
    (ss, train), (_, test) = bimodal(size, steps, seed), bimodal(how.size(500, 5), steps, 600)
    filt, result = how.fit(ss, train, variant, seed), {}
    kalman = scores(how.fit(ss, train, "ekf", seed).predict(test), test)["mse_db"]
    for members in MEMBERS if size == 100 and variant == "bkn" else [20]:
        found = scores(filt.predict(test, members=members), test)
        result[str(members)] = found | {"mse_db": found["mse_db"] - kalman}
    return result


def published(recenter: bool, seed: int, how: Settings) -> Result:
    scenario, steps = SCENARIOS["canonical"], how.size(50, 6)
    train, test = (scenario.simulate([0], how.size(300, 9), steps, own) for own in (seed, 600))
    filt, result = how.fit(scenario.model(), train, "bkn_published", seed, recenter=recenter), {}
    kalman = scores(scenario.informed(0, test), test)["mse_db"]
    for members in MEMBERS:
        found = scores(filt.predict(test, members=members), test)
        result[str(members)] = found | {"mse_db": found["mse_db"] - kalman}
    return result


def show(curves: dict[str, dict[int, dict[str, float]]], axis: str) -> tuple[Figure, str]:
    figure = Figure(figsize=(11, 3.2), layout="constrained")
    for ax, (score, label) in zip(figure.subplots(1, 3), LABELS.items(), strict=True):
        for name, curve in curves.items():
            ax.plot(list(curve), [point[score] for point in curve.values()], "o-", label=name)
        is_wide = score == "anees" and ax.get_ylim()[1] > 5
        ax.set(xlabel=axis, ylabel=label, xscale="log", yscale="log" if is_wide else "linear")
        ax.axhline({"mse_db": 0, "anees": 1, "coverage": 0.95}[score], color="black", lw=0.8)
    figure.legend(*ax.get_legend_handles_labels(), loc="outside lower center", ncols=3)
    rows = (
        [f"`{name}`", str(x), *(number(point[score], form) for score, form in FORMS.items())]
        for name, curve in curves.items()
        for x, point in curve.items()
        if axis != "members" or x in TABLED
    )
    header = ["Method", axis.capitalize(), "MSE (dB)", "ANEES", "Coverage", "Epistemic share"]
    return figure, pages.table(header, rows)


def main() -> None:
    how = runner.settings(__doc__)
    sizes = (100,) if how.quick else SIZES
    jobs = {
        f"{variant}/{size}/{seed}": partial(with_data, variant, size, seed, how)
        for variant in ("bkn", "ekf_tuned")
        for size in sizes
        for seed in how.seeds
    }
    for flag in (True, False):
        jobs |= how.seeded(f"published/{flag}", "bkn_published", published, flag)
    results = runner.run("scaling", jobs, how)

    def point(key: str, members: int) -> dict[str, float]:
        return {score: median(results, key, str(members), score) for score in FORMS}

    by_size = {v: {size: point(f"{v}/{size}", 20) for size in sizes} for v in ("bkn", "ekf_tuned")}
    keys = {"bkn": "bkn/100", "bkn_published": "published/False"}
    keys["bkn_published, recenter=True"] = "published/True"
    by_members = {name: {j: point(key, j) for j in MEMBERS} for name, key in keys.items()}
    tables = {}
    for axis, curves in (("trajectories", by_size), ("members", by_members)):
        figure, tables[axis] = show(curves, axis)
        pages.save(figure, axis, how)
    pages.fill("scaling.md", tables, how)


if __name__ == "__main__":
    main()
