"""The data terms of one row. They are a scan's readout, so they are compiled with the step.

A target that is NaN adds nothing.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from pbkn.common.packing import Layout
from pbkn.filters import kalman
from pbkn.filters.base import Method
from pbkn.filters.bkn.sensors import Sensors
from pbkn.stepping.scan import Readout

LOSSES = ("nll", "empirical", "l2")
TRAINED = 4  # so many of the first terms have gradients
TEMPERED_BEYOND = 10.0  # squared standard deviations for each state
# Student's t for the observations, with the scale at which it fits a Gaussian of variance 1 best.
DEGREES, T_SCALE_SQUARED = 4.0, 0.68


class Objective(NamedTuple):
    loss: str
    observed: float = 0.0  # the weight of the observations' own likelihood, beside the labels'
    hidden: float = 0.0  # the share of the observations that the filter is not shown
    is_tempered: bool = False  # so that one rare fault does not widen the error bars everywhere
    has_labels: bool = True  # the truth, or a teacher's
    has_faults: bool = False  # whether they are injected, and must be named


def gaussian_nll(
    error: Tensor, missing: Tensor, covariance: Tensor, unit: Tensor
) -> tuple[Tensor, Tensor]:
    """−log N(error; 0, covariance); and the same with wild distances counted by their logarithm.

    `error` is zero where it is `missing`. A NaN variance counts as `unit`².
    """
    known = ~missing & ~kalman.diagonal(covariance).isnan()
    distance, log_det = kalman.distance_and_log_det(
        error / unit, known, covariance / kalman.outer(unit)
    )
    present = (~missing).double()
    at_centre = log_det / 2 + (present * (math.log(math.tau) / 2 + unit.log())).sum(-1)
    limit = TEMPERED_BEYOND * present.sum(-1).clamp(min=1)
    tempered = torch.where(
        distance > limit, limit * (1 + (distance.maximum(limit) / limit).log()), distance
    )
    return at_centre + distance / 2, at_centre + tempered / 2


def student_nll(z: Tensor, missing: Tensor, variances: Tensor) -> Tensor:
    """Of independent channels with the standardised errors z, up to a constant."""
    tails = (DEGREES + 1) * (z.square() / (DEGREES * T_SCALE_SQUARED)).log1p()
    return torch.where(missing, 0.0, tails + variances.log()).sum(-1) / 2


def target_layout(method: Method) -> Layout:
    """The observations and inputs are as they were before any blackout or fault."""
    sizes = method.m, method.n, len(method.ss.inputs), len(method.sensors)
    names = "labels", "observations", "inputs", "faults"
    return Layout({name: [size] for name, size in zip(names, sizes, strict=True)})


def term_layout(method: Method) -> Layout:
    """The labels' term is `labels` + β `mismatch`."""
    sums = (
        "labels",
        "mismatch",
        "observations",
        "faults",
        "tempered",
        "nll",
        "squares",
        "no_variance",
        "lost",
    )
    channels = method.system.channels.dimension if method.is_kalman else 0
    return Layout({**dict.fromkeys(sums, ()), "z": [channels]})


def terms(method: Method, objective: Objective) -> Readout:
    layout, space, scales = term_layout(method), method.system.space, method.scales
    labelled = scales.labelled & objective.has_labels
    unit = scales.error[labelled]
    spacing = Sensors(method.ss, scales).spacing if objective.has_faults else 1.0
    channels = method.system.channels.tangent_names
    is_left_out = torch.tensor([name in method.system.discounted for name in channels])
    is_left_out &= ~is_left_out.all()  # unless they are all that there is to learn from

    def function(parts: dict[str, Tensor], targets: Tensor) -> Tensor:
        truth, y, u, is_faulty = target_layout(method).unpack(targets).values()
        error, missing = (each[..., labelled] for each in space.residual(truth, parts["x"]))
        covariance = parts["covariance"][..., labelled, :][..., labelled]
        nll, tempered = gaussian_nll(error, missing, covariance, unit)
        squares, variances = (error / unit).square(), kalman.diagonal(covariance) / unit.square()
        unknown, zero = missing | variances.isnan(), torch.zeros_like(nll)
        own = tempered if objective.is_tempered else nll
        found = {
            "labels": own if objective.loss == "nll" else squares.sum(-1),
            "mismatch": zero,
            "observations": zero,
            "faults": zero,
            "tempered": tempered,
            "nll": nll,
            "squares": error.square().sum(-1),
            "no_variance": (unknown & ~missing).double().sum(-1),
            "lost": (~(parts["x"].sum(-1).abs() < torch.inf)).double(),
            "z": error[..., :0],
        }
        if objective.loss == "empirical":
            apart = torch.where(unknown, 0.0, squares - torch.where(unknown, 0.0, variances))
            found["mismatch"] = (apart.abs() - squares).sum(-1)
        if "y" in parts:
            unexpected = parts["y"].isnan()  # on a first row
            y = method.system.shown(parts["x"].detach(), y, u).where(
                ~unexpected & ~y.isnan(), torch.nan
            )
            expected = parts["y"].where(~unexpected, scales.channel_centre)
            innovation, missing = method.system.channels.residual(y, expected)
            z = innovation * parts["y_variance"].rsqrt()
            found["z"] = torch.where(missing, torch.nan, z)
            if objective.observed:
                found["observations"] = student_nll(z, missing | is_left_out, parts["y_variance"])
        if objective.has_faults:
            chance = torch.where(is_faulty > 0, parts["fault"], 1 - parts["fault"])
            surprise = torch.where(is_faulty.isnan(), 0.0, -(chance + 1e-9).log())
            found["faults"] = (surprise * spacing).sum(-1)  # a rare reading counts for more
        return layout.pack(found, nll.shape)

    return Readout(function, target_layout(method).size, TRAINED)
