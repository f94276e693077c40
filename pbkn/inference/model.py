"""A filter as a Pyro model: draw a network, run it over the rows, and draw or observe the state."""

from collections.abc import Sequence
from dataclasses import dataclass

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from pbkn.common.errors import PbknError
from pbkn.data.tracks import Row, Tracks, spans
from pbkn.filters import kalman
from pbkn.filters.base import Estimate, Method, Scan
from pbkn.inference import losses
from pbkn.inference.guide import sample_sites
from pbkn.inference.windows import TrainingBatch
from pbkn.networks.layers import Draw, Penalty
from pbkn.statespace.angles import wrap


@dataclass(frozen=True)
class Batch:
    """Trajectories without their truth, each moved so that it starts at step 0."""

    initial_state: Tensor  # (trajectory, state)
    rows: Tensor  # (trajectory, step, packed Row)
    source: Tensor  # (trajectory, the data's step): the step in `rows`, or −1

    @classmethod
    def of(cls, tracks: Tracks, steps: int) -> "Batch":
        lengths = tracks.lengths
        if not lengths.any():
            raise PbknError("No trajectory has an observation or an initial state to start from.")
        index, _ = spans(tracks.offsets[:-1], lengths, int(lengths.max()))
        source = tracks.since_start(steps)
        return cls(*map(torch.tensor, (tracks.initial_state, tracks.rows[index], source)))


class StateGaussian(dist.TorchDistribution):
    """A Gaussian over states that may be angles. NaN, in a value or a variance, means unknown."""

    arg_constraints = {}  # noqa: RUF012
    support = dist.constraints.real_vector

    def __init__(self, method: Method, x: Tensor, covariance: Tensor) -> None:
        self.method, self.x, self.covariance = method, x, covariance
        super().__init__(x.shape[:-1], x.shape[-1:], validate_args=False)

    def expand(self, batch_shape: Sequence[int], _instance: None = None) -> "StateGaussian":
        return StateGaussian(self.method, self.x.expand(*batch_shape, -1), self.covariance)

    @torch.no_grad()
    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        spread = kalman.diagonal(self.covariance).sqrt()
        correlation = (self.covariance / kalman.outer(spread)).nan_to_num(0, 0, 0)
        root, failed = torch.linalg.cholesky_ex(correlation)
        values, vectors = torch.linalg.eigh(correlation[failed > 0])  # the singular ones
        root[failed > 0] = vectors * values.clamp(min=0).sqrt()[..., None, :]
        noise = torch.randn(self._extended_shape(tuple(sample_shape)), dtype=self.x.dtype)
        return wrap(self.x + spread * kalman.times(root, noise), self.method.ss._state_is_angle)

    def error(self, value: Tensor) -> Tensor:
        return wrap(value - self.x, self.method.ss._state_is_angle)

    def log_prob(self, value: Tensor) -> Tensor:
        return -losses.gaussian_nll(self.error(value), self.covariance, self.method.scales.error)


def _prior(method: Method, shape: tuple[int, ...]) -> Draw:
    return method.network(shape) if method.is_bayesian else {}


class Prediction:
    """The model and guide that users get. One draw of the network serves all trajectories."""

    def __init__(self, method: Method, scan: Scan, loss: str | None) -> None:
        self.method, self.scan, self.loss = method, scan, loss

    def guide(self, batch: Batch) -> None:
        sample_sites(self.method, self.method.site_shape(batch.rows.shape[1]))

    def model(self, batch: Batch) -> Tensor:
        method, shape = self.method, self.method.site_shape(batch.rows.shape[1])
        draw, lead = _prior(method, shape), torch.Size()
        for layer in method.latents():
            axis = -1 - len(shape) - layer.prior().event_dim
            draw[layer.site] = draw[layer.site].unsqueeze(axis)
            lead = torch.broadcast_shapes(lead, draw[layer.site].shape[:axis])
        rows = method.extended(batch.rows)
        state = method.begin(method.origin(batch.initial_state, rows[:, 0]), rows[:, 0])
        _, packed = self.scan(draw, state.expand(*lead, -1, -1), rows)
        packed = packed[..., torch.arange(len(rows))[:, None], batch.source, :]
        x, covariance, *_ = Estimate.unpack(packed.where(batch.source[..., None] >= 0, torch.nan))
        covariance, _ = method.finished(covariance, self.loss)
        pyro.deterministic("member_estimate", x, event_dim=3)
        pyro.deterministic("member_covariance", covariance, event_dim=4)
        return pyro.sample("state_draw", StateGaussian(method, x, covariance).to_event(2))


class Lost(Exception):
    """Some windows' estimates stopped being finite; the argument flags them."""


class Training:
    """The model and guide for SVI. Each window has a draw of its own, and the state is observed.

    The loss is the data term's mean over the labels, plus the regulariser as the KL term.
    """

    def __init__(self, method: Method, scan: Scan, loss: str, penalty: Penalty) -> None:
        self.method, self.scan, self.loss, self.penalty = method, scan, loss, penalty

    def _shape(self, batch: TrainingBatch) -> tuple[int, ...]:
        inner = self.method.site_shape(batch.rows.shape[1])
        return 1 if inner else len(batch.rows), *inner  # new draws at every step are plenty

    def guide(self, batch: TrainingBatch, beta: float) -> None:
        sample_sites(self.method, self._shape(batch))

    def model(self, batch: TrainingBatch, beta: float) -> None:
        method = self.method
        draw = _prior(method, self._shape(batch))
        first, doubt = batch.rows[:, 0], method.scales.doubt
        is_given = Row.unpack(method.ss, first).starts_here == 0
        state = method.begin(
            batch.origin + is_given * doubt * torch.randn_like(batch.origin), first
        )
        state = torch.where(batch.continues[:, None], batch.carried, state)
        last, packed = self.scan(draw, state, batch.rows)
        x, covariance, *_ = Estimate.unpack(packed)
        if (lost := ~x.detach().sum((1, 2)).isfinite()).any():
            raise Lost(lost.numpy())
        batch.carried.copy_(last.detach())

        gaussian = StateGaussian(method, x, covariance)
        with pyro.poutine.scale(scale=1 / max(int(batch.truth.isfinite().sum()), 1)):
            if self.loss == "nll":
                pyro.sample("state_draw", gaussian.to_event(2), obs=batch.truth)
            else:
                given = gaussian.error(batch.truth), covariance, method.scales.error, beta
                pyro.factor("data_term", -losses.total(self.loss, *given))
        pyro.factor("regulariser", -method.regulariser(self.penalty))
