"""The data terms of one row. They are a scan's readout, so they are compiled with the step.

A target that is NaN adds nothing.
"""

import math

import torch
from torch import Tensor

from pbkn.common.packing import Layout
from pbkn.filters import kalman
from pbkn.filters.base import Method
from pbkn.filters.robust.model import LayeredModel
from pbkn.inference.constants import residuals
from pbkn.inference.constants.objective import TEMPERED, TEMPERED_INNOVATIONS, tempered
from pbkn.stepping.scan import Probe

LOSSES = ("nll", "empirical", "l2")
# The labels' term is `labels` + β `mismatch`. Only the first terms have gradients.
_TRAINED = ("labels", "mismatch", "observations", "factors", "faults")
_NAMES = (*_TRAINED, "nll", "squares", "no_variance", "lost")
TERMS, TRAINED = Layout(dict.fromkeys(_NAMES, ())), len(_TRAINED)
# A spread of members is nearly singular on some rows. With Gaussian weights, those rows would drive
# the gain's noise up without end, so their squared errors count by the logarithm beyond this.
TEMPERED_SPREAD = 10.0


def gaussian_nll(
    error: Tensor, missing: Tensor, covariance: Tensor, unit: Tensor, limit: Tensor | None = None
) -> Tensor:
    """−log N(error; 0, covariance), where `error` is zero if it is `missing`.

    A NaN variance counts as `unit`², and a squared distance beyond the `limit` by its logarithm.
    """
    known = ~missing & ~kalman.diagonal(covariance).isnan()
    distance, log_det = kalman.distance_and_log_det(
        error / unit, known, covariance / kalman.outer(unit)
    )
    distance = distance if limit is None else tempered(distance, limit)
    present = (~missing).double()
    return (distance + log_det) / 2 + (present * (math.log(math.tau) / 2 + unit.log())).sum(-1)


def terms(method: Method, loss: str) -> Probe:
    """Of a published method, whose targets are the labels."""
    space, labelled = method.system.space, method.scales.labelled
    unit = method.scales.error[labelled]

    def function(parts: dict[str, Tensor], truth: Tensor) -> Tensor:
        error, missing = (each[..., labelled] for each in space.residual(truth, parts["x"]))
        covariance = parts["covariance"][..., labelled, :][..., labelled]
        nll = gaussian_nll(error, missing, covariance, unit)
        squares, variances = (error / unit).square(), kalman.diagonal(covariance) / unit.square()
        unknown = missing | variances.isnan()
        found = {
            "labels": nll if loss == "nll" else squares.sum(-1),
            "nll": nll,
            "squares": error.square().sum(-1),
            "no_variance": (unknown & ~missing).double().sum(-1),
        }
        if loss == "nll" and method.guide == "gaussian" and method.is_all_epistemic:
            limit = TEMPERED_SPREAD * labelled.double().sum()
            found["labels"] = gaussian_nll(error, missing, covariance, unit, limit)
        if loss == "empirical":
            apart = torch.where(unknown, 0.0, squares - torch.where(unknown, 0.0, variances))
            found["mismatch"] = (apart.abs() - squares).sum(-1)
        return _packed(found, parts["x"])

    return Probe(function, method.m, TRAINED)


def weighted_layout(method: Method) -> Layout:
    """The targets of `bkn`. Each residual has a weight on its likelihood, and one on its square."""
    count = int(method.scales.labelled.sum()) + method.system.channels.dimension
    sizes = {"labels": method.m, "observations": method.n, "inputs": len(method.ss.inputs)}
    sizes |= {"weights": count, "precisions": count, "faults": len(method.sensors)}
    return Layout({name: [size] for name, size in sizes.items()})


def weighted_terms(method: LayeredModel, loss: str, has_faults: bool = False) -> Probe:
    """Of `bkn`: the loss that its constants were fitted for, with the logarithm made linear."""
    layout, of_row = weighted_layout(method), residuals.residuals(method)
    count = int(method.scales.labelled.sum())

    def function(parts: dict[str, Tensor], targets: Tensor) -> Tensor:
        own = of_row.function(parts, targets[..., : of_row.columns])
        z, log_unit, error = own.unflatten(-1, (-1, residuals.VALUES))[..., :-1, :].unbind(-1)
        weight, precision = (
            layout.part(targets, k).nan_to_num(0) for k in ("weights", "precisions")
        )
        limit = torch.where(precision > 0, TEMPERED, TEMPERED_INNOVATIONS).double()
        squares = precision * error.square() / 2
        own = weight * (tempered(z.square(), limit) / 2 + log_unit) + squares
        found = {"labels": own[..., :count].sum(-1), "observations": own[..., count:].sum(-1)}
        if "log_factors" in parts:
            found["factors"] = weight.sum(-1) * parts["log_factors"].square().sum(-1)
        if loss == "empirical":
            apart = precision * (error.square() - (2 * log_unit).exp()).abs() / 2
            found["mismatch"] = (apart - squares)[..., :count].sum(-1)
        if has_faults:
            is_faulty = layout.part(targets, "faults")
            chance = torch.where(is_faulty > 0, parts["fault"], 1 - parts["fault"])
            found["faults"] = torch.where(is_faulty.isnan(), 0.0, -(chance + 1e-9).log()).sum(-1)
        return _packed(found, parts["x"])

    return Probe(function, layout.size, TRAINED)


def _packed(found: dict[str, Tensor], x: Tensor) -> Tensor:
    lost = (~(x.sum(-1).abs() < torch.inf)).double()
    return TERMS.pack(
        dict.fromkeys(_NAMES, torch.zeros_like(lost)) | found | {"lost": lost}, lost.shape
    )
