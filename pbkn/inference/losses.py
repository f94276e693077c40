"""The data terms. An error is NaN where its state has no label, and adds nothing there."""

import math
from typing import Any

import torch
from torch import Tensor

LOSSES = ("nll", "empirical", "l2")
# The least variance, in a state's own unit: a learned covariance can be singular or indefinite.
FLOOR = 1e-12


def total(loss: str, error: Tensor, covariance: Tensor, unit: Tensor, beta: float) -> Tensor:
    """The sum of `loss` over all labels. `l2` and `empirical` count errors in `unit`."""
    if loss == "nll":
        return gaussian_nll(error, covariance, unit).sum()
    labelled = ~error.isnan()
    squares = (torch.where(labelled, error, 0.0) / unit).square()
    if loss == "l2":
        return squares.sum()
    variances = covariance.diagonal(dim1=-2, dim2=-1) / unit.square()
    known = labelled & ~variances.isnan()
    mismatch = torch.where(known, squares - torch.where(known, variances, 0.0), 0.0)
    return (1 - beta) * squares.sum() + beta * mismatch.abs().sum()


def gaussian_nll(error: Tensor, covariance: Tensor, unit: Tensor) -> Tensor:
    """−log N(error; 0, covariance) of each row. A NaN variance counts as `unit`²."""
    error = error.expand(torch.broadcast_shapes(error.shape, covariance.shape[:-1]))
    rows, m = error.shape[:-1], error.shape[-1]
    error, covariance = error.reshape(-1, m), covariance.expand(*rows, m, m).reshape(-1, m, m)
    return _GaussianNLL.apply(error, covariance, unit).view(rows)


def _inverted(A: Tensor) -> tuple[Tensor, Tensor]:
    """The inverses and log determinants of matrices (d, d, row), which it may overwrite.

    On small matrices, Gauss-Jordan sweeps over all rows at once are far faster than LAPACK.
    """
    if len(A) > 10:
        root, failed = torch.linalg.cholesky_ex(A.permute(2, 0, 1))
        if not failed.any():
            log_det = 2 * root.diagonal(dim1=1, dim2=2).log().sum(1)
            return torch.cholesky_inverse(root).permute(1, 2, 0), log_det
    log_det = A.new_zeros(A.shape[-1])
    for k in range(len(A)):
        pivot = A[k, k].abs().clamp(min=FLOOR)
        column = A[k] / pivot
        A -= column * A[k].clone()[:, None]
        A[k], A[:, k], A[k, k] = column, column, -1 / pivot
        log_det += pivot.log()
    return -A, log_det


class _GaussianNLL(torch.autograd.Function):
    """With the gradient in closed form, so that nothing of the inversion is recorded."""

    @staticmethod
    def forward(ctx: Any, error: Tensor, covariance: Tensor, unit: Tensor) -> Tensor:
        (states,) = (~error.isnan()).any(0).nonzero(as_tuple=True)
        unit = unit[states, None]
        e = error.T[states] / unit  # rows on the last axis from here on
        labelled = ~e.isnan()
        A = covariance.permute(1, 2, 0)[states[:, None], states] / (unit * unit[:, None])
        known = labelled & ~A.diagonal().T.isnan()
        used = known & known[:, None]
        A = torch.where(used, A, torch.eye(len(states), dtype=A.dtype)[..., None])
        inverse, log_det = _inverted(A)
        e = torch.where(labelled, e, 0.0)
        pull = (inverse * e).sum(1)
        of_covariance = torch.where(used, 0.5 * (inverse - pull * pull[:, None]), 0.0)
        ctx.kept = states, pull / unit, of_covariance / (unit * unit[:, None]), error.shape[-1]
        constant = (labelled * (0.5 * math.log(math.tau) + unit.log())).sum(0)
        return 0.5 * ((pull * e).sum(0) + log_det) + constant

    @staticmethod
    def backward(ctx: Any, seed: Tensor) -> tuple[Tensor, Tensor, None]:
        states, pull, slope, m = ctx.kept
        of_error, of_covariance = seed.new_zeros(m, len(seed)), seed.new_zeros(m, m, len(seed))
        of_error[states], of_covariance[states[:, None], states] = pull * seed, slope * seed
        return of_error.T, of_covariance.permute(2, 0, 1), None
