"""The order of training: `ekf_tuned`, then the method without its network, then all of it."""

import math
from functools import partial

import torch
import xarray as xr
from torch import nn

from pbkn.api import progress as reporting
from pbkn.common.errors import PbknError, warn
from pbkn.data.tracks import Tracks
from pbkn.filters.base import Method, Options, Scan, Schedule
from pbkn.filters.ekf_tuned import TunedEKF
from pbkn.inference.ensemble import ScanEnsemble
from pbkn.inference.folds import hold_out, sample
from pbkn.inference.guide import isolated
from pbkn.inference.survey import survey
from pbkn.inference.training import Plan, Run, train
from pbkn.inference.validation import validate
from pbkn.runtime.backends import best_scan

USUAL_ROWS = 30_000  # with more, a network takes up to twice its usual steps
RATE_WITHOUT_NETWORK = 0.06
# Times the standard error of a mean over the validation data's independent labels.
MARGIN = 0.3


class Stages:
    def __init__(
        self, tracks: Tracks, validation: Tracks | None, steps: int | None, seed: int, shown: bool
    ) -> None:
        self.tracks, self.steps, self.seed, self.shown = tracks, steps, seed, shown
        self.sample = sample(tracks, seed)
        self.parts = hold_out(tracks, seed) if validation is None else (tracks, validation)
        # Without a network there are too few parameters to overfit, so nothing is held out.
        self.whole = (tracks, self.sample) if validation is None else self.parts

    def train(self, name: str, method: Method, loss: str) -> xr.Dataset:
        """Train `method`, tell the user how it went, and give its history."""
        if isinstance(method, TunedEKF):
            run, _ = self._tune(method, loss, self.steps)
            reporting.tell(run)
            return reporting.history(run, None)

        with isolated(self.seed):
            tuned = TunedEKF(method.ss, method.scales, method.guide, Options())
        first, scan = self._tune(tuned, "nll", self._at_most(tuned.schedule.steps))
        seen = survey(tuned, scan, self.sample, self.tracks.labels, self.seed)
        with isolated(self.seed), torch.no_grad():
            method.initialise_from(tuned, seen)
        run, rival = Run(interrupted=True), None
        if not first.interrupted:
            try:
                rival = validate(ScanEnsemble(tuned, scan, 1, self.seed), self.parts[1], "nll")
                run = self._learn(name, method, loss, seen.independent)
            except KeyboardInterrupt:  # between steps; the loop itself handles one within them
                pass
        reporting.tell(run)
        if rival is not None and run.checks and not run.interrupted:
            best = run.checks[run.best_step]
            reporting.compare(name, loss, best, rival, self.shown)
            if math.isnan(best.nll) and (note := method.covariance_note(loss)):
                warn(f"Some estimates will have no covariance. {note}")
        return reporting.history(run, rival)

    def _at_most(self, usual: int) -> int | None:
        """A user who asks for few steps gets short early stages too."""
        return None if self.steps is None or self.steps >= usual else max(self.steps, 20)

    def _tune(self, method: TunedEKF, loss: str, steps: int | None) -> tuple[Run, Scan]:
        scan, compiled = best_scan(method)
        steps = _own_steps(method.schedule, compiled) if steps is None else steps
        plan = Plan(*self.whole, loss, steps, method.schedule.rate, list(method.parameters()))
        return self._run("ekf_tuned", method, scan, plan), scan

    def _learn(self, name: str, method: Method, loss: str, independent: float) -> Run:
        schedule, (scan, compiled), margin = method.schedule, best_scan(method), 0.0
        if usual := method.steps_without_network():
            steps = self._at_most(usual) or (usual if compiled else usual // 2)
            plan = Plan(*self.whole, "nll", steps, RATE_WITHOUT_NETWORK, _outside_network(method))
            if self._run("adapting", method, scan, plan).interrupted:
                return Run(interrupted=True)
            if loss == "nll":
                margin = MARGIN / math.sqrt(independent * self.parts[1].labels / self.tracks.labels)
        longer = min(max(len(self.tracks.rows) / USUAL_ROWS, 1) ** 0.3, 2)
        steps = round(longer * _own_steps(schedule, compiled)) if self.steps is None else self.steps
        plan = Plan(*self.parts, loss, steps, schedule.rate, list(method.parameters()), margin)
        run = self._run(name, method, scan, plan)
        with torch.no_grad():
            method.settle(partial(survey, method, scan, self.sample, self.tracks.labels, self.seed))
        return run

    def _run(self, name: str, method: Method, scan: Scan, plan: Plan) -> Run:
        with reporting.progress_bar(name, plan.steps, self.shown) as show:
            run = train(method, scan, plan, self.seed, show)
        if run.checks and run.checks[run.best_step].rmse == math.inf:
            raise PbknError(
                f"{name} gives no finite estimate on this data. Check that f, h and their "
                "derivatives are finite for the states in it, and that its units are the model's."
            )
        return run


def _own_steps(schedule: Schedule, compiled: bool) -> int:
    return schedule.steps if compiled else schedule.steps_in_torch


def _outside_network(method: Method) -> list[nn.Parameter]:
    return [p for name, p in method.named_parameters() if not name.startswith("network.")]
