"""What a filter has learned, in the user's names and units."""

import textwrap
from collections.abc import Iterator, Sequence
from itertools import compress

import torch
from torch import Tensor

from pbkn.api.results import accuracy_note
from pbkn.calibration.radius import gaussian_radius
from pbkn.filters.robust.sensors import flags
from pbkn.filters.robust.step import RobustEKF
from pbkn.stepping.draws import draw_members
from pbkn.storage.container import Arrays
from pbkn.storage.fitted import Fitted

DRAWS = 500  # of each fold
MOST_LISTED = 12
FEW_RECORDINGS = 5


def parameter_draws(fitted: Fitted) -> Arrays:
    """(chain, draw) or (chain, draw, entry). A point, or a prior's median, is one draw."""
    method = fitted.method
    values = {name: prior.median[None, None] for name, prior in method.system.priors.items()}
    if values and isinstance(method, RobustEKF):
        point = method.parameters_of(RobustEKF.member(method, {}))
        values = {k: v.view(1, 1, *method.system.priors[k].shape) for k, v in point.items()}
        if method.is_bayesian:
            folds = torch.arange(method.folds).repeat_interleave(DRAWS)
            draw = draw_members(method, len(folds), 0, fold=folds)
            values = {name: draw[name].unflatten(0, (-1, DRAWS)) for name in values}
    return {name: value.double().numpy().copy() for name, value in values.items()}


def described(fitted: Fitted) -> str:
    method, ss = fitted.method, fitted.method.ss
    title = f"{fitted.name} for {', '.join(ss.states)} from {', '.join(ss.observations)}"
    draws = parameter_draws(fitted)
    rows = [
        *(_parts(method) if isinstance(method, RobustEKF) else ()),
        *_parameters(draws, isinstance(method, RobustEKF)),
        *(of_rig(draws) if (of_rig := method.system.described) else ()),
        *_scores(fitted),
        *_radius(fitted),
    ]
    lines = [
        textwrap.fill(text, 100, initial_indent=f"  {name:<15}", subsequent_indent=" " * 17)
        for name, text in rows
    ]
    if note := accuracy_note(fitted):
        lines.append(textwrap.fill(note, 100))
    return "\n".join([textwrap.fill(title, 100), *lines])


def _shortened(entries: list[str]) -> str:
    rest = [f"and {len(entries) - MOST_LISTED} more"] if len(entries) > MOST_LISTED else []
    return ", ".join(entries[:MOST_LISTED] + rest)


@torch.no_grad()
def _parts(method: RobustEKF) -> Iterator[tuple[str, str]]:
    """Standard deviations at the usual scale of the noise."""
    own, dt = RobustEKF.member(method, {}), float(method.scales.dt)
    states, channels = method.system.space.tangent_names, method.system.channels.tangent_names
    is_used = flags(channels, but=method.system.unpredicted)

    def listed(
        names: Sequence[str], values: Tensor, where: Tensor, rates: Tensor | None = None
    ) -> str:
        entries = [
            f"{name} {value:.3g} {method.system.units.get(name, '')}".rstrip()
            for name, value in zip(names, values.tolist(), strict=True)
        ]
        if rates is not None:
            seconds = (1 / rates.expand(len(names))).tolist()
            entries = [f"{a} lasting {b:.3g} s" for a, b in zip(entries, seconds, strict=True)]
        return _shortened([*compress(entries, where.tolist())])

    def times(names: Sequence[str], seconds: Tensor, where: Tensor) -> str:
        entries = (f"{a} {b:.3g} s" for a, b in zip(names, seconds.tolist(), strict=True))
        return _shortened([*compress(entries, where.tolist())])

    yield "sensors", ", ".join(method.sensors)
    yield "sensor noise", listed(channels, own["r"], is_used)
    if method.noise.is_noisy.any():
        yield "input noise", listed(method.ss.inputs, own["u"], method.noise.is_noisy)
    if (is_biased := method.patterns.bias.any(1)).any():
        yield "sensor bias", listed(channels, own["bias"], is_biased, own["bias_rate"])
    if (has_offset := method.patterns.offset.any(1)).any():
        yield "input bias", listed(method.ss.inputs, own["offset"], has_offset, own["offset_rate"])
    if "delay" in method.used:
        yield "sensor delay", times(channels, own["delay"], method.groups.is_real & is_used)
    yield "process noise", f"{listed(states, own['q'], own['q'] > 0)} (in a step of {dt:.3g} s)"
    if (is_moved := method.patterns.disturbance.any(1)).any():
        sizes = listed(states, own["disturbance"], is_moved, own["disturbance_rate"])
        yield "disturbance", f"{sizes} (per second)"
    if "damping" in method.used:
        yield "damping", times(states, 1 / own["damping"], method.damping.decays)
    others = {
        "weight": "a robust weight",
        "context": "noise that follows the context",
        "scale": "a running noise scale",
        "calibration": "a calibration of the sensors",
        "confinement": "positions that stay near where they were last seen",
        "correction": "a correction to f and h",
        "network": "a gain network",
        "readout": "a readout",
        "monitor": "a monitor of faults",
    }
    if kept := [text for layer, text in others.items() if layer in method.used]:
        yield "also", ", ".join(kept)


def _parameters(parameters: Arrays, is_learned: bool) -> Iterator[tuple[str, str]]:
    entries = []
    for name, draws in parameters.items():
        values = draws.reshape(draws.shape[0] * draws.shape[1], -1)
        texts = [
            f"{each.mean():.4g}" + (f" ± {each.std():.2g}" if len(each) > 1 else "")
            for each in values.T
        ]
        entries.append(f"{name} {texts[0]}" if draws.ndim == 2 else f"{name} [{', '.join(texts)}]")
    if entries:
        yield "parameters", ", ".join(entries) + ("" if is_learned else " (the priors' medians)")


def _scores(fitted: Fitted) -> Iterator[tuple[str, str]]:
    attrs, folds = fitted.history.attrs, fitted.method.folds
    has_truth = "left_out_rmse" in attrs
    names = {"rmse": "RMSE", "nll": "NLL"} if has_truth else {"loss": "forecast loss"}
    figures = [
        f"{name} {attrs[f'left_out_{key}']:.4g} (ekf_tuned {attrs[f'ekf_tuned_{key}']:.4g})"
        for key, name in names.items()
        if f"left_out_{key}" in attrs and f"ekf_tuned_{key}" in attrs
    ]
    if figures:
        over = f", over {folds} folds" if folds > 1 else ""
        yield "left out", ", ".join(figures) + over + ("" if has_truth else "; lower is better")


def _radius(fitted: Fitted) -> Iterator[tuple[str, str]]:
    """How much the radius rests on."""
    if fitted.name == "ekf_tuned" or (left_out := fitted.left_out) is None:
        return
    dimensions, count = int(fitted.method.scales.labelled.sum()), left_out.recordings
    ratio = fitted.radii.filtered(0.95, 0) / gaussian_radius(0.95, dimensions)
    recordings = "1 recording" if count == 1 else f"{count} recordings"
    errors = f"about {left_out.filtering.independent:,.0f} independent errors"
    text = f"at 95%, {ratio:.2f} times the Gaussian's. It rests on {recordings}, worth {errors}."
    few = " That is little, so check it on a new recording." if count < FEW_RECORDINGS else ""
    yield "radius", text + (" It rests on the prior's too." if fitted.earlier else few)
