"""How well a method does on left-out targets, while it trains."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from pbkn.compiler.lanes import LANES
from pbkn.data.tracks import Integers
from pbkn.data.values import Floats
from pbkn.filters.trainable import Trainable
from pbkn.inference.program import losses
from pbkn.inference.program.training import FAULT_WEIGHT
from pbkn.inference.training.blackouts import Blackouts
from pbkn.inference.training.faults import Faults
from pbkn.inference.training.folds import ByFold
from pbkn.stepping.draws import draw_members
from pbkn.stepping.eager import STEPS_AT_ONCE, in_pieces
from pbkn.stepping.method import Member
from pbkn.stepping.runs import prepared
from pbkn.stepping.scan import Scan

MOST_MEMBERS = 5  # for each track; they are free while the tracks leave lanes empty
BLOCK = 200  # rows; errors further apart count as independent
# Of a block's NLL. A fold may meet a kind of fault that it never saw, and that must not decide.
# Squared errors have no such limit: their few large ones are what they are meant to count.
MOST_GAIN = 3.0
SETTLING = 10  # rows, before which the noise level says little
LOST = 100.0  # the loss of a target whose estimate is not finite


class Validation(NamedTuple):
    """Means over the labels; without truth, the loss is that of the observations."""

    lost: int  # judged rows without a finite estimate; `nll` and `rmse` leave them out
    loss: float  # by which weights are chosen
    nll: float  # NaN if some labelled state has no variance
    rmse: float
    fold_loss: Floats
    fold_rmse: Floats
    blocks: Floats  # the mean loss of stretches that are about independent
    shares: Floats  # of the targets, in each of them
    most_gain: float  # that one of them can count for
    z: Floats  # (row, channel): standardised innovations of the settled filter, if it has them

    def gain_over(self, other: "Validation") -> tuple[float, float]:
        """By how much the loss is lower on the same rows, and the standard error of that."""
        gains = (other.blocks - self.blocks).clip(-self.most_gain, self.most_gain)
        mean = gains @ self.shares
        return float(mean), float(np.linalg.norm((gains - mean) * self.shares))


class Validator:
    """Runs each track with members of the fold that left it out."""

    def __init__(
        self,
        method: Trainable,
        scan: Scan,
        objective: losses.Objective,
        data: ByFold,
        seed: int,
        faults: Faults | None = None,
    ) -> None:
        self.method, self.scan, self.objective, self.seed = method, scan, objective, seed
        self.has_truth, self.fold = objective.has_labels, data.fold
        tracks, _ = data.tracks.subdivided(method.longest_step, method.n)
        tracks = replace(tracks, rows=tracks.rows.copy())
        if not self.has_truth:
            blackouts, rng = Blackouts(method, objective.hidden), np.random.default_rng(seed)
            (hidden,), _ = blackouts.drawn(np.zeros(1, np.int64), len(tracks.rows), rng)
            hidden[tracks.offsets[:-1]] = False
            blackouts.hide(tracks.rows, hidden)
        inputs = tracks.rows[:, method.n + 2 :][:, : len(method.ss.inputs)].copy()
        is_faulty = np.full((len(inputs), len(method.sensors)), np.nan)
        if faults is not None:
            for own in map(slice, tracks.offsets, tracks.offsets[1:]):
                is_faulty[own], _ = faults.lay_over(tracks.rows[own], None, is_start=True)
        self.targets = np.hstack([tracks.truth, inputs, is_faulty])
        self.tracks, self.layout = tracks, losses.term_layout(method)
        self.row_fold = data.fold[tracks.track_of_row]
        truth, y = torch.from_numpy(tracks.truth).split([method.m, method.n], dim=-1)
        known = ~method.system.space.missing(truth) & method.scales.labelled
        self.counts = (
            (known if self.has_truth else ~method.system.channels.missing(y)).sum(-1).numpy()
        )
        self.is_by_step = bool(method.site_shape(1))
        is_single = self.is_by_step or not method.is_bayesian
        self.members = 1 if is_single else int(np.clip(LANES // len(data.fold), 1, MOST_MEMBERS))

    def on(self, data: ByFold, objective: losses.Objective | None = None) -> "Validator":
        """On rows as they are, without faults. The `objective` must need no other terms."""
        return Validator(self.method, self.scan, objective or self.objective, data, self.seed)

    @torch.no_grad()
    def _terms(self) -> dict[str, Floats]:
        """The members' mean at each row."""
        method, members, count = self.method, self.members, len(self.fold)
        given = prepared(method, self.tracks)
        given = given._replace(rows=np.hstack([given.rows, self.targets]))
        fold = torch.from_numpy(np.tile(self.fold, members))
        draw = {} if self.is_by_step else draw_members(method, len(fold), self.seed, fold=fold)

        def member(group: Integers, step: int) -> Member:
            if self.is_by_step:
                sites = draw_members(method, 1, self.seed, step // STEPS_AT_ONCE, STEPS_AT_ONCE)
                return method.member({site: value[:, None] for site, value in sites.items()})
            own = {
                site: value.unflatten(0, (members, count))[:, group] for site, value in draw.items()
            }
            return method.member(own)

        out = np.empty((len(given.rows), self.layout.size))
        steps = STEPS_AT_ONCE if self.is_by_step or count > LANES else 8 * STEPS_AT_ONCE
        width = given.rows.shape[1] + method.m**2
        for index, real, found in in_pieces(self.scan, given, member, members, width, steps):
            out[index[real]] = found.mean(0).numpy()[real]
        return self.layout.unpack(out)

    @np.errstate(all="ignore")
    def __call__(self) -> Validation:
        method, found, loss = self.method, self._terms(), self.objective.loss
        own = found["labels"] + method.beta(1.0) * found["mismatch"]
        own = (
            (found["tempered"] if loss == "nll" else own)
            if self.has_truth
            else found["observations"]
        )
        own = own + FAULT_WEIGHT * found["faults"] * self.counts
        lost = (self.counts > 0) & ((found["lost"] > 0) | ~np.isfinite(own))
        counts, folds = np.where(lost, 0, self.counts), method.folds
        own = np.where(lost, LOST * self.counts, np.where(counts > 0, own, 0.0))
        nll, squares = (np.where(counts > 0, found[name], 0.0) for name in ("nll", "squares"))
        is_untrained = method.finished(torch.eye(method.m).double(), loss)[0].isnan().any()
        has_nll = self.has_truth and not is_untrained and not found["no_variance"][counts > 0].any()
        edges = np.union1d(
            self.tracks.offsets[:-1], np.arange(0, len(own), min(BLOCK, 1 + len(own) // 16))
        )
        sums, sizes = np.add.reduceat(own, edges), np.add.reduceat(self.counts, edges)
        rmse = np.sqrt(squares.sum() / counts.sum()) if self.has_truth else np.nan

        def by_fold(values: Floats, weights: Integers) -> Floats:
            return np.bincount(self.row_fold, values, folds) / np.bincount(
                self.row_fold, weights, folds
            )

        return Validation(
            lost=int(lost.sum()),
            loss=float(own.sum() / self.counts.sum()) if counts.any() else np.inf,
            nll=float(nll.sum() / counts.sum()) if has_nll else np.nan,
            rmse=float(rmse),
            fold_loss=by_fold(own, self.counts),
            fold_rmse=np.sqrt(by_fold(squares, counts)),
            blocks=sums[sizes > 0] / sizes[sizes > 0],
            shares=sizes[sizes > 0] / sizes.sum(),
            most_gain=MOST_GAIN if loss == "nll" else np.inf,
            z=found["z"][
                np.arange(len(own)) - self.tracks.offsets[self.tracks.track_of_row] >= SETTLING
            ],
        )
