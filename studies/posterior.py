"""Whether the posterior, the paths and a prior hold what they claim: docs/reports/posterior.md."""

import time
from functools import partial

import numpy as np
import torch
import xarray as xr
from matplotlib.figure import Figure
from support import pages, runner
from support.measures import each_seed, scores
from support.pages import number
from support.runner import Result, Settings
from support.scenarios import bimodal
from torch import Tensor

import pbkn

TRUE = {"stiffness": 1.0, "hardening": 0.5, "damping": 0.3}
GUESSED = {"stiffness": 1.4, "hardening": 0.35, "damping": 0.4}
ERRORS = {"white": 0.0, "lasting": 0.9}  # the share of the sensor's error that is kept in a step
TRACKS, FORCES = (1, 3, 10, 30), (1.0, 2.0, 4.0, 8.0)  # training has the first force
Results = dict[str, Result]


def duffing(parameters: dict[str, float]) -> pbkn.StateSpace:
    def f(
        x: Tensor, u: Tensor, dt: Tensor, stiffness: Tensor, hardening: Tensor, damping: Tensor
    ) -> Tensor:
        place, speed = x.split(1, dim=-1)
        speed = speed + dt * (u - stiffness * place - hardening * place**3 - damping * speed)
        return torch.cat([place + dt * speed, speed], dim=-1)

    names = {"states": ["x", "v"], "observations": ["x"], "inputs": ["force"]}
    return pbkn.StateSpace(f, lambda x: x[..., :1], **names, dt=0.1, parameters=parameters)


def driven(tracks: int, seed: int, force: float = 1.0, kept: float = 0.0) -> xr.Dataset:
    """Tracks of 100 steps, whose sensor has an error of 0.1."""
    rng = np.random.default_rng([seed, 3])
    controls = rng.normal(0, 1.5 * force, (tracks, 10, 1)).repeat(10, axis=1)
    size = {"trajectories": tracks, "steps": 100, "seed": seed}
    data = pbkn.simulate(duffing(TRUE), **size, Q=[1e-4, 4e-3], R=0.01, controls=controls)
    error = data.observed.values - data.truth.values[..., :1]
    for step in range(1, error.shape[1]):
        error[:, step] = kept * error[:, step - 1] + np.sqrt(1 - kept**2) * error[:, step]
    return data.assign(observed=data.observed.copy(data=data.truth.values[..., :1] + error))


def intervals(errors: str, seed: int, how: Settings) -> Result:
    """The posterior is fixed before the network is trained, so that is left out."""
    data = driven(5, seed, kept=ERRORS[errors])
    filt = pbkn.fit(duffing(GUESSED), data, steps=0, seed=seed, progress=False)
    draws = filt.parameters.to_dataframe()[list(TRUE)] / list(TRUE.values()) - 1
    low, high = draws.quantile([0.05, 0.95]).values
    return {
        "holds": (low < 0) & (high > 0),
        "error": draws.mean(),
        "deviation": draws.std(),
        "correlation": draws.stiffness.corr(draws.hardening),
    }


def short_tracks(seed: int, how: Settings) -> Result:
    steps = how.size(150, 9)
    (ss, train), (_, test) = bimodal(3, steps, seed), bimodal(how.size(200, 3), steps, 600)
    filt, result = how.fit(ss, train, "bkn", seed), Result()
    for members in (1, 20):
        each = [scores(filt.predict(test, members=members, seed=i), test) for i in range(4)]
        result[str(members)] = {key: np.mean([own[key] for own in each]) for key in each[0]}
    return result | {"ekf_robust": scores(how.fit(ss, train, "ekf_robust", 0).predict(test), test)}


def epistemic(tracks: int, seed: int, how: Settings) -> Result:
    filt = how.fit(duffing(GUESSED), driven(tracks, seed), "bkn", seed, faults=False)
    tests = {str(force): driven(how.size(100, 2), 700, force) for force in FORCES}
    return {force: scores(filt.predict(test), test) for force, test in tests.items()}


def paths(method: str, seed: int, how: Settings) -> Result:
    """For each of the two kinds of draw, the share of the tracks whose 95% interval holds."""
    ss = pbkn.models.constant_velocity(["x", "y"], Q=[0, 0, 0.05, 0.05], R=1.0)
    train, test = (
        pbkn.simulate(ss, trajectories=how.size(count, 3), steps=50, seed=own)
        for count, own in ((50, seed), (200, 800 + seed))
    )
    ensemble, result = how.fit(ss, train, method, seed).sample(test, paths=True), Result()
    measures = {
        "length": lambda x: np.linalg.norm(np.diff(x[..., :2], axis=-2), axis=-1).sum(-1),
        "peak": lambda x: np.linalg.norm(x[..., 2:], axis=-1).max(-1),
    }
    for kind, draws in (("path", ensemble.path_draw), ("state", ensemble.state_draw[0])):
        for name, measure in measures.items():
            low, high = np.quantile(measure(draws.values), [0.025, 0.975], axis=0)
            true = measure(test.truth.values)
            result[f"{kind} {name}"] = np.mean((low <= true) & (true <= high))
    return result


def updated(seed: int, how: Settings) -> Result:
    """A first fit on 100 tracks, and then a short log, or one whose sensor is five times worse."""
    ss, result = pbkn.models.constant_velocity(["x", "y"]), Result()

    def log(tracks: int, R: float, own: int) -> xr.Dataset:
        size = {"trajectories": tracks, "steps": how.size(100, 20), "seed": own}
        return pbkn.simulate(ss, **size, Q=[0, 0, 0.01, 0.01], R=R)

    def fitted(data: xr.Dataset, **options: object) -> tuple[pbkn.Filter, float]:
        began = time.process_time()
        return how.fit(ss, data, "bkn", seed, **options), time.process_time() - began

    old, first = fitted(log(how.size(100, 4), 1.0, seed))
    for case, (tracks, R) in {"One more track": (1, 1.0), "A worse sensor": (5, 25.0)}.items():
        today, test = log(tracks, R, 100 + seed), log(how.size(200, 2), R, 900)
        (newer, seconds), (alone, _) = fitted(today, prior=old), fitted(today)
        filters = {"old": old, "newer": newer, "alone": alone}
        result[case] = {key: scores(filt.predict(test), test) for key, filt in filters.items()}
        result[case]["time"] = seconds / first
    return result


def _mean(results: Results, key: str, *path: str) -> np.ndarray:
    return np.mean(each_seed(results, key, *path), axis=0)


def interval_table(results: Results) -> str:
    def row(errors: str) -> list[str]:
        key = f"intervals/{errors}"
        found = np.array(each_seed(results, key, "error"))
        widths = _mean(results, key, "deviation") / np.sqrt((found**2).mean(0))
        correlations = _mean(results, key, "correlation"), np.corrcoef(found.T)[0, 1]
        return [
            errors,
            ", ".join(f"{share:.0%}" for share in _mean(results, key, "holds")),
            ", ".join(map(number, widths)),
            *map(number, correlations),
        ]

    header = ["The sensor's error", "90% intervals that hold", "Deviation over the RMS error"]
    present = [errors for errors in ERRORS if f"intervals/{errors}/0" in results]
    return pages.table([*header, "Correlation claimed", "and found"], map(row, present))


def short_table(results: Results) -> str:
    forms = {"rmse": ".3f", "nll": ".3f", "coverage": ".1%", "radius_coverage": ".1%"}
    titles = {"ekf_robust": "`ekf_robust`", "1": "`bkn`, one member", "20": "`bkn`, twenty"}
    rows = (
        [title, *(number(_mean(results, "short", key, k), form) for k, form in forms.items())]
        for key, title in titles.items()
    )
    return pages.table(["Filter", "RMSE", "NLL", "Coverage", "Inside the 95% radius"], rows)


def shares(results: Results) -> Figure:
    figure = Figure(figsize=(9, 3.3), layout="constrained")
    labels = {"epistemic_share": "epistemic share (%)", "radius_coverage": "inside the radius (%)"}
    for ax, (score, label) in zip(figure.subplots(1, 2), labels.items(), strict=True):
        for tracks in (own for own in TRACKS if f"epistemic/{own}/0" in results):
            found = [100 * _mean(results, f"epistemic/{tracks}", str(k), score) for k in FORCES]
            ax.plot(FORCES, found, "o-", label=f"fitted on {100 * tracks:,} rows")
        ax.set(xlabel="the force, over that in training", ylabel=label, xscale="log")
        ax.set_xticks(FORCES, [f"{force:g}" for force in FORCES])
        ax.minorticks_off()
    figure.axes[0].set_yscale("log")
    ax.axhline(95, color="black", lw=0.8)
    figure.legend(*ax.get_legend_handles_labels(), loc="outside lower center", ncols=4)
    return figure


def path_table(results: Results) -> str:
    keys = [f"{kind} {name}" for kind in ("path", "state") for name in ("length", "peak")]
    rows = (
        [f"`{method}`", *(f"{_mean(results, f'paths/{method}', key):.0%}" for key in keys)]
        for method in ("ekf", "bkn")
    )
    return pages.table(
        ["Method", "`path_draw`: length", "peak", "`state_draw`: length", "peak"], rows
    )


def prior_table(results: Results) -> str:
    def cell(case: str, key: str) -> str:
        rmse, nll = (_mean(results, "prior", case, key, score) for score in ("rmse", "nll"))
        return f"{rmse:.3f}; {number(nll, '.3f')}"

    def row(case: str) -> list[str]:
        cells = (cell(case, key) for key in ("old", "newer", "alone"))
        return [case, *cells, f"{_mean(results, 'prior', case, 'time'):.0%}"]

    header = ["Today's log", "The old filter", "With it as the prior", "Without a prior", "Time"]
    return pages.table(header, map(row, ("One more track", "A worse sensor")))


def main() -> None:
    how, jobs = runner.settings(__doc__), {}
    for errors in list(ERRORS)[: how.size(2, 1)]:
        for i in range(how.size(40, 2)):
            jobs[f"intervals/{errors}/{i}"] = partial(intervals, errors, i, how)
    jobs |= {f"short/{i}": partial(short_tracks, i, how) for i in range(how.size(12, 1))}
    for seed in how.seeds:
        for tracks in TRACKS[: how.size(len(TRACKS), 1)]:
            jobs[f"epistemic/{tracks}/{seed}"] = partial(epistemic, tracks, seed, how)
        jobs |= {f"paths/{own}/{seed}": partial(paths, own, seed, how) for own in ("ekf", "bkn")}
        jobs[f"prior/{seed}"] = partial(updated, seed, how)
    results = runner.run("posterior", jobs, how)
    pages.save(shares(results), "epistemic", how)
    tables = {"intervals": interval_table, "short": short_table}
    tables |= {"paths": path_table, "prior": prior_table}
    pages.fill("posterior.md", {name: table(results) for name, table in tables.items()}, how)


if __name__ == "__main__":
    main()
