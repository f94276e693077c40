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
from pbkn.api.prior import Inherited
from pbkn.api.signs import warn_of_wrong_signs
from pbkn.common import limits
from pbkn.common.errors import PbknError, check_choice, check_count, check_flag, suggest, warn
from pbkn.common.packing import Integers
from pbkn.compiler.lanes import LANES
from pbkn.data import layout
from pbkn.data.geodetic import origin_attrs
from pbkn.data.tracks import Tracks
from pbkn.filters import METHODS
from pbkn.filters.base import Method
from pbkn.filters.measuring import measure
from pbkn.filters.published.extraction import Extracted
from pbkn.filters.robust.step import RobustEKF
from pbkn.filters.trainable import Trainable
from pbkn.inference.ladder import Ladder
from pbkn.inference.program.losses import LOSSES
from pbkn.inference.training import published
from pbkn.inference.training.data import TrainingData
from pbkn.inference.training.folds import fold_count
from pbkn.inference.training.left_out import Errors
from pbkn.inference.training.screening import without_wild_rows
from pbkn.inference.training.trainer import Outcome, Trainer
from pbkn.networks.gain import GUIDES
from pbkn.runtime.backends import Backends, BestScans, check_trainable
from pbkn.statespace.model import StateSpace, check_is_model, system_of
from pbkn.stepping.draws import isolated
from pbkn.stepping.runs import Ensemble
from pbkn.storage.fitted import Fitted

Data = xr.Dataset | Sequence[xr.Dataset]


def fit(
    ss: StateSpace,
    data: Data,
    *,
    method: str | None = None,
    guide: str = "mc_dropout",
    loss: str | None = None,
    steps: int | None = None,
    validation: Data | None = None,
    seed: int = 0,
    progress: bool = True,
    folds: int | None = None,
    accuracy: Mapping[str, float] | None = None,
    faults: bool = True,
    prior: Filter | None = None,
    **options: Any,
) -> Filter:
    """Fit a filter to data, with or without ground truth.

    Each layer is kept only if it does no worse on left-out data. Ctrl-C ends the fit and gives
    the best filter so far.

    Parameters
    ----------
    data
        A Dataset or a list of them.
    method
        ``bkn`` (the default, unless `prior` has another), ``ekf_robust``, ``ekf_tuned`` or
        ``ekf``; or a published network: ``bkn_published``, ``kalmannet1``, ``kalmannet2``,
        ``split_kalmannet``, ``rkn`` or ``recursive_kalmannet``.
    guide
        For ``bkn`` and ``bkn_published``: ``mc_dropout`` or ``gaussian``.
    loss
        ``nll`` is the Gaussian negative log-likelihood of the labels, to which the first three
        methods add the logarithm of the RMSE, and ``l2`` is their squared error. ``empirical`` is
        1 − β times that, plus β times its absolute difference from the reported variance; the
        first three fit their constants by ``nll`` in its place. None is the method's own.
    steps
        The most optimiser steps of the last stage. By default, ``ekf_tuned`` and ``ekf_robust``
        take up to 60, and the published networks 250 to 1,200. ``bkn`` always fits its constants
        in full, and then its network in up to 300, so ``steps=40, folds=1`` is a sound quick fit.
    validation
        Data to judge by, in place of parts of `data` that are left out in turn.
    progress
        Whether to show the progress and the comparison with ``ekf_tuned``.
    folds
        For ``bkn``: how many networks are cross-fitted, each without some of the recordings. None
        is 4, or 1 with under 40 labelled rows.
    accuracy
        For the first three methods: the RMS error of observations, by name, in their own units.
        Without truth, it stands for the errors that last, which the data cannot show.
    faults
        For ``bkn``: whether a monitor is trained on injected faults, so that the filter survives
        a failing sensor and names it. Without one, ``fault`` flags only gross outliers.
    prior
        A filter of the same model that was fitted on other data. Its posterior is the prior of
        this fit, and its networks are the start.
    **options
        Settings of one method, such as ``without=["delay"]`` for ``bkn`` and ``ekf_robust``, or
        ``recenter`` for ``bkn_published``.

    Examples
    --------
    >>> import pbkn
    >>> ss = pbkn.models.constant_velocity(["x"])
    >>> data = pbkn.simulate(ss, trajectories=20, steps=20, Q=0.1, R=1.0)
    >>> pbkn.fit(ss, data, method="ekf_tuned", steps=20, progress=False).history.sizes["step"]
    21
    """
    check_is_model(ss)
    inherited = None if prior is None else Inherited.of(prior, ss, method)
    method = method if method is not None else "bkn" if prior is None else prior.method
    check_choice("method", method, METHODS)
    check_choice("guide", guide, GUIDES)
    check_flag("faults", faults)
    kind, seed = METHODS[method], check_count("seed", seed, least=0)
    settings = _options(method, options)
    loss, settings = kind.settled(loss, settings)
    loss = _loss(method, loss)
    steps = None if steps is None else check_count("steps", steps, least=0)
    stated = _accuracy(ss, method, accuracy)
    _check_suits(ss, method, folds, validation)

    data = list(layout.batches(data))  # an iterator can be read only once
    context: tuple[str, ...] | None = None if kind.reads_context else ()
    has_variance = issubclass(kind, RobustEKF) and any(map(_has_variance, data))
    if inherited is not None:
        old = inherited.fitted.method
        context = inherited.fitted.context if kind.reads_context else ()
        has_variance = old.reads_variance
        if old.is_bayesian and kind.is_bayesian:
            guide, folds = old.guide, folds or old.folds
    if inherited is not None and inherited.model(ss) is not ss:
        ss = inherited.model(ss)
    elif (adapted := system_of(ss).adapted) is not None:
        ss = adapted([layout.checked(ss, part) for part in data])
    tracks, recording, context = _read(ss, data, context, has_variance)
    origin = next(filter(None, map(origin_attrs, data)), {})
    given = None if validation is None else _read(ss, validation, context, has_variance).tracks
    with isolated(seed):
        if loss is None:
            fixed = kind(ss, measure(ss, tracks, is_fitted=False), guide, settings)
            return Filter(
                Fitted(method, fixed, loss, context, reporting.history(None), origin=origin)
            )
        _check_has_targets(ss, method, tracks, given)
        scales = measure(ss, tracks, stated, has_variance)
        if (screened := without_wild_rows(ss, tracks, scales)) is not tracks:
            tracks, scales = screened, measure(ss, screened, stated, has_variance)
    scales, earlier = inherited.scales(scales, stated is not None) if inherited else (scales, None)

    own, count = TrainingData(scales, tracks, recording, given), {}
    if kind.is_bayesian and kind.is_kalman:
        count["folds"] = fold_count(own.judged, folds if given is None else 1)
    with isolated(seed):
        untrained = kind(ss, scales, guide, settings, **count)
    check_trainable(untrained, len(tracks.rows), steps)
    if isinstance(untrained, Extracted):
        untrained.check_loss(loss)
    bar = partial(reporting.progress_bar, shown=progress)
    trainer = Trainer(steps, seed, BestScans, _plain_ensemble, bar, faults)
    with torch.inference_mode(False), torch.no_grad():
        if isinstance(untrained, RobustEKF):
            outcome, tuned = Ladder(trainer, untrained, loss, own, earlier).climbed(), None
        else:
            assert isinstance(untrained, Trainable)
            outcome, tuned = published.trained(trainer, method, untrained, loss, own)
    reporting.summarise(method, loss, outcome, progress, steps)

    trained = outcome.method.requires_grad_(False)
    fitted = Fitted(method, trained, loss, context, reporting.history(outcome), origin=origin)
    plain = tuned or trained
    noise = outcome.noise or (plain.plain_noise() if isinstance(plain, RobustEKF) else ())
    fitted = replace(
        fitted, noise={name: own.numpy() for name, own in zip("QR", noise, strict=False)}
    )
    if inherited is not None and isinstance(trained, RobustEKF):
        fitted = replace(fitted, earlier=inherited.radii(trained))
    filt = with_radius(fitted, outcome, own.recordings)
    if ss.inputs and not outcome.run.interrupted:
        ensemble = _plain_ensemble(tuned) if tuned else filt._ensemble("auto", LANES, 0)
        warn_of_wrong_signs(ensemble, tracks)
    return filt


def _plain_ensemble(method: Method) -> Ensemble:
    return Backends(method).ensemble("auto", LANES, 0)


def with_radius(fitted: Fitted, outcome: Outcome, recordings: int) -> Filter:
    """The filter, with the radius that its errors on the left-out rows call for."""
    method, data = fitted.method, outcome.left_out
    if data is None or not data.tracks.labelled.any():
        return Filter(fitted)

    def errors_of(backends: Backends) -> Errors:
        def ensemble(fold: int | None) -> Ensemble:
            if fold is None or method.folds == 1:
                return backends.ensemble("auto", LANES, 0)
            return backends.ensemble("auto", max(LANES // method.folds, 1), 0, fold)

        return Errors(method, ensemble, data, recordings)

    errors = errors_of(backends := Backends(method))
    if isinstance(method, RobustEKF):
        method.hindsight.fill_(1.0)
        method.hindsight.copy_(errors.hindsight())
        if (method.hindsight < 1).any():  # the programs so far hold the old shares
            errors = errors_of(backends := Backends(method))
    return Filter(replace(fitted, left_out=errors.summary(outcome.optimism)), backends)


def training_data(fitted: Fitted, data: Data) -> TrainingData:
    """For a filter that is to be trained further."""
    method = fitted.method
    tracks, recording, _ = _read(method.ss, data, fitted.context, method.reads_variance)
    if method.scales.structure.has_truth and not tracks.labelled.any():
        raise PbknError("The filter was fitted with ground truth, and this data has none. Give it.")
    return TrainingData(method.scales, tracks, recording, None)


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
    suited = LOSSES * issubclass(kind, RobustEKF)
    suited = kind.schedule.losses if issubclass(kind, Trainable) else suited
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
    if not issubclass(METHODS[method], RobustEKF):
        raise PbknError(
            f"accuracy is for the methods bkn, ekf_robust and ekf_tuned, not {method!r}."
        )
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
    # A rotation's is in radians, and the name of its scalar part speaks for all axes.
    for parts in system_of(ss).channels.rotations:
        values[parts] = values[parts].where(~values[parts].isnan(), values[parts[0]])
    return system_of(ss).channels.tangent(values)


def _check_suits(ss: StateSpace, method: str, folds: int | None, validation: object) -> None:
    kind: type[Method] = METHODS[method]
    if folds is not None and check_count("folds", folds, most=limits.FOLDS) > 1:
        if method != "bkn":
            raise PbknError(f"Only the method bkn is cross-fitted. Leave out folds for {method!r}.")
        if validation is not None:
            raise PbknError("With validation data there is one fold. Give folds or validation.")
    if (ss.rotations or ss.bounds) and not kind.is_kalman:
        raise PbknError(
            f"The method {method!r} cannot keep {'rotations' if ss.rotations else 'bounds'}. "
            "Use bkn, ekf_robust, ekf_tuned or ekf."
        )
    if ss.parameters and issubclass(kind, Trainable) and not issubclass(kind, RobustEKF):
        warn(
            f"The method {method!r} does not learn the parameters {', '.join(ss.parameters)}: it "
            "takes their priors' medians. bkn, ekf_robust and ekf_tuned learn them."
        )


def _check_has_targets(
    ss: StateSpace, method: str, tracks: Tracks, validation: Tracks | None
) -> None:
    if tracks.labelled.any():
        if validation is not None and not validation.labelled.any():
            raise PbknError(
                "The validation data has no ground truth. Give it some, or leave it out."
            )
    elif not issubclass(METHODS[method], RobustEKF):
        raise PbknError(
            "The data has no ground truth on any row that has an estimate, so there is nothing to "
            f"learn from. Give `truth`, or in a table columns such as true_{ss.states[0]}. Or use "
            "bkn, ekf_robust or ekf_tuned, which need none, and state the sensors' accuracy."
        )
    elif tracks.per_track(tracks.observed(len(ss.observations))).max() < 2:
        raise PbknError(
            "The data has no ground truth, and no track has a second observation, so there is "
            f"nothing to learn from. Give longer tracks, or columns such as true_{ss.states[0]}."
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
