"""`compare`: several methods, scored on data that they were not fitted on."""

import sys
import time
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import fields
from itertools import chain
from typing import Any
from warnings import catch_warnings, filterwarnings

import numpy as np
import xarray as xr

from pbkn.api.filter import Filter
from pbkn.api.fit import Data, fit
from pbkn.api.prior import LAYERED
from pbkn.calibration.differences import differences
from pbkn.calibration.faults import FaultWarning
from pbkn.calibration.rows import gather
from pbkn.common.errors import PbknError, check_choice
from pbkn.data import layout
from pbkn.filters import METHODS
from pbkn.inference.training.folds import evenly
from pbkn.statespace.model import StateSpace, check_is_model

TURNS = 3  # in each, a third of the recordings is left out
PLENTY = 60  # recordings, of which one third says enough

Contender = str | Filter
Batches = list[xr.Dataset]


def compare(
    ss: StateSpace,
    data: Data,
    methods: Sequence[Contender] | Mapping[str, Contender] = ("ekf_tuned", "ekf_robust", "bkn"),
    test: Data | None = None,
    *,
    progress: bool = True,
    **settings: Any,
) -> xr.Dataset:
    """Fit several methods, and say which of their differences are more than chance.

    Parameters
    ----------
    data
        What the methods are fitted on. Without `test`, a third of its recordings is left out and
        scored, three times in turn, or once if they are over 60. A single one is cut into thirds.
    methods
        Names, as `fit` takes them, or fitted filters, which are scored as they are. A mapping
        gives them titles.
    test
        Data to score on. Each method is then fitted once, on all of `data`.
    **settings
        Further arguments of `fit`, such as ``accuracy`` or ``seed``. An option, such as
        ``without``, goes to the methods that have it.

    Returns
    -------
    xarray.Dataset
        Along ``method``: ``rmse``, ``nll`` and ``coverage``, as `score` gives them, and the
        ``seconds`` of one fit. ``rmse_difference`` and ``nll_difference`` are from the best
        method, and each has a 95% ``_interval``. ``attrs["summary"]`` says it in words. Without
        truth, the scores are those of the predicted observations. xarray's ``sel`` has an
        argument of its own called ``method``, so write ``table.sel({"method": "bkn"})``.

    Examples
    --------
    >>> import pbkn
    >>> ss = pbkn.models.constant_velocity(["x"], Q=1.0, R=0.1)
    >>> data = pbkn.simulate(ss, trajectories=12, steps=50, Q=0.01, R=4.0)
    >>> table = pbkn.compare(ss, data, ["ekf", "ekf_tuned"], progress=False)
    >>> table.rmse.idxmin().item()
    'ekf_tuned'
    """
    check_is_model(ss)
    if "method" in settings:
        raise PbknError("compare has no argument 'method'. Give a list: methods=['ekf_tuned'].")
    titled = _titled(methods)
    batches = _listed(data)
    turns = _turns(ss, batches) if test is None else [(batches, _listed(test))]
    found, seconds = {}, []
    for title, method in titled.items():
        estimates, spent = list[xr.Dataset](), 0.0
        for number, (training, scored) in enumerate(turns, 1):
            filt = method
            if progress and isinstance(filt, str):
                print(f"Fitting {title}, {number} of {len(turns)}.", file=sys.stderr, flush=True)
            with catch_warnings():
                filterwarnings("ignore", ".* gained nothing over ekf_tuned")  # the table says it
                filterwarnings("ignore", category=FaultWarning)
                if isinstance(filt, str):
                    began = time.perf_counter()
                    filt = fit(ss, training, method=filt, progress=False, **_suited(settings, filt))
                    spent += time.perf_counter() - began
                estimates += map(filt.predict, scored)
        found[title] = gather(estimates, [part for _, scored in turns for part in scored])
        seconds.append(spent / len(turns))
    if len({rows.checked for rows in found.values()}) > 1:
        raise PbknError("Without truth, only bkn and the ekf methods can be compared.")
    return differences(found).assign(seconds=("method", seconds))


def _listed(data: Data) -> Batches:
    if not (batches := list(layout.batches(data))):
        raise PbknError("The list of Datasets is empty. Give at least one.")
    return batches


def _titled(methods: object) -> dict[str, Contender]:
    pairs = []
    if isinstance(methods, Mapping):
        pairs = list(methods.items())
    elif isinstance(methods, Iterable) and not isinstance(methods, str):
        pairs = [(None, method) for method in methods]
    if not pairs:
        raise PbknError(f"methods must be a list, such as ['ekf_tuned', 'bkn'], not {methods!r}.")
    titled: dict[str, Contender] = {}
    for title, method in pairs:
        if not isinstance(method, Filter):
            check_choice("method", method, METHODS)
        name = str(title or getattr(method, "method", method))
        repeats = sum(known.partition(" #")[0] == name for known in titled)
        titled[f"{name} #{repeats + 1}" if repeats else name] = method
    return titled


def _suited(settings: dict[str, Any], method: str) -> dict[str, Any]:
    """Without those that only other methods take. `fit` refuses what no method knows."""
    takers = {"accuracy": [*LAYERED], "prior": [*LAYERED], "folds": ["bkn"]}
    takers["loss"] = [name for name in METHODS if name != "ekf"]
    for name, kind in METHODS.items():
        for option in fields(kind.Options):
            takers.setdefault(option.name, []).append(name)
    return {name: own for name, own in settings.items() if method in takers.get(name, [method])}


def _turns(ss: StateSpace, batches: Batches) -> list[tuple[Batches, Batches]]:
    """What is fitted on and what is scored, in each turn. A group is never divided."""
    batches = [layout.checked(ss, part) for part in batches]
    tracks = [(i, own) for i, part in enumerate(batches) for own in range(part.sizes["trajectory"])]
    groups = [
        str(batches[i]["group"].values[own]) if "group" in batches[i] else f"{i} {own}"
        for i, own in tracks
    ]
    recording = np.unique(groups, return_inverse=True)[1]
    if not recording.any():
        if min(layout.lengths(part).max() for part in batches) < TURNS:
            raise PbknError("The one recording is too short to be cut into thirds. Give `test`.")
        parts = [[_third(part, turn) for part in batches] for turn in range(TURNS)]
    else:
        lengths = np.concatenate([layout.lengths(part) for part in batches])
        turn = evenly(np.bincount(recording, lengths), TURNS)[recording]
        by_batch = np.split(turn, np.cumsum([part.sizes["trajectory"] for part in batches]))
        pairs = list(zip(batches, by_batch, strict=False))
        parts = [
            [part.isel(trajectory=own == k) for part, own in pairs if k in own]
            for k in np.unique(turn)
        ]
    turns = [(list(chain(*parts[:k], *parts[k + 1 :])), own) for k, own in enumerate(parts)]
    return turns[:1] if recording.max() >= PLENTY else turns


def _third(data: xr.Dataset, number: int) -> xr.Dataset:
    steps = int(layout.lengths(data).max())
    own = data.isel(step=slice(number * steps // TURNS, (number + 1) * steps // TURNS))
    own = own.isel(trajectory=own["time"].notnull().any("step").values)
    return own.drop_vars(["group", "initial_state"] if number else ["group"], errors="ignore")
