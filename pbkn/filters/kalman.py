"""The Kalman filter's algebra. Vectors lie on the last axis and matrices on the last two."""

from typing import NamedTuple

import torch
from torch import Tensor

from pbkn.data.tracks import Row
from pbkn.statespace.angles import wrap
from pbkn.statespace.model import StateSpace


class Prediction(NamedTuple):
    """The model's view of a row. Missing channels have zeros in H and in the innovation."""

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


def predict(ss: StateSpace, x: Tensor, row: Row) -> Prediction:
    moved, F = ss._transition(x, row.u, row.dt)
    placed = row.starts_here > 0
    x = torch.where(placed, x, moved)
    F = torch.where(placed[..., None], identity(x), F)
    return observe(ss, x, row)._replace(F=F)


def observe(ss: StateSpace, x: Tensor, row: Row) -> Prediction:
    """What the row says about a state that stays where it is."""
    y, H = ss._observation(x, row.u, row.dt)
    missing = row.y.isnan()
    # NaN must go before the arithmetic: NaN · 0 is NaN, in gradients too.
    innovation = wrap(torch.where(missing, 0.0, row.y) - y, ss._channel_is_angle)
    innovation, H = torch.where(missing, 0.0, innovation), torch.where(missing[..., None], 0.0, H)
    return Prediction(x, identity(x), y, H, innovation, (~missing).double())


def update(P: Tensor, H: Tensor, R: Tensor, innovation: Tensor, present: Tensor) -> Update:
    """The correction and the Joseph-form covariance; missing channels drop out of R."""
    HP = H @ P
    root = cholesky(HP @ H.mT + only_present(R, present))
    K = solve(root, HP).mT
    whitened = torch.linalg.solve_triangular(root, innovation[..., None], upper=False)
    return Update(times(K, innovation), joseph(P, K, H, R), whitened.square().sum(-2))


def update_independent(P: Tensor, H: Tensor, variances: Tensor, innovation: Tensor) -> Update:
    """`update` for a diagonal R and a definite P, at a cost linear in the number of channels."""
    weighted = H.mT / variances[..., None, :]
    root = cholesky(P)
    inner = cholesky(identity(P) + sandwich(root.mT, symmetric(weighted @ H)))
    half = torch.linalg.solve_triangular(inner, root.mT, upper=False)
    evidence = times(half, times(weighted, innovation))
    nis = (innovation.square() / variances).sum(-1, True) - evidence.square().sum(-1, True)
    return Update(times(half.mT, evidence), squared(half.mT), nis.clamp(min=0))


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
