"""The Kalman filter's algebra. Vectors lie on the last axis and matrices on the last two."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from pbkn.data.tracks import Row
from pbkn.statespace.functions import Named
from pbkn.statespace.model import StateSpace, system_of

# With more channels than this, a learned R is diagonal: a full one costs their cube.
MOST_CORRELATED_CHANNELS = 8
# The least variance, in a state's own unit: a learned covariance can be singular or indefinite.
FLOOR = 1e-12
MOST_ELIMINATED = 16  # states; for more, the elimination's gradient takes too much memory


class Prediction(NamedTuple):
    """The prior, and its innovation. Missing channels have zeros in H and in the innovation."""

    x: Tensor
    F: Tensor
    y: Tensor  # h(x)
    H: Tensor
    innovation: Tensor
    present: Tensor  # 1.0 or 0.0


class Update(NamedTuple):
    correction: Tensor
    P: Tensor
    nis: Tensor  # (..., 1); 0 if nothing was observed
    K: Tensor
    HtSinv: Tensor  # Hᵀ S⁻¹


def transition(
    ss: StateSpace, x: Tensor, row: Row, values: Named | None = None
) -> tuple[Tensor, Tensor]:
    """f(x) and F; or no motion at all, on the row that x was read off."""
    moved, F = system_of(ss).transition(x, row.u, row.dt, values)
    stays = row.starts_here > 0
    return torch.where(stays, x, moved), torch.where(stays[..., None], identity(F), F)


def predict(ss: StateSpace, x: Tensor, row: Row) -> Prediction:
    x, F = transition(ss, x, row)
    return observe(ss, system_of(ss).space.normalised(x) if ss.bounds else x, row)._replace(F=F)


def observe(ss: StateSpace, x: Tensor, row: Row) -> Prediction:
    """`predict` without the transition."""
    y, H = system_of(ss).observation(x, row.u, row.dt)
    innovation, missing = system_of(ss).channels.residual(row.y, y)
    H = torch.where(missing[..., None], 0.0, H)
    return Prediction(x, identity(H), y, H, innovation, (~missing).double())


def update(
    P: Tensor, H: Tensor, R: Tensor, innovation: Tensor, present: Tensor, is_joseph: bool = True
) -> Update:
    """The correction and the covariance; missing channels drop out of R.

    Joseph's form gives the same P for twice the work, and keeps its digits where it shrinks a lot.
    """
    HP = H @ P
    root = cholesky(HP @ H.mT + only_present(R, present))
    K = solve(root, HP).mT
    whitened = torch.linalg.solve_triangular(root, innovation[..., None], upper=False)
    P = symmetric(P - K @ HP)
    P = symmetric(P - (P @ H.mT - K @ R) @ K.mT) if is_joseph else P
    return Update(times(K, innovation), P, whitened.square().sum(-2), K, solve(root, H).mT)


def update_independent(P: Tensor, H: Tensor, variances: Tensor, innovation: Tensor) -> Update:
    """`update` for a diagonal R and a definite P, at a cost linear in the number of channels."""
    weighted = H.mT / variances[..., None, :]
    root, information = cholesky(P), symmetric(weighted @ H)
    inner = cholesky(identity(P) + sandwich(root.mT, information))
    half = torch.linalg.solve_triangular(inner, root.mT, upper=False)
    evidence = times(half, times(weighted, innovation))
    nis = (innovation.square() / variances).sum(-1, True) - evidence.square().sum(-1, True)
    P = squared(half.mT)
    K = P @ weighted
    return Update(times(half.mT, evidence), P, nis.clamp(min=0), K, weighted - information @ K)


def correct(
    P: Tensor, H: Tensor, R: Tensor, innovation: Tensor, present: Tensor, is_joseph: bool
) -> Update:
    """The cheaper of the two updates, for a learned R."""
    if R.shape[-1] > max(P.shape[-1], MOST_CORRELATED_CHANNELS):
        return update_independent(P, H, diagonal(R), innovation)
    return update(P, H, R, innovation, present, is_joseph)


def nis(
    P: Tensor, H: Tensor, R: Tensor, S: Tensor, e: Tensor, present: Tensor, own: list[int]
) -> Tensor:
    """eᵀ S⁻¹ e (..., 1) over those of the channels `own` that are present, the cheaper way."""
    e, present = e[..., own], present[..., own]
    if len(own) > max(P.shape[-1], MOST_CORRELATED_CHANNELS):
        H = H[..., own, :] * present[..., None]
        return update_independent(P, H, diagonal(R)[..., own], e).nis
    if not own:
        return e.sum(-1, keepdim=True)
    root = cholesky(only_present(S[..., own, :][..., own], present))
    return torch.linalg.solve_triangular(root, e[..., None], upper=False).square().sum(-2)


def distance_and_log_det(error: Tensor, known: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor]:
    """The squared Mahalanobis distance and log |covariance| over the `known` entries.

    The others' errors count with a variance of 1.
    """
    A = torch.where(known[..., None] & known[..., None, :], covariance, identity(covariance))
    if A.shape[-1] > MOST_ELIMINATED:
        root = cholesky(A + FLOOR * identity(A))
        whitened = torch.linalg.solve_triangular(root, error[..., None], upper=False)
        return whitened.square().sum((-2, -1)), 2 * diagonal(root).log().sum(-1)
    distance = log_det = error.new_zeros(error.shape[:-1])
    for _ in range(A.shape[-1]):
        pivot = A[..., :1, 0].abs().clamp(min=FLOOR)
        column = A[..., 1:, 0] / pivot
        distance = distance + (error[..., :1].square() / pivot)[..., 0]
        log_det = log_det + pivot[..., 0].log()
        error = error[..., 1:] - column * error[..., :1]
        A = A[..., 1:, 1:] - column[..., None] * A[..., None, 1:, 0]
    return distance, log_det


def joseph(P: Tensor, K: Tensor, H: Tensor, R: Tensor) -> Tensor:
    return sandwich(identity(P) - K @ H, P) + sandwich(K, R)


def only_present(S: Tensor, present: Tensor) -> Tensor:
    """S with the identity's rows and columns for the missing channels."""
    return S * outer(present) + torch.diag_embed(1 - present)


def cholesky(A: Tensor) -> Tensor:
    """The lower factor. It does not raise, so that one lost trajectory spares the batch."""
    return torch.linalg.cholesky_ex(A).L


def solve(root: Tensor, B: Tensor) -> Tensor:
    """A⁻¹B, from A's lower Cholesky factor."""
    half = torch.linalg.solve_triangular(root, B, upper=False)
    return torch.linalg.solve_triangular(root.mT, half, upper=True)


def symmetric(A: Tensor) -> Tensor:
    """The upper triangle, mirrored: exact, and the compiler then skips the lower one."""
    return A.triu() + A.triu(1).mT


def upper(A: Tensor) -> Tensor:
    """The entries of the upper triangle, row by row."""
    return A[(..., *torch.triu_indices(*A.shape[-2:]))]


def from_upper(entries: Tensor) -> Tensor:
    size = math.isqrt(2 * entries.shape[-1])
    places = torch.zeros(size, size, dtype=torch.int64)
    places[(*torch.triu_indices(size, size),)] = torch.arange(entries.shape[-1])
    return entries[..., symmetric(places)]


def block_diagonal(A: Tensor, rest: Tensor) -> Tensor:
    """A, and after it a diagonal."""
    pad = torch.nn.functional.pad
    return pad(A, (0, rest.shape[-1]) * 2) + torch.diag_embed(pad(rest, (A.shape[-1], 0)))


def sandwich(A: Tensor, P: Tensor) -> Tensor:
    return symmetric(A @ symmetric(P) @ A.mT)


def squared(root: Tensor) -> Tensor:
    return symmetric(root @ root.mT)


def times(A: Tensor, x: Tensor) -> Tensor:
    return (A * x[..., None, :]).sum(-1)


def outer(x: Tensor) -> Tensor:
    return x[..., :, None] * x[..., None, :]


def diagonal(A: Tensor) -> Tensor:
    return A.diagonal(dim1=-2, dim2=-1)


def identity(like: Tensor) -> Tensor:
    return torch.eye(like.shape[-1], dtype=like.dtype)
