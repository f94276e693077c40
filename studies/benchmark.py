"""Says whether a change helped: docs/reports/benchmark.md.

A contender is `method,option=value@commit`. Without a commit it is the working tree. `mark` is the
better of releases 2 and 3 on each task. For example:

    python studies/benchmark.py DATA LOGS bkn bkn@HEAD
    python studies/benchmark.py DATA LOGS bkn,faults=False bkn --task nclt_wheels --full
"""

import argparse
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from bench import running, verdict
from bench.contenders import Contender
from bench.tasks import TASKS, Folders
from bench.verdict import MEASURES, Difference, Figures
from support import pages
from support.pages import number

STUDIES = Path(__file__).parent
RELEASES = "bkn@76aedb5", "bkn@8a684a0"
SEEDLESS = ("ekf", "ekf_tuned", "ekf_robust")


def _shown(difference: Difference, is_ratio: bool) -> str:
    values = np.array([difference.value, *difference.interval])
    form, values = (".2f", np.exp(values)) if is_ratio else ("+.2f", values)
    text = "{} ({} to {})".format(*(number(value, form) for value in values))
    return f"**{text}**" if difference.sign else text


def _share(part: float, whole: float) -> str:
    return f"{part / whole:.1%}" if whole else "–"


def alone(figures: dict[str, Figures]) -> str:
    def row(name: str, own: Figures) -> list[str]:
        total = own.total
        shares = _share(total.inside, total.rows), _share(total.named, total.watched)
        return [
            name,
            f"{own.rmse:.3g}",
            number(verdict.nll(total)),
            *shares,
            f"{own.fit / 1e6:.2f}",
        ]

    header = ["Task", "RMSE", "NLL", "Inside", "Named", "Fit (million steps)"]
    return pages.table(header, (row(*item) for item in figures.items()))


def compared(
    ours: dict[str, Figures], theirs: Sequence[dict[str, Figures]], by_seed: dict[str, np.ndarray]
) -> str:
    """`theirs` has the rival's figures for each measure. The last line is the verdict."""
    differences = {
        name: [
            verdict.difference(ours[name], rival[name], measure, effect)
            for rival, measure, effect in zip(
                theirs, MEASURES, by_seed.get(name, (0, 0)), strict=True
            )
        ]
        for name in ours
        if name in theirs[0]
    }
    if not differences:
        raise SystemExit("There is no task that both contenders could run.")

    def row(title: str, names: list[str], own: list[Difference]) -> list[str]:
        def both(value, form: str, rival: int = 0) -> str:
            means = (np.mean([value(each[n]) for n in names]) for each in (ours, theirs[rival]))
            return "; ".join(number(mean, form) for mean in means)

        return [
            title,
            both(lambda each: each.rmse, ".3g") if len(names) == 1 else "",
            _shown(own[0], is_ratio=True),
            both(lambda each: verdict.nll(each.total), ".2f", 1) if len(names) == 1 else "",
            _shown(own[1], is_ratio=False),
            both(lambda each: each.total.inside / each.total.rows, ".0%", 1),
            both(lambda each: each.fit / 1e6, ".2f"),
        ]

    means = [verdict.overall(each) for each in zip(*differences.values(), strict=True)]
    rows = [row(name, [name], own) for name, own in differences.items()]
    rows += [row("Overall", list(differences), means)] * (len(rows) > 1)
    header = ["Task", "RMSE", "Ratio", "NLL", "Difference", "Inside", "Fit (million steps)"]
    last = verdict.verdict(differences, failed=[name for name in theirs[0] if name not in ours])
    return f"{pages.table(header, rows)}\n\n{last}"


def arguments(given: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("recordings", type=Path, help="the folder of the recordings' tables")
    parser.add_argument("logs", type=Path, help="the folder of the raw logs")
    parser.add_argument("contender")
    parser.add_argument("rival", nargs="?", help="without one, the contender's own figures")
    parser.add_argument("--full", action="store_true", help="leave every recording out in turn")
    parser.add_argument("--task", nargs="+", choices=TASKS, help="only these")
    parser.add_argument("--cases", action="store_true", help="a row for each fault, shift or level")
    parser.add_argument("--record", action="store_true", help="keep the results in --results")
    parser.add_argument("--results", type=Path, default=STUDIES / "results", metavar="DIR")
    parser.add_argument("--cache", type=Path, default=STUDIES / ".cache", metavar="DIR")
    parser.add_argument("--processes", type=int, default=2, help="turns at a time")
    return parser.parse_args(given)


def main(given: Sequence[str] | None = None) -> None:
    how = arguments(given)
    store = running.Store(how.results, how.cache.resolve())
    folders = Folders(how.recordings, how.logs)
    turns = [
        (name, turn)
        for name in how.task or TASKS
        for turn in (TASKS[name].full if how.full else TASKS[name].quick)
    ]
    if not turns:
        raise SystemExit("That task is in the full tier only. Add --full.")

    def figures(name: str) -> dict[str, Figures]:
        outcomes = running.run(Contender.parse(name), turns, folders, store, how.processes)
        if how.record:
            store.record(name, outcomes)
        return verdict.by_task(outcomes, how.cases)

    ours = figures(how.contender)
    if how.rival is None:
        print(alone(ours))
        return
    is_mark = how.rival == "mark"
    theirs = verdict.better_of(*map(figures, RELEASES)) if is_mark else [figures(how.rival)] * 2
    methods = {Contender.parse(name).options["method"] for name in (how.contender, how.rival)}
    recorded = {} if methods <= {*SEEDLESS} else running.recorded_in(how.results)
    by_seed = verdict.seed_effects(recorded)
    print(f"`{how.contender}` against `{how.rival}`\n\n{compared(ours, theirs, by_seed)}")


if __name__ == "__main__":
    main()
