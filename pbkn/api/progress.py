"""What `fit` tells its user: the progress bar, the history and the comparison."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np
import xarray as xr
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn

from pbkn.common.errors import warn
from pbkn.inference.constants.objective import Score
from pbkn.inference.training.trainer import Outcome, Run

# Smaller gains than these are not worth a network.
LEAST_NLL_GAIN, LEAST_RMSE_GAIN = 0.005, 0.005
SECONDS_APART = 10.0  # between two lines of progress


@contextmanager
def progress_bar(name: str, steps: int, shown: bool) -> Iterator[Callable[[Run], None]]:
    """Where a bar cannot be redrawn, as in a log file, a line now and then."""
    console = Console(stderr=True, quiet=not shown)  # or older rich prints a blank line
    has_bar = shown and (console.is_interactive or console.is_jupyter)
    columns = (TextColumn(f"{name:10}"), BarColumn(), MofNCompleteColumn(), TimeRemainingColumn())
    status = TextColumn("{task.description}")
    began = time.monotonic()
    said = began - SECONDS_APART  # so that each stage begins with a line
    bar = Progress(*columns, status, console=console, disable=not has_bar, refresh_per_second=4)
    with bar:
        task = bar.add_task("", total=steps)

        def show(run: Run) -> None:
            nonlocal said
            done, now = len(run.losses) - 1, time.monotonic()
            best = f"best loss {run.checks[run.best_step].loss:.4g}" if run.checks else ""
            bar.update(task, completed=done, description=best)
            if shown and not has_bar and done and now - said >= SECONDS_APART:
                said = now
                left = (now - began) * (steps - done) / done
                line = f"{name}: step {done} of {steps}, at most {left:.0f} s left. {best}"
                print(line.strip(), file=sys.stderr, flush=True)

        yield show
        bar.update(task, total=bar.tasks[0].completed)  # it may have converged sooner


def history(outcome: Outcome | None) -> xr.Dataset:
    run = Run() if outcome is None else outcome.run
    variables = {"loss": ("step", np.array(run.losses))}
    for name in ("loss", "nll", "rmse"):
        values = np.full(len(run.losses), np.nan)
        values[list(run.checks)] = [getattr(check, name) for check in run.checks.values()]
        variables[f"validation_{name}"] = ("step", values)
    attrs: dict[str, float] = {"best_step": run.best_step, "interrupted": int(run.interrupted)}
    attrs["converged"] = int(run.has_converged)
    scored = {} if outcome is None else {"left_out": outcome.score, "ekf_tuned": outcome.rival}
    for name, score in scored.items():
        for key in ("nll", "rmse", "loss"):
            if score is not None and np.isfinite(value := getattr(score, key)):
                attrs[f"{name}_{key}"] = value
    attrs |= {f"gain_{part}": gain for part, gain in (outcome.gains if outcome else {}).items()}
    return xr.Dataset(variables, {"step": np.arange(len(run.losses))}, attrs)


def _compare(name: str, loss: str, ours: Score, rival: Score, shown: bool) -> None:
    """Say what a method gained over `ekf_tuned`, and warn if its own loss shows nothing."""
    change = ours.rmse / rival.rmse - 1 if rival.rmse else 0.0
    figures = f"RMSE {ours.rmse:.4g} against {rival.rmse:.4g} ({change:+.1%})"
    if np.isfinite(ours.nll):
        figures += f", NLL {ours.nll:.3f} against {rival.nll:.3f} ({ours.nll - rival.nll:+.3f})"
    by_nll = loss == "nll" and np.isfinite(ours.nll)
    gained = rival.nll - ours.nll > LEAST_NLL_GAIN if by_nll else -change > LEAST_RMSE_GAIN
    if not gained or ours.lost > rival.lost:
        warn(
            f"{name} gained nothing over ekf_tuned on validation data: {figures}. "
            "Use the method ekf_tuned, which is simpler, or give more data or context."
        )
    elif shown:
        print(f"{name} against ekf_tuned on validation data: {figures}.", file=sys.stderr)


def summarise(name: str, loss: str, outcome: Outcome, shown: bool, steps: int | None) -> None:
    """Warn of whatever went wrong in training, and compare the result with `ekf_tuned`."""
    run, score, rival = outcome.run, outcome.score, outcome.rival
    kept = f"The filter has the best weights so far, those of step {run.best_step}."
    if run.interrupted:
        warn(f"Training was interrupted after {len(run.losses) - 1} steps. {kept}")
    if not run.has_converged and not run.interrupted and steps != 0:
        way_out = "Leave out `steps`." if steps else "Check the model and the data's units."
        warn(f"The fit has not converged, so its constants may be off. {way_out}")
    if run.stuck:
        warn(
            f"Training stopped at step {len(run.losses) - 1}, because the loss or its gradient was "
            f"no longer finite. {kept} Check that f and h have finite derivatives everywhere."
        )
    if run.checks and (lost := run.checks[run.best_step].lost):
        warn(
            f"The estimate is not finite on {lost:,} validation rows, which were left out. "
            "Check that f, h and their derivatives are finite for the states in the data."
        )
    if score is not None and rival is not None and not run.interrupted:
        if np.isfinite(rival.rmse):
            _compare(name, loss, score, rival, shown)
        if np.isnan(score.nll) and (note := outcome.method.covariance_note(loss)):
            warn(f"Some estimates will have no covariance. {note}")
