"""Fits `bkn`'s readout to the errors on left-out rows, and keeps it where it gains on others."""

from itertools import product

import numpy as np
import torch
from scipy.signal import lfilter
from torch import Tensor

from pbkn.data.tracks import Row
from pbkn.data.values import Floats
from pbkn.filters import kalman
from pbkn.filters.bkn.method import BKN
from pbkn.filters.bkn.readout import RATES, Readout
from pbkn.filters.moments import tangent_covariance
from pbkn.inference.training.folds import ByFold

ROWS, RATE, DECAY = 256, 0.01, 0.1
FEWEST_ROWS = 200  # with labels, in each fold
LEAST_GAIN = 0.1  # of the squared error, over all folds; and no more than one fold may lose
HUBER = 2.0  # in RMS errors


def fit_readout(method: BKN, data: ByFold, found: dict[str, Floats], steps: int) -> float:
    """`found` holds each fold's results on the rows that it left out.

    It gives the largest share of a state's squared error that was removed, or 0 if none is kept.
    """
    readout, space, tracks = method.readout, method.system.space, data.tracks
    x, truth = torch.from_numpy(found["estimate"]), torch.from_numpy(tracks.truth[:, : method.m])
    error, missing = (each[:, readout.moves] for each in space.residual(truth, x))
    means = _running_means(readout, _signals(method, data, found), tracks.offsets)
    variance = kalman.diagonal(tangent_covariance(space, found))[:, readout.moves]
    known = (~missing & error.isfinite()).double() * means.isfinite().all(-1, keepdim=True)
    used = known.any(-1)
    fold = torch.from_numpy(data.fold[tracks.track_of_row])[used]
    if len(fold.unique()) < 2 or fold.bincount()[fold.unique()].min() < FEWEST_ROWS:
        return 0.0
    means, known, variance = means[used], known[used], variance[used]
    error = error[used].nan_to_num(0, 0, 0) * known
    unit = (error.square().sum(0) / known.sum(0).clamp(min=1)).sqrt().clamp(min=1e-300)
    readout.range.copy_(torch.stack([means.amin(0), means.amax(0)]))
    _train(readout, means, error / unit, known, fold, steps)

    with torch.no_grad():
        shift = _of_all_folds(readout, means.expand(method.folds, -1, -1))
    shift = shift[fold, torch.arange(len(fold))] * unit * known
    share = ((shift * error).sum(0) / shift.square().sum(0).clamp(min=1e-300)).clamp(0, 1)
    left, by_fold = error - share * shift, torch.eye(method.folds).double()[fold].T
    before, after = by_fold @ error.square(), by_fold @ left.square()
    gain = (1 - after.sum(0) / before.sum(0)).nan_to_num(0)
    is_kept = (gain > LEAST_GAIN) & ((after > before).sum(0) <= len(fold.unique()) // 4)
    readout.unit.copy_(unit * share * is_kept)
    fitted = _variance(left, variance, known, unit)
    readout.variance.copy_(torch.where(is_kept, fitted, fitted.new_tensor([[1.0], [0.0]])))
    return float((gain * is_kept).max())


def _signals(method: BKN, data: ByFold, found: dict[str, Floats]) -> Tensor:
    channels, scales = method.system.channels, method.scales
    row = Row.unpack(method.ss, torch.from_numpy(data.tracks.rows), method.reads_variance)
    expected = torch.from_numpy(found["predicted_observation"])
    expected = expected.where(
        expected.isfinite(), row.y.where(row.y.isfinite(), scales.channel_centre)
    )
    deviation = channels.tangent(torch.from_numpy(found["innovation_variance"])).sqrt()
    z = (channels.residual(row.y, expected)[0] / deviation).nan_to_num(0, 0, 0)
    side = torch.cat([row.u, row.context], dim=-1)
    y, side = (
        row.y.where(row.y.isfinite(), expected),
        side.where(side.isfinite(), scales.side_centre),
    )
    return method.readout.signals(torch.from_numpy(found["estimate"]), y, z, side)


def _running_means(readout: Readout, signals: Tensor, offsets: np.ndarray) -> Tensor:
    """As the step keeps them. This also sets the signals' centre and spread."""
    sound = signals[signals.isfinite().all(-1)]
    spread = sound.std(0)
    readout.centre.copy_(sound.mean(0))
    readout.spread.copy_(spread.where(spread > 1e-9 * readout.centre.abs(), 1.0))
    tracks = np.split(((signals - readout.centre) / readout.spread).numpy(), offsets[1:-1])
    means = [np.hstack([lfilter([r], [1, r - 1], own, axis=0) for r in RATES]) for own in tracks]
    return torch.from_numpy(np.concatenate(means))


def _of_all_folds(readout: Readout, means: Tensor) -> Tensor:
    """From (fold, row, mean)."""
    weights = dict(readout.named_parameters())

    def of_one(own: dict[str, Tensor], rows: Tensor) -> Tensor:
        return torch.func.functional_call(readout, own, (rows, None))

    return torch.stack(
        [of_one({k: v[i] for k, v in weights.items()}, own) for i, own in enumerate(means)]
    )


@torch.enable_grad()
def _train(
    readout: Readout, means: Tensor, error: Tensor, known: Tensor, fold: Tensor, steps: int
) -> None:
    """Each fold's readout learns from the rows that the other folds left out."""
    adam = torch.optim.AdamW(readout.requires_grad_().parameters(), RATE, weight_decay=DECAY)
    others = [(fold != own).nonzero()[:, 0] for own in range(len(readout.last.weight))]
    for step in range(steps):
        adam.param_groups[0]["lr"] = RATE * (1 - step / steps)
        rows = torch.stack([own[torch.randint(len(own), (ROWS,))] for own in others])
        shift = _of_all_folds(readout, means[rows]) * known[rows]
        adam.zero_grad()
        torch.nn.functional.huber_loss(shift, error[rows], delta=HUBER).backward()
        adam.step()
    readout.zero_grad()


def _variance(left: Tensor, variance: Tensor, known: Tensor, unit: Tensor) -> Tensor:
    """The factor on the filter's variance, and the constant, that suit the errors `left`."""
    grid = torch.tensor(list(product(np.geomspace(0.03, 2, 12), [0, 0.02, 0.05, 0.1, 0.2, 0.4])))
    choices = grid[..., None] * torch.stack([torch.ones_like(unit), unit.square()])

    def loss(choice: Tensor) -> Tensor:
        total = choice[0] * variance + choice[1]
        return ((left.square() / total + total.log()) * known).nansum(0)

    best = torch.stack([loss(choice) for choice in choices]).argmin(0)
    return choices[best, :, torch.arange(len(unit))].T
