"""A filter as a Pyro model: draw a member, run it over the rows, and draw or observe the state."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from pbkn.common.errors import PbknError
from pbkn.data.tracks import Tracks, spans
from pbkn.filters import kalman
from pbkn.inference.program import losses
from pbkn.stepping.draws import sample_priors, sample_sites
from pbkn.stepping.method import Stepping
from pbkn.stepping.scan import Scan, estimate_layout


@dataclass(frozen=True)
class Batch:
    """Trajectories without their truth, each moved so that it starts at step 0."""

    initial_state: Tensor  # (trajectory, state)
    rows: Tensor  # (trajectory, step, packed Row)
    source: Tensor  # (trajectory, the data's step): the step in `rows`, or −1

    @classmethod
    def of(cls, method: Stepping, tracks: Tracks, steps: int) -> "Batch":
        if not tracks.lengths.any():
            raise PbknError("No trajectory has an observation or an initial state to start from.")
        divided, real = tracks.subdivided(method.longest_step, method.n)
        index, _ = spans(divided.offsets[:-1], divided.lengths, int(divided.lengths.max()))
        source = tracks.since_start(steps)
        source[source >= 0] = real - np.repeat(divided.offsets[:-1], tracks.lengths)
        return cls(*map(torch.tensor, (tracks.initial_state, divided.rows[index], source)))


class StateGaussian(dist.TorchDistribution):
    """A Gaussian over changes to a state. NaN, in a value or a variance, means unknown."""

    arg_constraints = {}  # noqa: RUF012
    support = dist.constraints.real_vector

    def __init__(self, method: Stepping, x: Tensor, covariance: Tensor) -> None:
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
        noise = torch.randn(*sample_shape, *self.batch_shape, spread.shape[-1], dtype=self.x.dtype)
        return self.method.system.space.add(self.x, spread * kalman.times(root, noise))

    def log_prob(self, value: Tensor) -> Tensor:
        value, x = torch.broadcast_tensors(value.where(~self.x.isnan(), torch.nan), self.x)
        error, missing = self.method.system.space.residual(value, x)
        return -losses.gaussian_nll(error, missing, self.covariance, self.method.scales.error)


class PredictiveProgram:
    """The model and guide that users get. One member serves all trajectories."""

    def __init__(self, method: Stepping, scan: Scan, loss: str | None) -> None:
        self.method, self.scan, self.loss = method, scan, loss

    def guide(self, batch: Batch) -> None:
        sample_sites(self.method, self.method.site_shape(batch.rows.shape[1]))

    def model(self, batch: Batch, with_observations: bool = False) -> Tensor:
        method, shape = self.method, self.method.site_shape(batch.rows.shape[1])
        draw, lead = sample_priors(method, shape), torch.Size()
        for latent in method.latents():
            axis = -1 - len(shape) - latent.prior().event_dim
            draw[latent.site] = draw[latent.site].unsqueeze(axis)
            lead = torch.broadcast_shapes(lead, draw[latent.site].shape[:axis])
        rows = method.extended(batch.rows)
        state = method.begin(method.origin(batch.initial_state, rows[:, 0]), rows[:, 0])
        _, packed = self.scan(method.member(draw), state.expand(*lead, -1, -1), rows)
        packed = packed[..., torch.arange(len(rows))[:, None], batch.source, :]
        found = estimate_layout(method).unpack(
            packed.where(batch.source[..., None] >= 0, torch.nan)
        )
        x, (covariance, _) = found["x"], method.finished(found["covariance"], self.loss)
        pyro.deterministic("member_estimate", x, event_dim=3)
        pyro.deterministic(
            "member_covariance", method.system.space.embedded(covariance, x), event_dim=4
        )
        if with_observations:
            variance = method.system.channels.spread_out(found["y_variance"])
            is_used = torch.tensor(
                [name not in method.system.unpredicted for name in method.ss.observations]
            )
            pyro.deterministic(
                "member_observation", found["y"].where(is_used, torch.nan), event_dim=3
            )
            pyro.deterministic("member_observation_variance", variance, event_dim=3)
        return pyro.sample("state_draw", StateGaussian(method, x, covariance).to_event(2))
