"""Which lane of which block each member, or training window, runs in."""

import numpy as np

from pbkn.common.packing import Floats, Integers
from pbkn.compiler.lanes import LANES, PARTS, WIDTH


class Placement:
    """A block has `WIDTH` columns of `PARTS` lanes, and a column has one fold's dense weights.

    A lane that is left over repeats another, so that it computes nothing odd. With a `depth`
    of 1 the members take only a block's first part, and the other parts repeat them.
    """

    def __init__(self, fold: Integers, depth: int = PARTS) -> None:
        self.span = depth * WIDTH
        counts = np.bincount(fold)
        columns = -(-counts // depth)
        rank = np.empty_like(fold)
        before = np.repeat(counts.cumsum() - counts, counts)  # the members of earlier folds
        rank[np.argsort(fold, kind="stable")] = np.arange(len(fold)) - before
        column = (columns.cumsum() - columns)[fold] + rank // depth
        self.blocks = -(-int(columns.sum()) // WIDTH)
        self.block, self.lane = column // WIDTH, rank % depth * WIDTH + column % WIDTH
        in_column = np.zeros(self.blocks * WIDTH, np.int64)
        in_column[column] = np.arange(len(fold))
        self.fold = fold[in_column].reshape(self.blocks, WIDTH)
        self.source = np.tile(in_column.reshape(self.blocks, WIDTH), PARTS)
        self.source[self.block, self.lane] = np.arange(len(fold))

    def to_lanes(self, values: Floats) -> Floats:
        """(item, ...) to (block, ..., lane)."""
        return np.moveaxis(values[self.source], 1, -1)

    def to_own_lanes(self, values: Floats) -> Floats:
        """The same, with zeros in the lanes that are left over."""
        placed = np.zeros((self.blocks, *values.shape[1:], LANES))
        placed[self.block, ..., self.lane] = values
        return placed

    def from_lanes(self, values: Floats) -> Floats:
        return values[self.block, ..., self.lane]

    def weights(self, by_fold: Floats) -> Floats:
        """(fold, entry) to (block, entry and column)."""
        return np.ascontiguousarray(by_fold[self.fold].transpose(0, 2, 1)).reshape(self.blocks, -1)

    def by_fold(self, sums: Floats, folds: int) -> Floats:
        """The transpose of `weights`, for gradients."""
        found = np.zeros((folds, sums.shape[1] // WIDTH))
        for (block, column), fold in np.ndenumerate(self.fold):
            found[fold] += sums[block, column::WIDTH]
        return found
