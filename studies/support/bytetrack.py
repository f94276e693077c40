"""ByteTrack's association (Zhang et al., 2022) with its published settings, and its own filter.

A box is its centre, its width and its height. The loop runs anything with a bank's methods.
"""

from collections.abc import Iterator
from types import SimpleNamespace
from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.stats import chi2

HIGH, NEW = 0.6, 0.7  # a detection's score, to be matched first and to start a track
KEPT = 1.0  # seconds, for which a lost track is kept
FIRST, SECOND, UNCONFIRMED, DUPLICATE = 0.8, 0.5, 0.7, 0.15  # the largest costs, as 1 − IoU
GATE = chi2.ppf(0.99, df=4)


class OwnFilter:
    """Constant velocity in the centre, aspect and height. Its noise follows the height."""

    def __init__(self) -> None:
        self.ids, self._count = np.empty(0, int), 0
        self._x, self._P = np.empty((0, 8)), np.empty((0, 8, 8))
        self._was_seen = np.empty(0, bool)

    @staticmethod
    def _noise(height: np.ndarray, size: list[float], aspect: list[float]) -> np.ndarray:
        deviations = np.outer(height, np.repeat(size, 4))
        deviations[:, 2::4] = aspect
        return deviations[:, :, None] ** 2 * np.eye(deviations.shape[1])

    @staticmethod
    def _with_aspect(boxes: np.ndarray) -> np.ndarray:
        return np.column_stack([boxes[:, :2], boxes[:, 2] / boxes[:, 3], boxes[:, 3]])

    @staticmethod
    def _result(x: np.ndarray) -> SimpleNamespace:
        return SimpleNamespace(estimate=np.column_stack([x[:, :2], x[:, 2] * x[:, 3], x[:, 3]]))

    def add(self, y: np.ndarray, *_: Any, **__: Any) -> np.ndarray:
        ids, self._count = self._count + np.arange(len(y)), self._count + len(y)
        self._x = np.vstack([self._x, np.pad(self._with_aspect(y), [(0, 0), (0, 4)])])
        self._P = np.vstack([self._P, self._noise(y[:, 3], [1 / 10, 1 / 16], [1e-2, 1e-5])])
        self.ids, self._was_seen = np.append(self.ids, ids), np.append(self._was_seen, ids >= 0)
        return ids

    def remove(self, ids: np.ndarray) -> None:
        kept = ~np.isin(self.ids, ids)
        for name in ("ids", "_x", "_P", "_was_seen"):
            setattr(self, name, getattr(self, name)[kept])

    def _predicted(self, camera: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        x, F = self._x.copy(), np.eye(8) + np.eye(8, k=4)
        x[~self._was_seen, 7] = 0
        P = F @ self._P @ F.T + self._noise(x[:, 3], [1 / 20, 1 / 160], [1e-2, 1e-5])
        x = x @ F.T
        if camera is not None:
            A = np.eye(8)
            A[:2, :2] = A[4:6, 4:6] = camera.reshape(2, 3)[:, :2]
            x, P = x @ A.T + np.pad(camera[2::3], (0, 6)), A @ P @ A.T
        return x, P

    def forecast(self, dt: float, controls: np.ndarray | None = None) -> SimpleNamespace:
        return self._result(self._predicted(controls)[0])

    def step(self, y: np.ndarray, *_: Any, controls: np.ndarray | None = None) -> SimpleNamespace:
        (x, P), seen = self._predicted(controls), ~np.isnan(y[:, 0])
        S = P[seen, :4, :4] + self._noise(x[seen, 3], [1 / 20], [1e-1])
        K = np.linalg.solve(S, P[seen, :4]).mT
        x[seen] += (K @ (self._with_aspect(y[seen]) - x[seen, :4])[..., None])[..., 0]
        P[seen] -= K @ S @ K.mT
        self._x, self._P, self._was_seen = x, P, seen
        return self._result(x)


def overlap(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The intersection over the union, for each pair."""
    a, b = a[:, None], b[None]
    sides = np.minimum(a[..., :2] + a[..., 2:] / 2, b[..., :2] + b[..., 2:] / 2)
    sides = sides - np.maximum(a[..., :2] - a[..., 2:] / 2, b[..., :2] - b[..., 2:] / 2)
    shared = sides.clip(0).prod(-1)
    return shared / (a[..., 2:].clip(0).prod(-1) + b[..., 2:].clip(0).prod(-1) - shared + 1e-9)


def assign(
    match: np.ndarray, cost: np.ndarray, tracks: np.ndarray, detections: np.ndarray, most: float
) -> None:
    """Among the flagged tracks and detections that are still free, write pairs into `match`."""
    (rows,) = (tracks & (match < 0)).nonzero()
    (columns,) = (detections & ~np.isin(np.arange(len(detections)), match)).nonzero()
    own = cost[np.ix_(rows, columns)]
    i, j = linear_sum_assignment(own.clip(max=most))
    match[rows[i[own[i, j] < most]]] = columns[j[own[i, j] < most]]


def follow(bank: Any, frames: Any, with_distances: bool) -> Iterator[list[float]]:
    """From each frame's boxes, scores, dt and camera: rows of frame, track and box."""
    missed, hits, born = np.empty((3, 0), int)
    for frame, (boxes, scores, dt, camera) in enumerate(frames, start=1):
        context, is_high = np.column_stack([scores, boxes[:, 3]]), scores > HIGH
        iou = overlap(bank.forecast(dt, controls=camera).estimate[:, :4], boxes)
        match, is_confirmed = np.full(len(missed), -1), hits > 1
        assign(match, 1 - iou * scores, is_confirmed, is_high, FIRST)
        assign(match, 1 - iou, is_confirmed & (missed == 0), ~is_high, SECOND)
        assign(match, 1 - iou * scores, ~is_confirmed, is_high, UNCONFIRMED)
        if with_distances:  # a box that would start a track may lie in the region of a lost one
            distances = bank.distances(boxes, dt, context, controls=camera)
            assign(match, distances, is_confirmed, is_high, GATE)

        taken = np.vstack([np.hstack([boxes, context]), np.full(6, np.nan)])[match]
        found = bank.step(taken[:, :4], dt, taken[:, 4:], controls=camera).estimate[:, :4]
        missed, hits = np.where(match < 0, missed + 1, 0), hits + (match >= 0)
        is_over = missed > np.where(hits > 1, round(KEPT / dt), 0)
        # Of a track that is seen and a lost one in the same place, the younger goes.
        is_pair = (missed == 0)[:, None] & ((missed > 0) & ~is_over)
        for seen, lost in np.argwhere(is_pair & (1 - overlap(found, found) < DUPLICATE)):
            is_over[lost if born[seen] < born[lost] + missed[lost] else seen] = True
        for row in ((missed == 0) & ~is_over).nonzero()[0]:
            yield [frame, bank.ids[row], *found[row]]
        bank.remove(bank.ids[is_over])

        is_new = (scores >= NEW) & ~np.isin(np.arange(len(boxes)), match)
        ids = bank.add(boxes[is_new], context[is_new], controls=camera)
        if frame == 1:  # there a track needs no second box
            yield from ([frame, own, *box] for own, box in zip(ids, boxes[is_new], strict=True))
        missed, hits, born = (
            np.append(old[~is_over], np.full(len(ids), new))
            for old, new in ((missed, 0), (hits, 1 + (frame == 1)), (born, frame))
        )
