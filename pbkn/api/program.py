"""`bkn`'s training as a Pyro program, for users who run their own inference."""

import copy

import pyro
import torch
import xarray as xr

from pbkn.api import fit as fitting
from pbkn.api.filter import Filter
from pbkn.common.errors import PbknError, check_count, check_flag
from pbkn.filters.bkn.method import BKN
from pbkn.inference.program import losses
from pbkn.inference.program.training import TrainingBatch
from pbkn.inference.training.data import Task
from pbkn.inference.training.loop import Plan, program_and_windows
from pbkn.inference.training.objectives import objective_of
from pbkn.inference.training.survey import survey
from pbkn.runtime.backends import Backends, BestScans
from pbkn.stepping.draws import isolated
from pbkn.storage.fitted import Fitted


class Training:
    """The model and guide that `fit` trains `bkn` with. It goes on from a copy of a filter.

    The guide's parameters enter Pyro's global store, under names that begin with ``pbkn.``.
    """

    def __init__(
        self, filt: Filter, data: xr.Dataset, *, faults: bool = True, seed: int = 0
    ) -> None:
        check_flag("faults", faults)
        fitted, seed = getattr(filt, "_fitted", None), check_count("seed", seed, least=0)
        if not isinstance(fitted, Fitted) or not isinstance(fitted.method, BKN):
            raise PbknError(
                "Training goes on from a bkn filter that was fitted in this process: a saved file "
                "holds its step, not its training. Pass pbkn.fit(ss, data, steps=0)."
            )
        self._fitted, self._method = fitted, _copied(fitted.method).requires_grad_()
        method, loss = self._method, fitted.loss or "nll"
        self._data = fitting.training_data(fitted, data, seed)
        ensemble = Backends(fitted.method).ensemble("auto", method.folds, seed)
        seen = survey(ensemble, self._data.sample, self._data.labels)
        self._task = task = Task(self._data.split(method.folds), objective_of(method, loss))
        if faults:
            task = self._data.with_faults(method, loss, seen, ensemble)
        plan = Plan(task, method.schedule.steps, 0.0, independent=seen.independent)
        scan = BestScans(method)(losses.terms(method, task.objective))
        with isolated(seed):
            self._program, self._windows = program_and_windows(method, scan, plan, seed)
        self._last: TrainingBatch | None = None

    def batch(self) -> TrainingBatch:
        """The argument of `model` and `guide`: new windows, which go on from the last batch's."""
        if self._last is not None:
            self._windows.hand_on(self._last)
        self._last = self._windows.next(self._windows.batch_size(self._method.schedule.batch_rows))
        return self._last

    def model(self, batch: TrainingBatch) -> None:
        """The priors, and the likelihood of the batch's labels, observations and faults."""
        self._program.model(batch)

    def guide(self, batch: TrainingBatch) -> None:
        """The distribution of the latent sites. ``TraceMeanField_ELBO`` then gives the BKN loss."""
        store = pyro.get_param_store()
        for name, value in self._method.named_parameters(prefix="pbkn"):
            if name in store and store[name] is not value:  # it is another program's
                del store[name]
            pyro.param(name, value)
        self._program.guide(batch)

    def filter(self) -> Filter:
        """A filter with the present weights, whose radius is measured anew."""
        old, method = self._fitted, _copied(self._method).requires_grad_(False)
        history = xr.Dataset({"loss": ("step", [torch.nan])}, {"step": [0]})
        fitted = Fitted(old.name, method, old.loss, old.context, history, origin=old.origin)
        return fitting.with_radius(fitted, self._task.split.validation, self._data)


def _copied(method: BKN) -> BKN:
    """With weights of its own, and the same model."""
    return copy.deepcopy(method, {id(method.ss): method.ss, id(method.system): method.system})
