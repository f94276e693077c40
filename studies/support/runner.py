"""Runs a study's jobs two at a time, and keeps each result, so that a run can be resumed."""

import argparse
import json
import math
import multiprocessing
import os
import sys
import time
import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import torch
import xarray as xr

import pbkn

ROOT = Path(__file__).parents[2]
Result = dict[str, Any]
Job = Callable[[], Result]
Jobs = dict[str, Job]


@dataclass(frozen=True)
class Settings:
    quick: bool
    root: Path
    fresh: bool
    recordings: Path | None
    logs: Path | None = None
    seed_count: int = 3
    processes: int = 2

    @property
    def seeds(self) -> range:
        return range(1 if self.quick else self.seed_count)

    def seeded(self, key: str, method: str, job: Callable[..., Result], *given: Any) -> Jobs:
        """`job(*given, seed, self)` for each seed, or only once if the method has none."""
        has_seed = method.startswith(("bkn", "rkn")) or "kalmannet" in method
        seeds = self.seeds if has_seed else [0]
        return {f"{key}/{seed}": partial(job, *given, seed, self) for seed in seeds}

    def size(self, full: int, quick: int) -> int:
        return quick if self.quick else full

    def fit(
        self, ss: pbkn.StateSpace, data: xr.Dataset, variant: str, seed: int, **options: Any
    ) -> pbkn.Filter:
        """`variant` is a method's name, or that and a guide's after a plus sign."""
        method, _, guide = variant.partition("+")
        steps = 2 if self.quick else None
        chosen = {"method": method, "guide": guide or "mc_dropout", "steps": steps, "seed": seed}
        return pbkn.fit(ss, data, **chosen, **options, progress=False)


def settings(description: str | None, recordings: bool = False) -> Settings:
    parser = argparse.ArgumentParser(description=description)
    if recordings:
        parser.add_argument("recordings", type=Path, nargs="?", help="the folder of their tables")
        parser.add_argument("--logs", type=Path, metavar="DIR", help="the folder of the raw logs")
    parser.add_argument("--quick", action="store_true", help="a tiny run; needs -o")
    parser.add_argument("--fresh", action="store_true", help="discard the results so far")
    parser.add_argument("-o", type=Path, metavar="DIR", help="write here, not into the checkout")
    parser.add_argument("--seeds", type=int, default=3, help="for each trained filter")
    parser.add_argument("--processes", type=int, default=2, help="jobs at a time")
    given = parser.parse_args()
    if given.quick and not given.o:
        parser.error("--quick needs -o DIR, so that it does not replace the full results")
    folders = (getattr(given, name, None) for name in ("recordings", "logs"))
    return Settings(
        given.quick, given.o or ROOT, given.fresh, *folders, given.seeds, given.processes
    )


def rounded(value: Any) -> Any:
    """Five digits, and None for what JSON cannot hold."""
    if hasattr(value, "values") and not isinstance(value, dict):
        value = value.values
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: rounded(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [rounded(item) for item in value]
    if isinstance(value, float):
        return float(f"{value:.5g}") if math.isfinite(value) else None
    return value


def _work(item: tuple[str, Job]) -> tuple[str, Result]:
    torch.set_num_threads(1)
    began = time.process_time()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pbkn.PbknWarning)  # the tables show what they warn of
        result = item[1]()
    return item[0], rounded({**result, "cpu_seconds": round(time.process_time() - began)})


def _finished(jobs: list[tuple[str, Job]], processes: int) -> Iterator[tuple[str, Result]]:
    if processes == 1 or not jobs:
        yield from map(_work, jobs)
        return
    os.environ["OMP_NUM_THREADS"] = "1"
    with multiprocessing.get_context("spawn").Pool(processes) as pool:
        yield from pool.imap_unordered(_work, jobs)


def run(name: str, jobs: Mapping[str, Job], how: Settings, processes: int = 2) -> dict[str, Result]:
    """All that `results/<name>.json` holds, once every job has a result there."""
    path = how.root / "studies" / "results" / f"{name}.json"
    path.parent.mkdir(parents=True, exist_ok=True)
    results = json.loads(path.read_text()) if path.exists() else {}
    waiting = [(key, job) for key, job in jobs.items() if how.fresh or key not in results]
    results = {key: value for key, value in results.items() if key not in dict(waiting)}
    for key, result in _finished(waiting, 1 if how.quick else min(processes, how.processes)):
        results[key] = result
        lines = (
            f"{json.dumps(k)}:{json.dumps(results[k], separators=',:')}" for k in sorted(results)
        )
        path.with_suffix(".part").write_text("{\n" + ",\n".join(lines) + "\n}\n")
        path.with_suffix(".part").replace(path)
        print(f"{key}: {result['cpu_seconds']} s", file=sys.stderr, flush=True)
    return results
