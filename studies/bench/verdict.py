"""How two contenders differ on the same rows, and whether that is more than chance."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple

import numpy as np
from scipy.stats import t as student

from bench.running import Outcome
from bench.scoring import FAULT, Sums

CONFIDENCE = 0.95
NEGLIGIBLE = 0.01  # in the logarithm of the RMSE, or in nats: too little to call worse or better
FAULTS = " faults"  # after a task's name, for its cases with a fault


class Figures(NamedTuple):
    """One contender on one task."""

    sums: dict[str, np.ndarray]  # the `Sums` of each recording
    fit: float  # the mean over the turns, in filterpy steps

    @property
    def total(self) -> Sums:
        return Sums(*np.sum(list(self.sums.values()), axis=0))

    @property
    def rmse(self) -> float:
        return np.exp(log_rmse(self.total))


def log_rmse(sums: Sums) -> float:
    return np.log(sums.squares / sums.rows) / 2


def nll(sums: Sums) -> float:
    return sums.nll / sums.rows


MEASURES = log_rmse, nll


def by_task(outcomes: Mapping[str, Outcome], by_case: bool = False) -> dict[str, Figures]:
    """A task of which any turn could not run is left out."""
    sums, fits = defaultdict(lambda: defaultdict(float)), defaultdict(list)
    failed = {turn.partition("/")[0] for turn, own in outcomes.items() if "error" in own}
    for turn, outcome in outcomes.items():
        if (task := turn.partition("/")[0]) in failed:
            continue
        for case, recordings in outcome["cases"].items():
            name = f"{task}, {case}" if by_case else task + FAULTS * case.startswith(FAULT)
            fits[name].append(outcome["fit"])
            for recording, own in recordings.items():
                sums[name][recording] += np.array(own, float)
    return {name: Figures(dict(sums[name]), np.mean(fits[name])) for name in sums}


class Difference(NamedTuple):
    """Positive is worse. It is infinite where the first contender alone gave no finite result."""

    value: float
    variance: float
    freedom: float  # its degrees

    @property
    def interval(self) -> tuple[float, float]:
        reach = student.ppf((1 + CONFIDENCE) / 2, self.freedom) * np.sqrt(self.variance)
        return self.value - reach, self.value + reach

    @property
    def sign(self) -> int:
        """1 for worse and −1 for better, beyond chance; or else 0."""
        low, high = self.interval
        return int(low > 0 and self.value > NEGLIGIBLE) - int(high < 0 and self.value < -NEGLIGIBLE)


def difference(
    ours: Figures, theirs: Figures, measure: Callable[[Sums], float], by_seed: float = 0.0
) -> Difference:
    """Its variance is the jackknife's over the recordings, plus the square of `by_seed`."""
    own, other = (np.array([each.sums[name] for name in ours.sums]) for each in (ours, theirs))
    is_lost = [not np.isfinite(measure(each.total)) for each in (ours, theirs)]
    if any(is_lost):
        return Difference(np.inf * (is_lost[0] - is_lost[1]) if not all(is_lost) else 0.0, 0.0, 1)
    value, count = measure(ours.total) - measure(theirs.total), len(own)
    if count == 1:
        return Difference(value, np.inf, 1)
    without = measure(Sums(*(own.sum(0) - own).T)) - measure(Sums(*(other.sum(0) - other).T))
    return Difference(value, (count - 1) * without.var() + by_seed**2, count - 1)


def overall(differences: Iterable[Difference]) -> Difference:
    """The mean over the tasks, with Welch's degrees of freedom."""
    values, variances, freedom = np.transpose(list(differences))
    shared = (variances**2 / freedom).sum()
    freedom = variances.sum() ** 2 / shared if 0 < shared < np.inf else 1
    return Difference(values.mean(), variances.sum() / len(values) ** 2, freedom)


def seed_effects(recorded: Mapping[str, Mapping[str, Outcome]]) -> dict[str, np.ndarray]:
    """For each task and measure, the RMS change among recorded runs that differ in the seed alone.

    Only those of the working tree count, once there are any.
    """
    changes: list[dict[str, list]] = [defaultdict(list), defaultdict(list)]
    for name, reseeded in recorded.items():
        call, at, commit = name.partition("@")
        first = recorded.get(call.partition(",seed=")[0] + at + commit, {})
        shared = [
            turn for turn in reseeded if first.get(turn, {}).get("code") == reseeded[turn]["code"]
        ]
        if ",seed=" in call:
            one, other = (
                by_task({turn: own[turn] for turn in shared}) for own in (first, reseeded)
            )
            for task in one.keys() & other.keys():
                change = [
                    measure(one[task].total) - measure(other[task].total) for measure in MEASURES
                ]
                changes[bool(commit)][task].append(change)
    found = changes[0] or changes[1]
    return {task: np.sqrt(np.mean(np.square(own), axis=0)) for task, own in found.items()}


def better_of(one: dict[str, Figures], other: dict[str, Figures]) -> list[dict[str, Figures]]:
    """For each measure, the figures of whichever does better on each task."""

    def best(task: str, measure: Callable[[Sums], float]) -> Figures:
        present = [each[task] for each in (one, other) if task in each]
        return min(present, key=lambda own: np.nan_to_num(measure(own.total), nan=np.inf))

    return [{task: best(task, measure) for task in one | other} for measure in MEASURES]


def verdict(by_name: Mapping[str, list[Difference]], failed: Iterable[str] = ()) -> str:
    """It is worse if either measure is overall, and better if one is and the other is no worse."""
    signs = [overall(each).sign for each in zip(*by_name.values(), strict=True)]
    failed = list(failed)
    word = "worse" if 1 in signs or failed else "better" if -1 in signs else "unclear"
    worse = [
        f"{name} ({' and '.join(which)})"
        for name, own in by_name.items()
        if (which := [key for key, each in zip(("RMSE", "NLL"), own, strict=True) if each.sign > 0])
    ] + [f"{name} (it did not run)" for name in failed]
    return f"Overall: {word}. " + (
        f"Worse on {', '.join(worse)}." if worse else "No task got worse."
    )
