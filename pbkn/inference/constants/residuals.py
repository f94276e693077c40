"""What a row's estimate makes of its targets. This is compiled with the step.

The targets are the labels and the observations, as they were before any was hidden.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from pbkn.filters import kalman
from pbkn.filters.robust.model import LayeredModel
from pbkn.stepping.scan import Probe

VALUES = 3  # for each target: the standardised error z, the logarithm of its unit, and the error
MOST_JOINT = 12  # channels; more are scored each by itself
# A label counts as exact only to this share of its usual error. Or one that can be foretold
# exactly would gain without end, at the cost of all the others.
FINEST = 0.01


def _conditioned(error: Tensor, covariance: Tensor, missing: Tensor, unit: Tensor) -> Tensor:
    """Each z is given the entries before it, so that their squares add up to the distance."""
    covariance = torch.where(kalman.outer(~missing), covariance / kalman.outer(unit), 0.0)
    root = kalman.cholesky(
        covariance + torch.diag_embed(missing + kalman.FLOOR * torch.ones_like(unit))
    )
    z = torch.linalg.solve_triangular(root, (error / unit)[..., None], upper=False)[..., 0]
    return torch.stack([z, (kalman.diagonal(root) * unit).log(), error], dim=-1)


def residuals(method: LayeredModel) -> Probe:
    """A target that is missing has zeros, and one whose estimate is lost has NaN.

    One more target comes last, whose error is the logarithm of the running noise scale.
    """
    system, scales = method.system, method.scales
    labelled, unit = scales.labelled, scales.error[scales.labelled]
    # Only the joint likelihood shows how far two sensors of one thing disagree.
    is_gauged = method.groups.is_gauged & (method.groups.is_gauged.sum() <= MOST_JOINT)
    is_joint = kalman.outer(is_gauged) | torch.eye(len(is_gauged), dtype=torch.bool)

    def function(parts: dict[str, Tensor], targets: Tensor) -> Tensor:
        truth, y, u = targets.split([method.m, method.n, len(method.ss.inputs)], dim=-1)
        error, missing = (own[..., labelled] for own in system.space.residual(truth, parts["x"]))
        covariance = parts["covariance"][..., labelled, :][..., labelled]
        of_labels = _conditioned(error, covariance + (FINEST * unit).square().diag(), missing, unit)

        is_first = parts["y"].isnan()  # a first row has no prediction
        y = system.shown(parts["x"].detach(), y, u).where(~is_first & ~y.isnan(), torch.nan)
        expected = parts["y"].where(~is_first, scales.channel_centre)
        e, absent = system.channels.residual(y, expected)
        if is_gauged.sum() > 1:
            of_readings = _conditioned(e, parts["S"] * is_joint, absent, scales.noise)
        else:
            deviation = torch.where(absent, 1.0, parts["y_variance"]).sqrt()
            of_readings = torch.stack([e / deviation, deviation.log(), e], dim=-1)
        whole = torch.cat([of_labels, of_readings], dim=-2)
        whole = torch.where(torch.cat([missing, absent], -1)[..., None], 0.0, whole)
        return torch.cat([whole.flatten(-2), pad(parts["log_scale"], (VALUES - 1, 0))], dim=-1)

    return Probe(function, method.m + method.n + len(method.ss.inputs))
