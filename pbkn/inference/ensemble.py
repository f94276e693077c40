"""An ensemble's moments over whole trajectories, from any time loop."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from pbkn.data.tracks import Tracks, spans
from pbkn.data.values import Floats
from pbkn.filters.base import Estimate, Method, Scan
from pbkn.inference.guide import draw_members
from pbkn.networks.layers import Draw
from pbkn.statespace.angles import mean_and_deviations

STEPS_AT_ONCE = 128
VALUES_AT_ONCE = 4_000_000

# Takes a row and writes its packed moments. False: they are not finite, and the state is unchanged.
# `copy.copy` gives one that goes on by itself.
Advance = Callable[[Floats, Floats], bool]


class Moments(NamedTuple):
    x: Floats  # (..., m)
    covariance: Floats  # (..., m, m): the members' mean covariance, plus the next
    epistemic: Floats  # (..., m, m): the sample covariance of the members' estimates
    nis: Floats  # (...)
    probe: Floats  # (...)

    @staticmethod
    def size(m: int) -> int:
        return m + 2 * m * m + 2

    @staticmethod
    def unpack(packed: Floats, m: int) -> "Moments":
        matrices = packed[..., m:-2].reshape(*packed.shape[:-1], 2, m, m)
        covariance, epistemic = matrices[..., 0, :, :], matrices[..., 1, :, :]
        return Moments(packed[..., :m], covariance, epistemic, packed[..., -2], packed[..., -1])


class Ensemble(Protocol):
    method: Method

    def run(self, tracks: Tracks) -> Floats:
        """The packed moments at every row."""

    def follow(self, state: Floats) -> Advance:
        """Go row by row from a packed state."""


@torch.inference_mode(False)
@torch.no_grad()
def starts(method: Method, tracks: Tracks) -> tuple[Floats, Floats]:
    """The rows as the method wants them, and each trajectory's packed state before its first."""
    rows = method.extended(torch.from_numpy(tracks.rows))
    if not len(rows):
        return rows.numpy(), np.empty((0, 0))
    first = rows[np.minimum(tracks.offsets[:-1], len(rows) - 1)]
    origin = method.origin(torch.tensor(tracks.initial_state), first)
    return rows.numpy(), method.begin(origin, first).numpy()


def moments(method: Method, packed: Tensor) -> Floats:
    """From the members' packed estimates, on the first axis."""
    members = Estimate.unpack(packed)
    mean, deviations = mean_and_deviations(members.x, method.ss._state_is_angle, dim=0)
    spread = torch.einsum("j...a,j...b->...ab", deviations, deviations) / max(len(packed) - 1, 1)
    covariance = members.covariance.mean(0) + spread
    epistemic = covariance if method.is_own_ensemble else spread
    extras = members.nis.mean(0), members.probe.mean(0)
    return method.pack((mean[0], covariance, epistemic, *extras)).numpy()


class ScanEnsemble:
    """An `Ensemble` that works in pieces of bounded size, whatever the members and the rows."""

    def __init__(self, method: Method, scan: Scan, members: int, seed: int) -> None:
        self.method, self.scan, self.members = method, scan, members

        @lru_cache(maxsize=1)
        def draw(part: int) -> Draw:
            sites = draw_members(method, members, seed, part, STEPS_AT_ONCE)
            return {site: value[:, None] for site, value in sites.items()}  # for all trajectories

        self._draw = draw

    def draw(self, step: int) -> Draw:
        """The sites from this step on, up to the next multiple of `STEPS_AT_ONCE`."""
        if not self.method.site_shape(1):
            return self._draw(0)
        part, first = divmod(step, STEPS_AT_ONCE)
        return {site: value[:, :, first:] for site, value in self._draw(part).items()}

    @torch.inference_mode(False)
    @torch.no_grad()
    def run(self, tracks: Tracks) -> Floats:
        method, lengths = self.method, tracks.lengths
        rows, first_states = starts(method, tracks)
        out = np.empty((len(rows), Moments.size(method.m)))
        order = np.argsort(-lengths, kind="stable")[: np.count_nonzero(lengths)]
        while len(order):
            longest = int(lengths[order[0]])
            each = min(longest, STEPS_AT_ONCE) * out.shape[1] + 20 * first_states.shape[1]
            group, order = np.split(order, [max(1, VALUES_AT_ONCE // (self.members * each))])
            state = torch.from_numpy(first_states[group]).expand(self.members, -1, -1)
            for step in range(0, longest, STEPS_AT_ONCE):
                group = group[lengths[group] > step]
                left, steps = lengths[group] - step, min(STEPS_AT_ONCE, longest - step)
                index, real = spans(tracks.offsets[group] + step, left, steps)
                given = self.draw(step), state[:, : len(group)], torch.from_numpy(rows[index])
                state, estimates = self.scan(*given)
                out[index[real]] = moments(method, estimates)[real]
        return out

    def follow(self, state: Floats) -> Advance:
        return _Follower(self, torch.from_numpy(state).expand(self.members, 1, -1))


@dataclass
class _Follower:
    ensemble: ScanEnsemble
    state: Tensor
    step: int = 0

    @torch.inference_mode(False)
    @torch.no_grad()
    def __call__(self, row: Floats, out: Floats) -> bool:
        method, draw = self.ensemble.method, self.ensemble.draw(self.step)
        state, estimates = self.ensemble.scan(draw, self.state, torch.tensor(row)[None, None])
        out[:] = moments(method, estimates)[0, 0]
        if finite := bool(np.isfinite(out[: method.m]).all()):
            self.state, self.step = state, self.step + 1
        return finite
