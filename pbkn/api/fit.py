"""`fit`: from a model and data to a filter."""

from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from functools import partial
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from pbkn.api import progress as reporting
from pbkn.api.filter import Filter
from pbkn.api.signs import warn_of_wrong_signs
from pbkn.common import limits
from pbkn.common.errors import PbknError, check_choice, check_count, check_flag, suggest, warn
from pbkn.compiler.lanes import LANES
from pbkn.data import layout
from pbkn.data.geodetic import origin_attrs
from pbkn.data.tracks import Integers, Tracks
from pbkn.filters import METHODS
from pbkn.filters.base import KalmanMethod, Method
from pbkn.filters.bkn.method import BKN
from pbkn.filters.bkn.step import AugmentedFilter
from pbkn.filters.measuring import measure
from pbkn.filters.published.extraction import Extracted
from pbkn.filters.trainable import Trainable
from pbkn.inference.program.losses import LOSSES
from pbkn.inference.training import stages
from pbkn.inference.training.data import TrainingData
from pbkn.inference.training.folds import ByFold, fold_count
from pbkn.inference.training.left_out import Errors
from pbkn.inference.training.objectives import with_targets
from pbkn.inference.training.screening import with_sensor_errors, without_wild_rows
from pbkn.inference.training.trainer import Trainer
from pbkn.networks.gain import GUIDES
from pbkn.runtime.backends import Backends, BestScans, check_trainable
from pbkn.statespace.model import StateSpace, check_is_model, system_of
from pbkn.stepping.draws import isolated
from pbkn.stepping.runs import Ensemble
from pbkn.stepping.scales import Scales
from pbkn.storage.fitted import Fitted

Data = xr.Dataset | Sequence[xr.Dataset]
LONGEST_TRACK = 5000  # longer ones are trained on in pieces, if one row can start a filter


def fit(
    ss: StateSpace,
    data: Data,
    *,
    method: str = "bkn",
    guide: str = "mc_dropout",
    loss: str | None = None,
    steps: int | None = None,
    validation: Data | None = None,
    seed: int = 0,
    progress: bool = True,
    folds: int | None = None,
    accuracy: Mapping[str, float] | None = None,
    faults: bool = True,
    **options: Any,
) -> Filter:
    """Train a filter on data with ground truth, or with a stated `accuracy`.

    A network starts from ``ekf_tuned``, keeps the weights that did best on left-out data, and
    is compared with ``ekf_tuned`` there. Ctrl-C ends training and gives the best filter so far.

    Parameters
    ----------
    data
        A Dataset or a list of them. Without `accuracy`, some rows and states need ``truth``.
    method
        ``bkn``, ``bkn_published``, ``kalmannet1``, ``kalmannet2``, ``split_kalmannet``, ``rkn``,
        ``recursive_kalmannet``, ``ekf`` or ``ekf_tuned``.
    guide
        For the first two methods: ``mc_dropout`` or ``gaussian``.
    loss
        ``nll``, ``empirical`` or ``l2``. None is the method's own.
    steps
        The number of optimiser steps of the last stage. None is the method's own.
    validation
        Data to judge by, in place of parts of `data` that are left out in turn.
    progress
        Whether to show a progress bar and the comparison.
    folds
        For ``bkn``: how many filters are cross-fitted, each without some of the recordings. None
        chooses, and 1 is a quick fit.
    accuracy
        For ``bkn`` and ``ekf_tuned``: the RMS error of observations, by name, in their own units.
    faults
        For ``bkn``: whether training lays random faults over the data, so that the filter
        survives a failing sensor and names it.
    **options
        Settings of one method, such as ``recenter`` for ``bkn_published``.

    Examples
    --------
    >>> import pbkn
    >>> ss = pbkn.models.constant_velocity(["x"])
    >>> data = pbkn.simulate(ss, trajectories=20, steps=20, Q=0.1, R=1.0)
    >>> pbkn.fit(ss, data, method="ekf_tuned", steps=20, progress=False).history.sizes["step"]
    21
    """
    check_is_model(ss)
    check_choice("method", method, METHODS)
    check_choice("guide", guide, GUIDES)
    kind, seed = METHODS[method], check_count("seed", seed, least=0)
    settings, loss = _options(method, options), _loss(method, loss)
    steps = None if steps is None else check_count("steps", steps, least=0)
    stated = _accuracy(ss, method, accuracy)
    _check_suits(ss, method, folds, validation)

    check_flag("faults", faults)
    data = list(layout.batches(data))  # an iterator can be read only once
    if (adapted := system_of(ss).adapted) is not None:
        ss = adapted([layout.checked(ss, part) for part in layout.batches(data)])

    has_variance = issubclass(kind, AugmentedFilter) and any(
        map(_has_variance, layout.batches(data))
    )
    tracks, recording, context = _read(ss, data, None if kind.reads_context else (), has_variance)
    origin = next(filter(None, map(origin_attrs, layout.batches(data))), {})
    given = None if validation is None else _read(ss, validation, context, has_variance).tracks
    with isolated(seed):
        scales = measure(ss, tracks, stated, has_variance)
        if loss is None:
            fixed = kind(ss, scales, guide, settings)
            return Filter(
                Fitted(method, fixed, loss, context, reporting.history(None), origin=origin)
            )
        _check_has_targets(ss, method, tracks, given, scales.structure.accuracy)
        screened = with_sensor_errors(ss, without_wild_rows(ss, tracks, scales), scales, seed)
        given = given and with_sensor_errors(ss, given, scales, seed)
        if screened is not tracks:
            tracks, scales = screened, measure(ss, screened, stated, has_variance)

    own = _with_targets(ss, scales, tracks, recording, given, seed)
    count = {}
    if kind is BKN:
        count["folds"] = fold_count(own.judged, folds if given is None else 1)
    with isolated(seed):
        untrained = kind(ss, scales, guide, settings, **count)
    assert isinstance(untrained, Trainable)
    check_trainable(untrained, len(tracks.rows), steps)
    if isinstance(untrained, Extracted):
        untrained.check_loss(loss)
    bar = partial(reporting.progress_bar, shown=progress)
    check_signs = partial(warn_of_wrong_signs, tracks=tracks)
    trainer = Trainer(steps, seed, len(tracks.rows), BestScans, bar, check_signs, faults)
    outcome = stages.trained(trainer, method, untrained, loss, own)
    reporting.summarise(method, loss, outcome, progress)

    trained = outcome.method.requires_grad_(False)
    fitted = Fitted(method, trained, loss, context, reporting.history(outcome), origin=origin)
    return with_radius(fitted, outcome.left_out, own)


def with_radius(fitted: Fitted, left_out: ByFold | None, data: TrainingData) -> Filter:
    """The filter, with the radius that its errors on these rows call for."""
    method, backends = fitted.method, Backends(fitted.method)
    if (
        left_out is not None
        and data.scales.structure.has_truth
        and isinstance(method, AugmentedFilter)
    ):

        def ensemble(fold: int | None) -> Ensemble:
            members = LANES if fold is None else max(LANES // method.folds, 1)
            return backends.ensemble("auto", members, 0, fold)

        given = data.validation
        recordings = len(np.unique(data.recording[data.judged]) if given is None else given.lengths)
        fitted = replace(fitted, left_out=Errors(method, ensemble, left_out, recordings).summary())
    return Filter(fitted, backends)


def training_data(fitted: Fitted, data: Data, seed: int) -> TrainingData:
    """For a filter that is to be trained further."""
    method = fitted.method
    tracks, recording, _ = _read(method.ss, data, fitted.context, method.reads_variance)
    if method.scales.structure.has_truth and not tracks.labelled.any():
        raise PbknError("The filter was fitted with ground truth, and this data has none. Give it.")
    return _with_targets(method.ss, method.scales, tracks, recording, None, seed)


def _with_targets(
    ss: StateSpace,
    scales: Scales,
    tracks: Tracks,
    recording: Integers,
    given: Tracks | None,
    seed: int,
) -> TrainingData:
    n = len(ss.observations)
    tracks = with_targets(tracks.cut(LONGEST_TRACK, n) if scales.placeable else tracks, n)
    return TrainingData(scales, tracks, recording, given and with_targets(given, n), seed)


def _options(method: str, given: dict[str, Any]) -> Any:
    kind = METHODS[method].Options
    known = [field.name for field in fields(kind)]
    for name in given:
        if name not in known:
            raise PbknError(
                f"fit has no argument {name!r} for method {method!r}.{suggest(name, known)} "
                f"That method's options: {', '.join(known) or 'none'}."
            )
    return kind(**given)


def _loss(method: str, loss: str | None) -> str | None:
    """None for a method that is not trained."""
    kind = METHODS[method]
    suited = kind.schedule.losses if issubclass(kind, Trainable) else ()
    if loss is None:
        return suited[0] if suited else None
    check_choice("loss", loss, LOSSES)
    if loss not in suited:
        way_out = f"Choose one of: {', '.join(suited)}" if suited else "It learns nothing"
        raise PbknError(f"The loss {loss!r} does not suit method {method!r}. {way_out}.")
    return loss


def _accuracy(ss: StateSpace, method: str, given: object) -> Tensor | None:
    """For each entry of an innovation; NaN where none is stated."""
    if given is None or (isinstance(given, Mapping) and not given):
        return None
    if not issubclass(METHODS[method], AugmentedFilter):
        raise PbknError(f"accuracy is for the methods bkn and ekf_tuned, not {method!r}.")
    if not isinstance(given, Mapping):
        raise PbknError(
            f"accuracy must map observations to their RMS errors, as in "
            f"{{{ss.observations[0]!r}: 2.0}}, not {given!r}."
        )
    values = torch.full((len(ss.observations),), torch.nan, dtype=torch.float64)
    for name, value in given.items():
        check_choice("observation in accuracy", name, ss.observations)
        if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < np.inf:
            raise PbknError(f"The accuracy of {name!r} must be a positive number, not {value!r}.")
        values[ss.observations.index(name)] = float(value)
    for parts in system_of(
        ss
    ).channels.rotations:  # in radians; the scalar part's name speaks for all axes
        values[parts] = values[parts].where(~values[parts].isnan(), values[parts[0]])
    return system_of(ss).channels.tangent(values)


def _check_suits(ss: StateSpace, method: str, folds: int | None, validation: object) -> None:
    kind: type[Method] = METHODS[method]
    if folds is not None and check_count("folds", folds, most=limits.FOLDS) > 1:
        if kind is not BKN:
            raise PbknError(f"Only the method bkn is cross-fitted. Leave out folds for {method!r}.")
        if validation is not None:
            raise PbknError("With validation data there is one fold. Give folds or validation.")
    if (ss.rotations or ss.bounds) and not issubclass(kind, KalmanMethod):
        raise PbknError(
            f"The method {method!r} cannot keep {'rotations' if ss.rotations else 'bounds'}. "
            "Use bkn, ekf_tuned or ekf."
        )
    if ss.parameters and issubclass(kind, Trainable) and not issubclass(kind, AugmentedFilter):
        warn(
            f"The method {method!r} does not learn the parameters {', '.join(ss.parameters)}: it "
            "takes their priors' medians. bkn and ekf_tuned learn them."
        )


def _check_has_targets(
    ss: StateSpace, method: str, tracks: Tracks, validation: Tracks | None, accuracy: Tensor
) -> None:
    if tracks.labelled.any():
        if validation is not None and not validation.labelled.any():
            raise PbknError(
                "The validation data has no ground truth. Give it some, or leave it out."
            )
    elif accuracy.isnan().all() or not issubclass(METHODS[method], AugmentedFilter):
        stated = ", ".join(f"{name!r}: ..." for name in ss.observations[:3])
        raise PbknError(
            "The data has no ground truth on any row that has an estimate, so there is nothing to "
            f"learn from. Give `truth`, or in a table columns such as true_{ss.states[0]}. Or "
            f"state the observations' RMS errors, as accuracy={{{stated}}}"
            f"{'' if issubclass(METHODS[method], AugmentedFilter) else ', with bkn or ekf_tuned'}."
        )


def _has_variance(data: xr.Dataset) -> bool:
    return (
        "variance" in data
        and "observed" in data
        and bool(((data["variance"] > 0) & data["observed"].notnull()).any())
    )


class _Read(NamedTuple):
    tracks: Tracks
    recording: Integers  # of each row: its group, or else its track
    context: tuple[str, ...]


def _read(ss: StateSpace, data: Data, context: tuple[str, ...] | None, has_variance: bool) -> _Read:
    """The context features are those given, or else the first part's."""
    parts, is_open = [], context is None
    recordings: dict[object, int] = {}
    numbers: list[int] = []
    for part in layout.batches(data):
        checked = layout.checked(ss, part, context=None if is_open and not context else context)
        found = tuple(checked["feature"].values.tolist()) if "context" in checked else ()
        if context is not None and found != context:
            raise PbknError("Only some of the Datasets have context. Give it in all or in none.")
        context = found
        parts.append(Tracks.of(ss, checked, has_variance))
        own = range(len(numbers), len(numbers) + checked.sizes["trajectory"])
        names = map(str, checked["group"].values.tolist()) if "group" in checked else own
        numbers += [recordings.setdefault(name, len(recordings)) for name in names]
    if context is None or not parts:
        raise PbknError("The list of Datasets is empty. Give at least one.")
    tracks = Tracks.joined(parts)
    if not tracks.observed(len(ss.observations)).any():
        raise PbknError("The data has no observation at all: every value of `observed` is NaN.")
    return _Read(
        tracks.take(tracks.lengths.nonzero()[0]), np.repeat(numbers, tracks.lengths), context
    )
