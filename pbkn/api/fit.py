"""`fit`: from a model and labelled data to a filter."""

from collections.abc import Sequence
from dataclasses import fields
from typing import Any

import xarray as xr

from pbkn.api import progress as reporting
from pbkn.api.filter import Filter
from pbkn.api.stages import Stages
from pbkn.common.errors import PbknError, check_choice, check_count, suggest
from pbkn.data import layout
from pbkn.data.tracks import Tracks
from pbkn.filters import METHODS
from pbkn.filters.scales import measure
from pbkn.inference.guide import isolated
from pbkn.inference.losses import LOSSES
from pbkn.inference.training import Run
from pbkn.networks.gain import GUIDES
from pbkn.statespace.model import StateSpace, check_is_model
from pbkn.storage.fitted import Fitted

Data = xr.Dataset | Sequence[xr.Dataset]
LONGEST_TRACK = 5000  # longer ones are trained on in pieces, if a row can place the state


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
    **options: Any,
) -> Filter:
    """Train a filter on data with ground truth.

    A network starts from ``ekf_tuned``, keeps the weights that did best on validation data, and
    is compared with ``ekf_tuned`` there. Ctrl-C ends training and gives the best filter so far.

    Parameters
    ----------
    data
        A Dataset with ``truth`` on at least some rows and states, or a list of such.
    method
        ``bkn``, ``bkn_published``, ``kalmannet1``, ``kalmannet2``, ``split_kalmannet``, ``rkn``,
        ``recursive_kalmannet``, ``ekf`` or ``ekf_tuned``.
    guide
        For the first two methods: ``mc_dropout`` or ``gaussian``.
    loss
        ``nll``, ``empirical`` or ``l2``. None is the method's own.
    steps
        The number of optimiser steps. None is the method's own.
    validation
        By default a part of `data`: whole trajectories, or stretches where those are few.
    progress
        Whether to show a progress bar and the comparison.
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
    tracks, context = _tracks(ss, data, None if kind.reads_context else (), loss is not None)
    with isolated(seed):
        scales = measure(ss, tracks)
        filt = kind(ss, scales, guide, settings)
    if loss is None:
        return Filter(Fitted(method, filt, loss, context, reporting.history(Run(), None)))

    filt.check_loss(loss)
    if scales.placeable:
        tracks = tracks.cut(LONGEST_TRACK, filt.n)
    given = None if validation is None else _tracks(ss, validation, context, True)[0]
    history = Stages(tracks, given, steps, seed, progress).train(method, filt, loss)
    return Filter(Fitted(method, filt.requires_grad_(False), loss, context, history))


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
    suited = METHODS[method].schedule.losses
    if loss is None:
        return suited[0] if suited else None
    check_choice("loss", loss, LOSSES)
    if loss not in suited:
        way_out = f"Choose one of: {', '.join(suited)}" if suited else "It learns nothing"
        raise PbknError(f"The loss {loss!r} does not suit method {method!r}. {way_out}.")
    return loss


def _tracks(
    ss: StateSpace, data: Data, context: tuple[str, ...] | None, needs_labels: bool
) -> tuple[Tracks, tuple[str, ...]]:
    """The data as tracks, and the context features: those given, or else the first part's."""
    parts, is_open = [], context is None
    for part in layout.batches(data):
        checked = layout.checked(ss, part, context=None if is_open and not context else context)
        found = tuple(checked["feature"].values.tolist()) if "context" in checked else ()
        if context is not None and found != context:
            raise PbknError("Only some of the Datasets have context. Give it in all or in none.")
        context = found
        parts.append(Tracks.of(ss, checked))
    if context is None or not parts:
        raise PbknError("The list of Datasets is empty. Give at least one.")
    tracks = Tracks.joined(parts)
    if not tracks.observed(len(ss.observations)).any():
        raise PbknError("The data has no observation at all: every value of `observed` is NaN.")
    if needs_labels and not tracks.labelled.any():
        raise PbknError(
            "The data has no ground truth on any row that has an estimate, so there is nothing to "
            f"learn from. Give `truth`, or in a table columns such as true_{ss.states[0]}. "
            "Only method='ekf' needs none."
        )
    return tracks.take(tracks.lengths.nonzero()[0]), context
