"""The time loop in eager torch: the reference for the compiled one."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from pbkn.common.packing import Integers, Layout
from pbkn.stepping.method import Estimate, Member, Stepping
from pbkn.stepping.runs import Prepared

# (member, state (..., trajectory, packed), rows (trajectory, step, packed)) to the last state and
# the readout (..., trajectory, step, packed).
Scan = Callable[[Member, Tensor, Tensor], tuple[Tensor, Tensor]]
# Runs whole tracks with one member in each of so many lanes. The states may have a first axis of
# lanes. It gives (lane, place), with each row's readouts at their places (row, value) if not −1.
Sweep = Callable[[Member, int, Prepared, Integers], Tensor]


class Probe(NamedTuple):
    """What a scan keeps of each step. It may read columns that follow the row's own."""

    function: Callable[[dict[str, Tensor], Tensor], Tensor]  # of `fields` and those columns
    columns: int = 0
    differentiable: int | None = None  # how many of its first values have gradients; None is all


def fields(estimate: Estimate) -> dict[str, Tensor]:
    """Those that the method gives, by name, and the diagonal of S."""
    given = estimate._asdict()
    found = {name: given[name] for name in ("x", "covariance", "nis")}
    optional = ("fault", "log_scale", "log_factors", "features")
    found |= {name: given[name] for name in optional if given[name] is not None}
    if estimate.y is None or estimate.S is None:
        return found
    variance = estimate.S.diagonal(dim1=-2, dim2=-1)
    return found | {"y": estimate.y, "S": estimate.S, "y_variance": variance}


def estimate_layout(method: Stepping) -> Layout:
    """Of `fields`, but for S itself."""
    d, n = method.system.space.dimension, method.system.channels.dimension
    expected = {"y": [method.n], "y_variance": [n]} if method.is_kalman else {}
    fault = {"fault": [len(method.sensors)]} if method.names_faults else {}
    return Layout({"x": [method.m], "covariance": [d, d], "nis": [1], **expected, **fault})


def estimates(method: Stepping) -> Probe:
    layout = estimate_layout(method)
    return Probe(lambda parts, _: layout.pack(parts, parts["x"].shape[:-1]))


def torch_scan(method: Stepping, readout: Probe) -> Scan:
    inner = len(method.site_shape(1))
    # A site that changes by step has a time axis, before the rest of `site_shape` and its own.
    axes = {s.site: -inner - s.prior().event_dim for s in method.latents() if inner}

    def scan(member: Member, state: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
        by_step = {site: member[site].unbind(axis) for site, axis in axes.items()}
        lead, found = state.shape[:-1], []
        rows = rows.expand(*lead, -1, -1)
        own, further = rows.split([rows.shape[-1] - readout.columns, readout.columns], dim=-1)
        for step, row in enumerate(own.unbind(-2)):
            now = member | {site: values[step] for site, values in by_step.items()}
            state, estimate = method.advance(now, state, row)
            found.append(fields(estimate))
        parts = {name: torch.stack([each[name] for each in found], len(lead)) for name in found[0]}
        return state, readout.function(parts, further)

    return scan
