"""What a filter has learned, in the user's names and units."""

import textwrap
from collections.abc import Iterator, Sequence

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from pbkn.api.results import accuracy_note
from pbkn.calibration.conformal import gaussian_radius
from pbkn.filters.bkn.step import AugmentedFilter
from pbkn.stepping.draws import draw_members
from pbkn.storage.fitted import Fitted

DRAWS = 500  # of each fold
MOST_LISTED = 12
FEW_RECORDINGS = 5


def parameters(fitted: Fitted) -> xr.Dataset:
    """A point, or a prior's median, is one draw."""
    method = fitted.method
    values = {name: prior.median[None, None] for name, prior in method.system.priors.items()}
    if values and isinstance(method, AugmentedFilter):
        folds = torch.arange(method.folds)
        values = {each.site: each.point(folds)[:, None] for each in method.user_parameters()}
        if method.is_bayesian:
            draw = draw_members(
                method, DRAWS * method.folds, 0, fold=folds.repeat_interleave(DRAWS)
            )
            values = {name: draw[name].unflatten(0, (-1, DRAWS)) for name in values}
    found = xr.Dataset(
        {
            name: (("chain", "draw", f"{name}_entry")[: value.ndim], value.double().numpy().copy())
            for name, value in values.items()
        }
    )
    return found.assign_coords({dim: np.arange(size) for dim, size in found.sizes.items()})


def described(fitted: Fitted) -> str:
    method = fitted.method
    title = (
        f"{fitted.name} for {', '.join(method.ss.states)} from {', '.join(method.ss.observations)}"
    )
    rows = [
        *(_parts(method) if isinstance(method, AugmentedFilter) else ()),
        *_parameters(fitted),
        *(of_rig(parameters(fitted)) if (of_rig := method.system.described) else ()),
        *_scores(fitted),
        *_radius(fitted),
    ]
    lines = [
        textwrap.fill(text, 100, initial_indent=f"  {name:<15}", subsequent_indent=" " * 17)
        for name, text in rows
    ]
    notes = [accuracy_note(fitted)]
    return "\n".join(
        [textwrap.fill(title, 100), *lines, *(textwrap.fill(note, 100) for note in notes if note)]
    )


def _listed(names: Sequence[str], values: Tensor, seconds: Tensor | None = None) -> str:
    entries = [f"{name} {value:.3g}" for name, value in zip(names, values.tolist(), strict=True)]
    if seconds is not None:
        entries = [
            f"{entry} lasting {time:.3g} s"
            for entry, time in zip(entries, seconds.tolist(), strict=True)
        ]
    rest = [f"and {len(entries) - MOST_LISTED} more"] if len(entries) > MOST_LISTED else []
    return ", ".join(entries[:MOST_LISTED] + rest)


@torch.no_grad()
def _parts(method: AugmentedFilter) -> Iterator[tuple[str, str]]:
    """Standard deviations at the usual level, as the median over the folds."""
    each_fold = AugmentedFilter.member(method, {"fold": torch.arange(method.folds)})
    own = {name: value.quantile(0.5, dim=0) for name, value in each_fold.items() if value.numel()}
    states, channels = method.system.space.tangent_names, method.system.channels.tangent_names
    dt, (pushes, drifts) = float(method.scales.dt), method.hidden_sizes
    yield "sensors", ", ".join(method.sensors)
    yield "sensor noise", _listed(channels, own["r"])
    if method.ss.inputs:
        yield "input noise", _listed(method.ss.inputs, own["u"])
    if drifts:
        drifting = method.drift.onto.argmax(0).tolist()
        yield (
            "sensor drift",
            _listed(
                [channels[i] for i in drifting], own["drift"][drifting], dt / own["drift_rate"]
            ),
        )
    if "delay" in method.parts:
        yield "sensor delay", f"{_listed(channels, own['delay'] * dt)} (seconds)"
    yield "process noise", f"{_listed(states, own['q'])} (in a step of {dt:.3g} s)"
    if pushes:
        pushed = [states[i] for i in method.push.onto.argmax(0).tolist()]
        yield "push", f"{_listed(pushed, own['push'] / dt, dt / own['push_rate'])} (per second)"
    others = {
        "reversion": "reversion in outages",
        "correction": "a correction to f and h",
        "level": "a running noise level",
        "network": "a network that judges each sensor at each row",
        "readout": "a readout",
    }
    if kept := [text for part, text in others.items() if part in method.parts]:
        yield "also", ", ".join(kept)


def _parameters(fitted: Fitted) -> Iterator[tuple[str, str]]:
    entries = []
    for name, draws in parameters(fitted).items():
        values = draws.to_numpy().reshape(draws.sizes["chain"] * draws.sizes["draw"], -1)
        texts = [
            f"{each.mean():.4g}" + (f" ± {each.std():.2g}" if len(each) > 1 else "")
            for each in values.T
        ]
        entries.append(f"{name} {texts[0]}" if draws.ndim == 2 else f"{name} [{', '.join(texts)}]")
    if entries:
        is_learned = isinstance(fitted.method, AugmentedFilter)
        yield "parameters", ", ".join(entries) + ("" if is_learned else " (the priors' medians)")


def _scores(fitted: Fitted) -> Iterator[tuple[str, str]]:
    attrs, folds = fitted.history.attrs, fitted.method.folds
    names = (
        {"rmse": "RMSE", "nll": "NLL"} if "left_out_rmse" in attrs else {"loss": "forecast loss"}
    )
    figures = [
        f"{name} {attrs[f'left_out_{key}']:.4g} (ekf_tuned {attrs[f'ekf_tuned_{key}']:.4g})"
        for key, name in names.items()
        if f"left_out_{key}" in attrs and f"ekf_tuned_{key}" in attrs
    ]
    if figures:
        yield "left out", ", ".join(figures) + (f", over {folds} folds" if folds > 1 else "")


def _radius(fitted: Fitted) -> Iterator[tuple[str, str]]:
    """How much the radius rests on."""
    if fitted.name != "bkn" or (left_out := fitted.left_out) is None:
        return
    dimensions, count = int(fitted.method.scales.labelled.sum()), left_out.recordings
    ratio = left_out.filtering.radius(0.95, dimensions) / gaussian_radius(0.95, dimensions)
    recordings = "1 recording" if count == 1 else f"{count} recordings"
    errors = f"about {left_out.filtering.independent:,.0f} independent errors"
    text = f"at 95%, {ratio:.2f} times the Gaussian's. It rests on {recordings}, worth {errors}."
    few = " That is little, so check it on a new recording." if count < FEW_RECORDINGS else ""
    yield "radius", text + few
