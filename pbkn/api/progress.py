"""What `fit` tells its user: the progress bar, the history and the comparison."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np
import xarray as xr
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn

from pbkn.common.errors import warn
from pbkn.inference.training.loop import Run
from pbkn.inference.training.trainer import Outcome
from pbkn.inference.training.validation import Validation

# Smaller gains than these are not worth a network.
LEAST_NLL_GAIN, LEAST_RMSE_GAIN = 0.005, 0.005


@contextmanager
def progress_bar(name: str, steps: int, shown: bool) -> Iterator[Callable[[Run], None]]:
    columns = (TextColumn(f"{name:10}"), BarColumn(), MofNCompleteColumn(), TimeRemainingColumn())
    status = TextColumn("{task.description}")
    console = Console(stderr=True, quiet=not shown)  # or older rich prints a blank line
    with Progress(
        *columns, status, console=console, disable=not shown, refresh_per_second=4
    ) as bar:
        task = bar.add_task("", total=steps)

        def show(run: Run) -> None:
            best = f"best validation loss {run.checks[run.best_step].loss:.4g}"
            bar.update(task, completed=len(run.losses) - 1, description=best)

        yield show


def history(outcome: Outcome | None) -> xr.Dataset:
    run = Run() if outcome is None else outcome.run
    variables = {"loss": ("step", np.array(run.losses))}
    for name in ("loss", "nll", "rmse"):
        values = np.full(len(run.losses), np.nan)
        values[list(run.checks)] = [getattr(check, name) for check in run.checks.values()]
        variables[f"validation_{name}"] = ("step", values)
    attrs: dict[str, float] = {"best_step": run.best_step, "interrupted": int(run.interrupted)}
    scored = {} if outcome is None else {"left_out": outcome.score, "ekf_tuned": outcome.rival}
    for name, score in scored.items():
        figures = (
            {} if score is None else {"nll": score.nll, "rmse": score.rmse, "loss": score.loss}
        )
        attrs |= {f"{name}_{key}": value for key, value in figures.items() if np.isfinite(value)}
    attrs |= {f"gain_{part}": gain for part, gain in (outcome.gains if outcome else {}).items()}
    return xr.Dataset(variables, {"step": np.arange(len(run.losses))}, attrs)


def _compare(name: str, loss: str, ours: Validation, rival: Validation, shown: bool) -> None:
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


def summarise(name: str, loss: str, outcome: Outcome, shown: bool) -> None:
    """Warn of whatever went wrong in training, and compare the result with `ekf_tuned`."""
    run, score, rival = outcome.run, outcome.score, outcome.rival
    kept = f"The filter has the best weights so far, those of step {run.best_step}."
    if run.interrupted:
        warn(f"Training was interrupted after {len(run.losses) - 1} steps. {kept}")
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
