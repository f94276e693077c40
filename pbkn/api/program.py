"""`bkn`'s training as a Pyro program, for users who run their own inference."""

from dataclasses import replace
from typing import Any

import numpy as np
import pyro
import torch
import xarray as xr
from pyro import poutine

from pbkn.api import fit as fitting
from pbkn.api.filter import Filter
from pbkn.common.errors import PbknError, check_count, check_flag
from pbkn.filters.bayesian.method import BKN
from pbkn.inference.constants.objective import Objective
from pbkn.inference.constants.residuals import residuals
from pbkn.inference.program import losses
from pbkn.inference.program.bayesian import WholeProgram
from pbkn.inference.program.training import TrainingBatch
from pbkn.inference.training import folds
from pbkn.inference.training.loop import pass_over
from pbkn.inference.training.trainer import Outcome, Run
from pbkn.inference.upper.faults import Faults
from pbkn.inference.upper.network import TRAINED, weighted_tracks, windows_of
from pbkn.runtime.backends import BestScans
from pbkn.stepping.draws import draw_members, isolated
from pbkn.storage.fitted import Fitted


class Training:
    """`bkn` as one Pyro model and guide over all that it learns, from a copy of a filter.

    The guide's parameters enter Pyro's global store, under names that begin with ``pbkn.``.
    """

    @torch.inference_mode(False)
    @torch.no_grad()
    def __init__(
        self, filt: Filter, data: xr.Dataset, *, faults: bool = True, seed: int = 0
    ) -> None:
        check_flag("faults", faults)
        seed = check_count("seed", seed, least=0)
        fitted = getattr(filt, "_fitted", None)
        if not isinstance(fitted, Fitted) or not isinstance(fitted.method, BKN):
            raise PbknError(
                "Training goes on from a bkn filter that was fitted in this process: a saved file "
                "holds its step, not its training. Pass pbkn.fit(ss, data, steps=0)."
            )
        self._fitted = fitted
        self._method = method = _reopened(fitted.method)
        self._data = fitting.training_data(fitted, data)
        loss, scans = fitted.loss or "nll", BestScans(method)
        count = method.folds if method.folds > 1 else folds.fold_count(self._data.judged, None)
        targets = self._data.targets(method, count)
        objective = Objective(method, scans.sweep(residuals(method)), targets, loss)
        draw = draw_members(method, 1, seed) | {"raw": method.mean[:1].detach()}
        objective.find_angles({site: value[0] for site, value in draw.items()})
        tracks = weighted_tracks(method, objective, objective.sums(draw)[0])
        scan = scans(losses.weighted_terms(method, loss, faults))
        labels = int(objective.mass[:, 1].sum())
        self._program = WholeProgram(method, scan, labels or len(objective.weight), objective)
        self._targets = objective.targets
        self._windows = windows_of(method, objective, tracks, seed)
        self._faults = Faults(method, np.random.default_rng([seed, 1])) if faults else None
        with isolated(seed):
            pass_over(self._program, self._windows)
        self._last: TrainingBatch | None = None
        self._is_guided = self._had_other_guide = False

    def batch(self) -> TrainingBatch:
        """The argument of `model` and `guide`: new windows, which go on from the last batch's."""
        if self._last is not None:
            self._windows.hand_on(self._last)
        self._last = batch = self._windows.next()
        if self._faults is None:
            return batch
        spoiled, labels = batch.rows.clone(), self._program.layout.part(batch.targets, "faults")
        with np.errstate(invalid="ignore"):
            labels.copy_(torch.from_numpy(np.stack([*map(self._faults.lay_over, spoiled.numpy())])))
        labels[..., ~self._method.monitor.is_checked] = torch.nan
        return batch._replace(spoiled=spoiled)

    def model(self, batch: TrainingBatch) -> None:
        """The priors, and the likelihood of the batch's labels, observations and faults."""
        with poutine.trace() as own:
            self._program.model(batch)
        values: list[Any] = [own.trace.nodes[site]["value"] for site in own.trace.stochastic_nodes]
        is_learned = (value.requires_grad for value in values)
        self._had_other_guide |= not self._is_guided and any(is_learned)
        self._is_guided = False

    def guide(self, batch: TrainingBatch) -> None:
        """The distribution of the latent sites. ``TraceMeanField_ELBO`` then gives the BKN loss."""
        store = pyro.get_param_store()
        for name, value in self._method.named_parameters(prefix="pbkn"):
            if name in store and store[name] is not value:  # it is another program's
                del store[name]
            pyro.param(name, value)
        self._program.guide(batch)
        self._is_guided = True

    def filter(self) -> Filter:
        """A filter with the present weights, whose radius is measured anew."""
        if self._had_other_guide:
            raise PbknError(
                "The model was trained with a guide of your own, which a filter cannot hold. Train "
                "with training.guide, or draw from your guide with Pyro's Predictive."
            )
        if not all(each.isfinite().all() for each in self._method.parameters()):
            raise PbknError(
                "Training has diverged: some weights are no longer finite. Start a new Training, "
                "with a lower learning rate or with pyro.optim.ClippedAdam."
            )
        old, method = self._fitted, _copied(self._method).requires_grad_(False)
        history = xr.Dataset({"loss": ("step", [torch.nan])}, {"step": [0]})
        fitted = replace(old, method=method, history=history, left_out=None, regions=None)
        left_out = folds.left_out(self._targets, method.m, method.folds)
        outcome = Outcome(method, Run(), left_out=left_out)
        return fitting.with_radius(fitted, outcome, self._data.recordings)


def _reopened(old: BKN) -> BKN:
    """A copy whose network and correction can learn. One that was left out starts at no effect."""
    method, suitable = _copied(old), {*old.suitable()} - {*old.options.without}
    last: dict[str, list[Any]] = {"network": [method.network.last.weight]}
    last["correction"] = method.correction.last_layers()
    for name in (name for name in TRAINED if name in suitable - old.used):
        method.shares[method.optional.index(name)] = 1.0
        for weights in last[name]:
            weights.zero_()
    return method.using(old.used | {*TRAINED} & suitable).requires_grad_()


def _copied(method: BKN) -> BKN:
    with isolated(0):
        return method.on(method.ss)
