"""The loss of a Kalman filter over whole tracks, for many sets of constants at once.

    loss = the mean negative log-likelihood + the mean logarithm of the RMSE

The first alone is content with a large error that it foresaw, and the second alone overfits.
"""

import copy
import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from pbkn.data.tracks import ANGLES_FOUND, Tracks
from pbkn.filters.robust.step import RobustEKF
from pbkn.inference.constants.residuals import FINEST, VALUES
from pbkn.inference.constants.targets import Targets, entries_of
from pbkn.stepping.method import Draw
from pbkn.stepping.runs import prepared
from pbkn.stepping.scan import Sweep

MOST_VALUES = 10_000_000  # of one sweep's result
FEWEST_ROWS = 1000  # that are scored, however many constants there are
# Squared standard errors count by their logarithm beyond these, so that one rare fault does not
# widen the error bars everywhere: for labels and forecasts, and for innovations.
TEMPERED, TEMPERED_INNOVATIONS = 400.0, 9.0
LOST = 100.0  # the loss of a target whose estimate is not finite
NLL_WEIGHT = {"nll": 1.0, "empirical": 1.0, "l2": 0.1}
DIFFERENCE = 1e-3  # the step by which a constant is moved, for its derivative
MOST_OPTIMISM = 2.0  # more than this comes from one event that the other folds lack
TURNS = 20  # first angles that are tried
_SUMS = ("likelihood", "nll", "squares", "lost", "scale")


class Score(NamedTuple):
    """Means over the labels. Without truth there is only the loss."""

    lost: int  # targets without a finite estimate
    loss: float
    nll: float
    rmse: float


class Linear(NamedTuple):
    """The loss near some constants, by the `free` ones."""

    sums: Tensor  # (block, sum)
    free: Tensor
    gradients: Tensor  # (block, constant)
    information: Tensor  # (block, constant, constant): Fisher's, for the Hessian
    drift: Tensor  # the gradient of `Objective.drift`


def tempered(squares: Tensor, limit: Tensor) -> Tensor:
    return squares.minimum(limit) + limit * (squares / limit).clamp(min=1).log()


class Objective:
    """Its `sums` are (lane, block, sum): `_SUMS`, and then each pool's squared errors."""

    def __init__(self, method: RobustEKF, sweep: Sweep, targets: Targets, loss: str) -> None:
        self.method, self.sweep, self.targets = method, sweep, targets
        columns = int(method.scales.labelled.sum()) + method.system.channels.dimension + 1
        most = MOST_VALUES // (VALUES * columns * (1 + len(method.constants.names)))
        self.entries = entries = entries_of(method, targets, max(most, FEWEST_ROWS))
        self.start_from(targets.tracks)
        places = np.full((len(self.given.rows), columns, VALUES), -1)
        (real,) = (self.given.slots >= 0).nonzero()
        numbers = np.arange(VALUES * len(entries.row)).reshape(VALUES, -1).T
        places[real[entries.row], entries.column] = numbers
        self.places = places.reshape(len(places), -1)

        first = np.unique(targets.block[entries.row], return_index=True)[1].tolist()
        self.blocks = list(map(slice, first, [*first[1:], None]))
        self.fold = torch.from_numpy(targets.fold[entries.row[first]])
        self.is_trained = torch.from_numpy(targets.is_trained[entries.row[first]])
        self.is_label, pool = torch.tensor(entries.is_label).double(), torch.tensor(entries.pool)
        weight = torch.tensor(entries.weight)
        self.is_scale = torch.tensor(entries.is_scale).double()
        self.nll_weight, self.columns = NLL_WEIGHT[loss], targets.tracks.truth.shape[1]
        self.weight = self.nll_weight * weight
        self.pooling = weight[:, None] * (pool[:, None] == torch.arange(int(pool.max()) + 1))
        units = pad(method.scales.error[method.scales.labelled], (0, columns))
        self.least = (FINEST * units[entries.column]).square()
        self.limit = torch.where(pool >= 0, TEMPERED, TEMPERED_INNOVATIONS).double()
        # What each of the sums is a sum over: the data's share, labels, entries, and weights.
        kinds = self.is_label, self.is_label, torch.ones_like(weight), self.is_scale
        counts = torch.column_stack([weight / weight.sum(), *kinds, self.pooling])
        self.mass = torch.stack([counts[own].sum(0) for own in self.blocks])

    def on(self, method: RobustEKF, sweep: Sweep) -> "Objective":
        """The same for another step."""
        other = copy.copy(self)
        other.method, other.sweep = method, sweep
        other.start_from(self.targets.tracks)
        return other

    def has_estimates(self, sums: Tensor) -> bool:
        """Whether any target has one that is finite. A first row's innovation is no target."""
        scored = self.mass[:, 1].sum() or self.mass[:, 3].sum() / 2
        return bool(sums[:, 3].sum() < scored or sums[:, 2].sum() > 0)

    @contextmanager
    def mostly_size(self) -> Iterator[None]:
        """Meanwhile, the likelihood counts as little as in the loss "l2"."""
        usual, self.weight = self.weight, NLL_WEIGHT["l2"] * torch.tensor(self.entries.weight)
        try:
            yield
        finally:
            self.weight = usual

    def start_from(self, tracks: Tracks) -> None:
        given = prepared(self.method, tracks)
        targets = np.full((len(given.rows), tracks.truth.shape[1]), np.nan)
        scored = np.unique(self.entries.row)
        targets[(given.slots >= 0).nonzero()[0][scored]] = tracks.truth[scored]
        self.targets = self.targets._replace(tracks=tracks)
        self.given = given._replace(rows=np.hstack([given.rows, targets]))

    def values(self, draw: Draw, states: np.ndarray | None = None) -> Tensor:
        """(value, lane, entry), where each of the draw's sites has a first axis of lanes."""
        given = self.given if states is None else self.given._replace(states=states)
        lanes = len(draw["raw"])
        found = self.sweep(self.method.member(draw), lanes, given, self.places)
        return found.unflatten(1, (VALUES, -1)).transpose(0, 1)

    def sums(self, draw: Draw) -> Tensor:
        return self._summed(self.values(draw))

    def _summed(self, values: Tensor) -> Tensor:
        return torch.stack([self._of_block(values[..., own], own) for own in self.blocks], dim=1)

    def _of_block(self, values: Tensor, own: slice) -> Tensor:
        (z, log_unit, error), lost = values, torch.zeros_like(values[0, :, 0])
        weight, is_label = self.weight[own], self.is_label[own]
        penalty = lost
        if not values.sum().isfinite():
            is_lost = ~values.sum(0).isfinite()
            z, log_unit, error = values.masked_fill(is_lost, 0.0)
            lost, penalty = is_lost.sum(-1).double(), LOST * is_lost.double() @ weight
        squares, errors = z.square(), error.square()
        likelihood = tempered(squares, self.limit[own]) @ weight / 2 + log_unit @ weight + penalty
        nll = (squares @ is_label + math.log(math.tau) * is_label.sum()) / 2 + log_unit @ is_label
        parts = torch.stack(
            [likelihood, nll, errors @ is_label, lost, error @ self.is_scale[own]], dim=-1
        )
        return torch.cat([parts, (errors + self.least[own]) @ self.pooling[own]], dim=-1)

    def loss(self, sums: Tensor, blocks: Tensor) -> Tensor:
        """Over the flagged blocks."""
        sums, mass = sums[..., blocks, :].sum(-2), self.mass[blocks].sum(0)
        squares, weights = sums[..., len(_SUMS) :], mass[len(_SUMS) :]
        size = (squares / weights).nan_to_num(1.0).clamp(min=1e-300).log() @ weights / 2
        return (sums[..., 0] + size) / mass[0]

    def drift(self, sums: Tensor) -> Tensor:
        """The mean logarithm of the running noise scale."""
        count = self.mass[self.is_trained, 4].sum().clamp(min=1)
        return sums[..., self.is_trained, 4].sum(-1) / count

    def parts(self, sums: Tensor, reference: Tensor, blocks: Tensor) -> Tensor:
        """(..., block, 2): the two terms of `loss`, made linear at the reference."""
        mass, pools = self.mass[blocks].sum(0), slice(len(_SUMS), None)
        slopes = (mass[pools] / reference[blocks, pools].sum(0)).nan_to_num(0, 0) / 2
        return torch.stack([sums[..., 0], sums[..., pools] @ slopes], -1)[..., blocks, :] / mass[0]

    def score(self, sums: Tensor, blocks: Tensor) -> Score:
        total, labels = sums[blocks].sum(0), self.mass[blocks, 1].sum()
        figures = self.loss(sums, blocks), total[1] / labels, (total[2] / labels).sqrt()
        return Score(int(total[3]), *map(float, figures))

    def optimism(self, left_out: Tensor, fitted: Tensor) -> float:
        """About how many times larger the squared standard errors are in the first of two sums."""
        rise = (left_out[:, 0] - fitted[:, 0]).sum() / self.weight.sum()
        return float((1 + 2 * rise).nan_to_num(1).clamp(1, MOST_OPTIMISM))

    def precision(self, sums: Tensor) -> Tensor:
        """The weight of each entry's squared error, where the logarithm is made linear."""
        pools = self.is_trained, slice(len(_SUMS), None)
        return self.pooling @ (self.mass[pools].sum(0) / sums[pools].sum(0)).nan_to_num(0, 0)

    def linearised(self, draw: Draw, free: Tensor) -> Linear:
        """By forward differences. Constants that change nothing are no longer free."""
        steps = pad(torch.eye(len(free)).double()[free], (0, 0, 1, 0))
        values = self.values(draw | {"raw": draw["raw"] + DIFFERENCE * steps})
        sums, is_used = self._summed(values[:, :1])[0], self.is_scale > 0
        drifts = values[2][:, is_used].nan_to_num(0, 0, 0).mean(-1)
        precision, gradients, information = self.precision(sums), [], []
        for own in self.blocks:
            z, _, error = values[:, 0, own].nan_to_num(0, 0, 0)
            dz, d_log, d_error = (values[:, 1:, own] - values[:, :1, own]).nan_to_num_(0, 0, 0)
            weight, kept = self.weight[own], (self.limit[own] / z.square()).clamp(max=1)
            # The Jacobians of the mean, of the spread and of the size of the error, with weights.
            roots = torch.stack([weight * kept, 2 * weight, precision[own]]).sqrt()
            J = torch.cat([dz + z * d_log, d_log, d_error], dim=1) * (roots.flatten() / DIFFERENCE)
            misfit = roots * torch.stack([z, (1 - kept * z.square()) / 2, error])
            gradients.append(J @ misfit.flatten())
            information.append(J @ J.T)
        share = self.mass[self.is_trained, 0].sum()
        slopes, fisher = torch.stack(gradients) / share, torch.stack(information) / share
        matters = fisher.sum(0).diagonal() > 0
        free, drift = free.masked_scatter(free, matters), (drifts[1:] - drifts[0]) / DIFFERENCE
        fisher = fisher[:, matters][..., matters]
        return Linear(sums, free, slopes[:, matters], fisher, drift[matters])

    def find_angles(self, draw: Draw) -> None:
        """Start each track at the angles that its readings favour, where its first row shows none.

        The lanes hold sets of constants, so they cannot hold hypotheses as well.
        """
        method, tracks = self.method, self.targets.tracks
        space, first = method.system.space, tracks.offsets[:-1]
        is_unknown = tracks.rows[first, method.n + 1] > 0
        if not method.hypotheses.angles or not is_unknown.any():
            return
        row = torch.from_numpy(tracks.rows[first])
        start = method.origin(torch.from_numpy(tracks.initial_state), row)
        row[is_unknown, method.n + 1] = ANGLES_FOUND
        lanes = {site: value.expand(TURNS, *value.shape) for site, value in draw.items()}
        track = torch.from_numpy(tracks.track_of_row[self.entries.row])
        turns = torch.arange(TURNS)[:, None, None] * math.tau / TURNS
        turns = turns * torch.tensor(is_unknown)[:, None]
        for axis in torch.eye(space.dimension).double()[method.hypotheses.angles]:
            starts = space.add(start, turns * axis)
            z, log_unit, _ = self.values(lanes, method.begin(starts, row).numpy())
            nll = tempered(z.square(), self.limit) / 2 + log_unit
            losses = self.weight * nll.nan_to_num(LOST)
            best = losses.new_zeros(TURNS, len(first)).index_add_(1, track, losses).argmin(0)
            start = starts[best, torch.arange(len(first))]
        rows = tracks.rows.copy()
        rows[first] = row.numpy()
        self.start_from(replace(tracks, rows=rows, initial_state=start.numpy()))
