"""The default filter in simulation: docs/reports/accuracy.md."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from support import awkward, pages, runner
from support.measures import each_seed, median, scores
from support.pages import number
from support.runner import Result, Settings
from support.scenarios import SCENARIOS, bimodal, coloured

import pbkn

JUMP = 200  # steps before the jump, and after
LASTING = ("sensor", "force")
Results = dict[str, Result]
Line = tuple[str, str]  # the case, and what was found


def mixed_levels(name: str, seed: int, how: Settings) -> Result:
    """Train on 300 trajectories of 50 steps at three noise levels; test on those and beyond."""
    scenario, levels = SCENARIOS[name], SCENARIOS[name].levels
    train = scenario.simulate(levels, how.size(300, 9), 50, seed)
    filt, result = how.fit(scenario.model(), train, "bkn", seed), {}
    cases = {str(level): (level, 1000, 50) for level in levels}
    cases |= {"louder": (levels[0] - 10, 100, 500), "quieter": (levels[-1] + 20, 100, 500)}
    for case, (level, count, steps) in cases.items():
        test = scenario.simulate([level], how.size(count, 3), how.size(steps, 5), 200 + level)
        ours, best = scores(filt.predict(test), test), scores(scenario.informed(level, test), test)
        result[case] = ours | {key: ours[key] - best[key] for key in ("mse_db", "nll")}
    for case, pair in (("up", levels[::-2]), ("down", levels[::2])):
        test = scenario.jump(pair, how.size(200, 2), JUMP, seed=300)
        anees = pbkn.score(filt.predict(test), test).anees_by_step.values[JUMP:]
        outside = np.nonzero((anees < 0.5) | (anees > 2))[0]
        result[case] = int(outside.max(initial=-1)) + 1
    test = scenario.simulate(levels, how.size(600, 3), 50, seed=400)
    result["mixed"] = scores(filt.predict(test), test)
    if name == "navigation":
        test = scenario.simulate([0], how.size(300, 3), 50, seed=450)
        informed = pbkn.fit(scenario.model(**scenario.noise(0)), test, method="ekf")
        ours, best = (scores(each.smooth(test), test) for each in (filt, informed))
        result["distances"] = np.mean([_distances(filt, y) for y in test.observed.values])
        result["smooth"] = ours | {"mse_db": ours["mse_db"] - best["mse_db"]}
        test = scenario.simulate(levels, 3, how.size(100_000, 50), seed=500)
        found, tenth = filt.predict(test), test.sizes["step"] // 10
        ends = {"step": slice(tenth)}, {"step": slice(-tenth, None)}
        result["long"] = [scores(found.isel(end), test.isel(end))["anees"] for end in ends]
        result["definite"] = bool(np.linalg.eigvalsh(found.covariance.fillna(0)).min() > 0)
    return result


def _distances(filt: pbkn.Filter, observations: np.ndarray) -> float:
    """The mean of those that a tracker gives for its own next observation, from the tenth on."""
    tracker, found = filt.stream(), []
    for y in observations:
        found += [tracker.distances([y])[0]] if found else [np.nan]
        tracker.step(y)
    return np.mean(found[min(10, len(found) - 1) :])


def little_data(name: str, seed: int, how: Settings) -> Result:
    scenario = SCENARIOS[name]
    train = scenario.simulate(scenario.levels, 9, 50, seed)
    test = scenario.simulate(scenario.levels, how.size(600, 3), 50, seed=400)
    filters = {v: how.fit(scenario.model(), train, v, seed) for v in ("bkn", "ekf_tuned")}
    ours, rival = (scores(filt.predict(test), test) for filt in filters.values())
    return ours | {key: ours[key] - rival[key] for key in ("mse_db", "nll")}


def two_modes(seed: int, how: Settings) -> Result:
    (ss, train), (_, test) = (bimodal(how.size(1000, 9), how.size(150, 9), s) for s in (seed, 600))
    ours, kalman = (scores(how.fit(ss, train, v, seed).predict(test), test) for v in ("bkn", "ekf"))
    return ours | {key: ours[key] - kalman[key] for key in ("mse_db", "nll")}


def lasting_errors(kind: str, seed: int, how: Settings) -> Result:
    ss, train, _ = coloured(kind, how.size(150, 9), seed)
    _, test, informed = coloured(kind, how.size(300, 3), 650)
    ours = scores(how.fit(ss, train, "bkn", seed).predict(test), test)
    return ours | {"mse_db": ours["mse_db"] - scores(informed, test)["mse_db"]}


def awkward_data(case: str, seed: int, how: Settings) -> Result:
    (ss, train), (_, test) = awkward.CASES[case](seed), awkward.CASES[case](700)
    result, later = {}, {"step": slice(2, None)}
    for variant in ("bkn", "ekf_tuned"):
        found = how.fit(ss, train, variant, seed).predict(test)
        settled = scores(found.isel(later), test.isel(later))["nll"]
        result[variant] = scores(found, test) | {"settled": settled}
    return result


def awkward_table(results: Results, cases: list[str]) -> str:
    def row(case: str) -> list[str]:
        def both(score: str, form: str) -> str:
            pair = (median(results, case, variant, score) for variant in ("bkn", "ekf_tuned"))
            return " against ".join(number(value, form) for value in pair)

        forms = {"rmse": ".3g", "nll": ".2f", "settled": ".2f", "coverage": ".1%"}
        return [case, *map(both, forms, forms.values())]

    return pages.table(
        ["Case", "RMSE", "NLL", "NLL from the third row", "Coverage"], map(row, cases)
    )


def _against_informed(results: Results, key: str, cases: list[str]) -> str:
    mse, nll, anees = (
        np.array([median(results, key, case, score) for case in cases])
        for score in ("mse_db", "nll", "anees")
    )
    return (
        f"MSE {number(mse.max(), '+.2f')} dB, NLL {number(nll.max(), '+.3f')}, "
        f"ANEES {anees.min():.2f} to {anees.max():.2f}"
    )


def simulated(results: Results, names: list[str]) -> Iterator[Line]:
    for name in names:
        levels = [str(level) for level in SCENARIOS[name].levels]
        yield f"{name}, trained levels", _against_informed(results, f"{name}/bkn", levels)
    for name in names:
        yield (
            f"{name}, unseen levels",
            _against_informed(results, f"{name}/bkn", ["louder", "quieter"]),
        )
    for name in names:
        up, down = (median(results, f"{name}/bkn", case) for case in ("up", "down"))
        yield f"{name}, 20 dB jump", f"{up:.0f} steps after a jump up, {down:.0f} after one down"
    for name in names:
        mse, nll, coverage, share = (
            median(results, f"{name}/nine", score)
            for score in ("mse_db", "nll", "coverage", "epistemic_share")
        )
        with_300 = median(results, f"{name}/bkn", "mixed", "epistemic_share")
        found = (
            f"MSE {number(mse, '+.2f')} dB, NLL {number(nll, '+.2f')}, coverage {coverage:.1%}, "
            f"epistemic {share:.3%} (with 300: {with_300:.3%})"
        )
        yield f"{name}, 9 trajectories", found
    first, last = median(results, "navigation/bkn", "long")
    definite = "always" if all(each_seed(results, "navigation/bkn", "definite")) else "not always"
    found = f"ANEES {first:.2f} in the first tenth, {last:.2f} in the last; {definite} definite"
    yield "navigation, 100,000 steps", found
    mean = median(results, "navigation/bkn", "distances")
    yield "navigation, `distances`", f"{mean:.2f} on average for the right pair, where χ² has 2"
    gain = -median(results, "bimodal", "mse_db")
    yield "bimodal noise", f"{number(gain)} dB better than the Kalman filter"


def learned(results: Results) -> Iterator[Line]:
    cases = {f"Gauss-Markov {kind}": [f"lasting {kind}"] for kind in LASTING}
    for case, path in (cases | {"navigation, smoothed": ["navigation/bkn", "smooth"]}).items():
        excess, anees = (median(results, *path, score) for score in ("mse_db", "anees"))
        yield case, f"MSE {number(excess, '+.2f')} dB, ANEES {anees:.2f}"


def main() -> None:
    how = runner.settings(__doc__)
    names, jobs = ["navigation"] if how.quick else list(SCENARIOS), {}
    for seed in how.seeds:
        for name in names:
            jobs[f"{name}/bkn/{seed}"] = partial(mixed_levels, name, seed, how)
            jobs[f"{name}/nine/{seed}"] = partial(little_data, name, seed, how)
        jobs[f"bimodal/{seed}"] = partial(two_modes, seed, how)
        jobs |= {
            f"lasting {kind}/{seed}": partial(lasting_errors, kind, seed, how) for kind in LASTING
        }
    cases = ["tracks of ten rows"] if how.quick else list(awkward.CASES)
    for case in cases:
        jobs |= how.seeded(case, "bkn", awkward_data, case)
    results = runner.run("accuracy", jobs, how)
    header = ["Case", "Found"]
    tables = {
        name: pages.table(header, lines)
        for name, lines in (("simulated", simulated(results, names)), ("learned", learned(results)))
    }
    pages.fill("accuracy.md", tables | {"awkward": awkward_table(results, cases)}, how)


if __name__ == "__main__":
    main()
