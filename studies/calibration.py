"""Do the calibration checks work? The figures and pictures of docs/calibration.md.

python studies/calibration.py [--quick] [-o DIR] [--nclt TABLE]
"""

import argparse
import json
import tempfile
import time
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

import pbkn

ROOT = Path(__file__).parents[1]
F = np.eye(4) + np.eye(4, k=2)
Q = 0.01 * np.kron([[1 / 3, 1 / 2], [1 / 2, 1]], np.eye(2))  # white acceleration
R = np.eye(2)
FACTORS = {"exact": 1.0, "halved": 0.5, "doubled": 2.0}
LEVELS = (0.5, 0.9, 0.99)
Table = list[dict[str, Any]]


def navigation(Q: np.ndarray = Q, R: np.ndarray = R) -> pbkn.StateSpace:
    return pbkn.models.constant_velocity(["x", "y"], Q=Q, R=R, initial_covariance=np.eye(4))


def exact_filter(data: xr.Dataset) -> xr.Dataset:
    return pbkn.fit(navigation(), data, method="ekf", progress=False).predict(data)


def variants(estimates: xr.Dataset) -> dict[str, xr.Dataset]:
    covariance = estimates["covariance"]
    return {name: estimates.assign(covariance=k * covariance) for name, k in FACTORS.items()}


def verdicts(trajectories: int, steps: int, seeds: int) -> Table:
    """How often each verdict is given, and each band left, over independent data sets."""
    counts: dict[str, Counter[str]] = {name: Counter() for name in FACTORS}
    for seed in range(seeds):
        data = pbkn.simulate(navigation(), trajectories=trajectories, steps=steps, seed=seed)
        for name, estimates in variants(exact_filter(data)).items():
            scores = pbkn.score(estimates, data, checks=True)
            counts[name][scores["verdict"].item()] += 1
            counts[name]["leaves the coverage band"] += scores["coverage_check"].item() == "outside"
            counts[name]["leaves the PIT band of x"] += scores["pit_check"].values[0] == "outside"
    return [
        {"trajectories": trajectories, "steps": steps, "seeds": seeds, "covariance": name}
        | {outcome: count / seeds for outcome, count in sorted(found.items())}
        for name, found in counts.items()
    ]


def heavy_tailed(trajectories: int, seed: int, steps: int = 50) -> xr.Dataset:
    """Navigation with Student-t noise of three degrees of freedom, on states and observations."""
    rng = np.random.default_rng(seed)
    x, truth = rng.normal(size=(trajectories, 4)), np.empty((trajectories, steps, 4))
    for step in range(steps):
        x = truth[:, step] = x @ F.T + rng.standard_t(3, x.shape) @ np.linalg.cholesky(Q).T
    observed = truth[..., :2] + rng.standard_t(3, (trajectories, steps, 2))
    return pbkn.dataset(navigation(), observed=observed, truth=truth, initial_state=np.zeros(4))


def conformal(seeds: int, tested: int) -> Table:
    """The coverage of a mistuned `ekf` on fresh data, after calibrating on 300 trajectories."""
    test = heavy_tailed(tested, seed=0)
    mistuned = pbkn.fit(navigation(Q=4 * Q, R=R / 4), test, method="ekf", progress=False)
    estimates, one = mistuned.predict(test), test.isel(trajectory=[0])
    error = (test["truth"] - estimates["estimate"]).values[..., None]
    distance = np.sqrt(error.mT @ np.linalg.solve(estimates["covariance"].values, error))

    def coverage(filt: pbkn.Filter) -> list[float]:
        radii = [float(filt.predict(one, level=level)["radius"]) for level in LEVELS]
        return [float(np.mean(distance <= radius)) for radius in radii]

    found = [coverage(mistuned.calibrate(heavy_tailed(300, 1 + seed))) for seed in range(seeds)]
    return [
        {
            "level": level,
            "seeds": seeds,
            "gaussian": gaussian,
            "mean": held.mean(),
            "least": held.min(),
            "most": held.max(),
            "within -1.5 and +3 points": np.mean((held >= level - 0.015) & (held <= level + 0.03)),
        }
        for level, gaussian, held in zip(LEVELS, coverage(mistuned), np.array(found).T, strict=True)
    ]


def recut(dataset: xr.Dataset, names: list[str], steps: int) -> xr.Dataset:
    """The same rows as trajectories of another length."""
    variables = {
        name: (
            dataset[name].dims,
            dataset[name].values.reshape(-1, steps, *dataset[name].shape[2:]),
        )
        for name in names
    }
    return xr.Dataset(variables, {"state": dataset["state"].values})


def cost(rows: int, lengths: list[int]) -> Table:
    """The time and the size of a report on three filters, each with `rows` rows of four states."""
    data = pbkn.simulate(navigation(), trajectories=rows // 200, steps=200)
    estimates, table = exact_filter(data), []
    for steps in lengths:
        filters = variants(recut(estimates, ["estimate", "covariance", "nis"], steps))
        truth = recut(data, ["truth", "observed"], steps)
        with tempfile.TemporaryDirectory() as folder:
            start = time.perf_counter()
            size = pbkn.report(filters, truth, f"{folder}/report.html").stat().st_size
            seconds = time.perf_counter() - start
        shape = {"trajectories": rows // steps, "steps": steps}
        table.append(shape | {"seconds": seconds, "megabytes": size / 1e6})
    return table


def pictures(folder: Path) -> None:
    data = pbkn.simulate(navigation(), trajectories=100, steps=60)
    data["observed"][:, 30:40] = np.nan
    filters = variants(exact_filter(data))
    for name, options in {
        "reliability": {},
        "pit": {"states": ["x", "y"]},
        "apec_eec": {"states": ["x"]},
        "track": {},
        "errors": {"states": ["x"]},
    }.items():
        figure = getattr(pbkn.plots, name)(filters, data, **options)
        figure.savefig(folder / f"calibration_{name}.png", dpi=90)


def nclt(table: Path, page: Path, steps: int | None) -> None:
    """The report on the NCLT GPS task."""
    ss = pbkn.models.constant_velocity(["x", "y"], Q=10 * Q, R=25 * R, initial_covariance=25.0)
    data = pbkn.read_table(table, ss)
    test = data.sel(trajectory=["2012-11-16", "2013-02-23"])
    train = data.drop_sel(trajectory=test["trajectory"].values)
    filters = {"ekf": pbkn.fit(ss, train, method="ekf")}
    for method in ("ekf_tuned", "bkn", "kalmannet1", "recursive_kalmannet"):
        filters[method] = pbkn.fit(ss, train, method=method, steps=steps)
    print(pbkn.report({name: filt.predict(test) for name, filt in filters.items()}, test, page))


def rounded(table: Table) -> Table:
    return [
        {
            name: round(float(value), 4) if isinstance(value, float) else value
            for name, value in row.items()
        }
        for row in table
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a small run; needs -o")
    parser.add_argument("-o", type=Path, metavar="DIR", help="write here, not into the checkout")
    parser.add_argument("--nclt", type=Path, metavar="TABLE", help="write only nclt.html, from it")
    arguments = parser.parse_args()
    quick, output = arguments.quick, arguments.o
    if quick and not output:
        parser.error("--quick needs -o DIR, so that it does not replace the full results")
    if output:
        output.mkdir(parents=True, exist_ok=True)
    if arguments.nclt:
        return nclt(arguments.nclt, (output or Path()) / "nclt.html", 3 if quick else None)

    sizes = [(20, 50)] if quick else [(100, 50), (20, 50), (5, 200), (1, 1000), (3, 30)]
    results = {
        "verdicts": [row for size in sizes for row in verdicts(*size, 2 if quick else 200)],
        "conformal": conformal(2, 500) if quick else conformal(200, 20_000),
        "report": cost(200, [200]) if quick else cost(1_000_000, [10, 200, 1_000_000]),
    }
    results = {name: rounded(table) for name, table in results.items()}
    for name, table in results.items():
        print(name, *table, sep="\n  ")
    text = json.dumps(results, indent=1) + "\n"
    (output or ROOT / "studies/results").joinpath("calibration.json").write_text(text)
    pictures(output or ROOT / "docs/figures")


if __name__ == "__main__":
    main()
