"""Runs a contender's turns, each in a process that imports the contender's own code."""

import json
import multiprocessing
import os
import sys
import time
import warnings
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from pathlib import Path
from typing import Any, NamedTuple

from support.measures import filterpy_seconds

import pbkn
from bench import scoring, tasks
from bench.contenders import Contender, digest, reached_from, snapshot

STUDIES = Path(__file__).parents[1]
TASK_FILES = [
    *(STUDIES / "bench" / f"{name}.py" for name in ("tasks", "scoring")),
    *(STUDIES / "support" / f"{name}.py" for name in ("recordings", "failures", "rover")),
    STUDIES / "support" / "scenarios.py",
]
# "fit" is in filterpy steps, and "cases" holds the `Sums` by case and recording. Or it has "error".
Outcome = dict[str, Any]


class Job(NamedTuple):
    task: str
    turn: Any
    options: dict[str, Any]
    folders: tasks.Folders
    key: str  # of the package, the task's own code, the turn and the options


def turn_name(task: str, turn: Any) -> str:
    return f"{task}/{json.dumps(turn)}"


def outcome_of(turn: tasks.Turn, options: dict[str, Any]) -> Outcome:
    before, began = filterpy_seconds(), time.process_time()
    filt = pbkn.fit(turn.ss, turn.train, **(turn.options | options), progress=False)
    seconds = time.process_time() - began
    steps, cases = 2 * seconds / (before + filterpy_seconds()), dict[str, Any]()
    for trial in turn.trials:
        cases.setdefault(trial.case, {}).update(scoring.scored(filt, trial))
    return {"fit": steps, "cases": cases}


def _work(job: Job) -> tuple[Job, Outcome, float]:
    began = time.perf_counter()
    with warnings.catch_warnings(action="ignore", category=pbkn.PbknWarning):
        try:
            found = outcome_of(tasks.TASKS[job.task].build(job.folders, job.turn), job.options)
        except Exception as error:  # an older commit may lack what a task needs
            found = {"error": f"{type(error).__name__}: {error}"[:200]}
    return job, found, time.perf_counter() - began


def _finished(jobs: Sequence[Job], code: Path, processes: int) -> Iterator[Any]:
    os.environ["OMP_NUM_THREADS"] = "1"
    sys.path.insert(0, str(code))  # a spawned process starts with this path
    pool = ProcessPoolExecutor(min(processes, len(jobs)), multiprocessing.get_context("spawn"))
    try:
        yield from (
            done.result() for done in as_completed([pool.submit(_work, job) for job in jobs])
        )
    finally:
        pool.shutdown(cancel_futures=True)
        sys.path.remove(str(code))


def _rounded(value: Any) -> Any:
    """Six digits, and None for what JSON cannot hold."""
    text = json.dumps(value)
    return json.loads(text, parse_float=lambda x: float(f"{float(x):.6g}"), parse_constant=_nothing)


def _nothing(_: str) -> None:
    return None


def recorded_in(results: Path) -> dict[str, dict[str, Outcome]]:
    """By contender, and by task and turn."""
    paths = sorted(results.glob("benchmark-*.json"))
    return {p.stem.removeprefix("benchmark-"): json.loads(p.read_text("utf-8")) for p in paths}


class Store:
    """Outcomes by key: those that were recorded in `results`, and those of this machine's cache."""

    def __init__(self, results: Path, cache: Path) -> None:
        self.results, self.cache, self._known = results, cache, dict[str, Outcome]()
        (cache / "outcomes").mkdir(parents=True, exist_ok=True)
        for outcomes in recorded_in(results).values():
            self._known |= {own["key"]: own for own in outcomes.values()}

    def get(self, key: str) -> Outcome | None:
        path = self.cache / "outcomes" / f"{key}.json"
        return json.loads(path.read_text("utf-8")) if path.exists() else self._known.get(key)

    def put(self, key: str, outcome: Outcome) -> None:
        path = self.cache / "outcomes" / f"{key}.part"
        path.write_text(json.dumps(_rounded(outcome) | {"key": key}), "utf-8")
        path.replace(path.with_suffix(".json"))

    def record(self, name: str, outcomes: dict[str, Outcome]) -> None:
        """Other turns stay as they were recorded, if they ran on the same code."""
        code = {own["code"] for own in outcomes.values()}
        old = recorded_in(self.results).get(name, {})
        old = {turn: own for turn, own in old.items() if own["code"] in code}
        lines = (
            f"{json.dumps(turn)}:{json.dumps(own, separators=',:')}"
            for turn, own in sorted((old | outcomes).items())
        )
        self.results.mkdir(parents=True, exist_ok=True)
        (self.results / f"benchmark-{name}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


def run(
    contender: Contender,
    turns: Sequence[tuple[str, Any]],
    folders: tasks.Folders,
    store: Store,
    processes: int,
) -> dict[str, Outcome]:
    """The outcome of each `task/turn`. Only those that the store lacks are worked out."""
    code = snapshot(contender.commit, store.cache / "code")
    names = {task: [tasks.TASKS[task].build.__name__, "scored"] for task, _ in turns}
    own = {task: reached_from(start, TASK_FILES) for task, start in names.items()}
    options = dict(sorted(contender.options.items()))
    jobs = [
        Job(task, turn, options, folders, digest(code.name, own[task], turn, options))
        for task, turn in turns
    ]
    # An error may have been the machine's, so the working tree tries again.
    is_done = {job.key: store.get(job.key) is not None for job in jobs}
    if contender.commit is None:
        is_done = {key: done and "error" not in store.get(key) for key, done in is_done.items()}
    waiting = [job for job in reversed(jobs) if not is_done[job.key]]  # the longest are listed last
    for job, found, seconds in _finished(waiting, code, processes) if waiting else ():
        store.put(job.key, found | {"code": code.name})
        said = found.get("error", f"{seconds:.0f} s")
        print(f"{contender.name}, {job.task} {job.turn}: {said}", file=sys.stderr, flush=True)
    return {turn_name(job.task, job.turn): store.get(job.key) for job in jobs}
