"""The recorded results, for the studies whose pages quote them."""

from pathlib import Path

from bench import verdict
from bench.running import recorded_in, turn_name
from bench.tasks import TASKS
from bench.verdict import Figures

RESULTS = Path(__file__).parents[1] / "results"


def of(contender: str, by_case: bool = False) -> dict[str, Figures]:
    """The full tier, by task or by task and case. A contender that was never recorded has none."""
    full = {turn_name(name, turn) for name, task in TASKS.items() for turn in task.full}
    outcomes = recorded_in(RESULTS).get(contender, {})
    return verdict.by_task({key: own for key, own in outcomes.items() if key in full}, by_case)
