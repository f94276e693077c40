"""The recorded results, for the studies whose pages quote them."""

from pathlib import Path

from bench import verdict
from bench.running import recorded_in
from bench.verdict import Figures

RESULTS = Path(__file__).parents[1] / "results"


def of(contender: str, by_case: bool = False) -> dict[str, Figures]:
    """By task, or by task and case. A contender that was never recorded has none."""
    return verdict.by_task(recorded_in(RESULTS).get(contender, {}), by_case)
