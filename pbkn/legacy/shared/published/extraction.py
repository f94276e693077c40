"""The paper's three ways to get an error covariance out of a network."""

import torch
from torch import Tensor

from pbkn.legacy.shared import kalman

FORMS = ("short", "joseph")


class Extracted:
    """For a method whose covariance comes out of a network, and so may be missing or invalid."""

    def covariance_note(self, loss: str | None) -> str | None:
        """Why some or all of the covariance is NaN."""
        if loss == "l2":
            return "The l2 loss does not train this method's covariance. Use 'nll' to get one."
        return None

    def finished(self, covariance: Tensor, loss: str | None) -> tuple[Tensor, Tensor | None]:
        """The covariance to report, and where it had to be repaired (None if it never is)."""
        return torch.full_like(covariance, torch.nan) if loss == "l2" else covariance, None


def from_outputs(variances: Tensor) -> Tensor:
    return torch.diag_embed(variances)


def from_gain_and_prior(K: Tensor, H: Tensor, prior: Tensor, R: Tensor, form: str) -> Tensor:
    """(I − K H) P⁻, which holds for the best gain only; or Joseph's form, which holds for any."""
    if form == "joseph":
        return kalman.joseph(prior, K, H, R)
    return _symmetrised(prior - K @ H @ prior)


def from_gain(K: Tensor, H: Tensor, R: Tensor, form: str) -> Tensor:
    """The same with P⁻ = (I − K H)⁻¹ K R H (HᵀH)⁻¹, whose first inverse cancels in both forms.

    States that H does not read are NaN; and so are all, if the rest of H lacks full column rank.
    """
    lengths = H.square().sum(-2).sqrt()
    seen = lengths > 0
    lengths = torch.where(seen, lengths, 1.0)
    columns = H / lengths[..., None, :]
    root = kalman.cholesky(columns.mT @ columns + torch.diag_embed(1e-14 + (~seen).double()))
    full_rank = (kalman.diagonal(root) > 1e-5).all(-1, keepdim=True)
    inverse = kalman.solve(root, columns.mT) / lengths[..., None]  # (HᵀH)⁻¹Hᵀ
    covariance = K @ R @ torch.where(full_rank[..., None], inverse, 0.0).mT
    if form == "joseph":
        covariance = K @ R @ K.mT + covariance @ (kalman.identity(lengths) - K @ H).mT
    known = seen & full_rank
    return torch.where(known[..., None] & known[..., None, :], _symmetrised(covariance), torch.nan)


def repaired(covariance: Tensor, unit: Tensor) -> tuple[Tensor, Tensor]:
    """Make the known block positive definite, and flag where it was not.

    There, eigenvalues (in `unit`) are floored at 1% of the largest in size.
    """
    known = covariance.isfinite()
    block = torch.where(known, covariance / kalman.outer(unit), 0.0)
    padding = torch.diag_embed((~kalman.diagonal(known)).double())
    failed = torch.linalg.cholesky_ex(block + padding).info > 0
    values, vectors = torch.linalg.eigh(block[failed])
    floor = 0.01 * values.abs().amax(-1, keepdim=True).clamp(min=1e-6)
    block[failed] = kalman.sandwich(vectors, torch.diag_embed(values.maximum(floor)))
    mended = known & failed[..., None, None]
    return torch.where(mended, block * kalman.outer(unit), covariance), failed


def _symmetrised(A: Tensor) -> Tensor:
    return (A + A.mT) / 2
