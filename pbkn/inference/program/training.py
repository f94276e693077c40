"""Training as a Pyro program. Its negative ELBO is the BKN loss, summed over the folds.

Each window of rows gets a member of its own, and its targets are observed sites. As in Pyro's
`GaussianHMM`, their `log_prob` runs the filter.
"""

from contextlib import AbstractContextManager
from typing import NamedTuple

import pyro
import pyro.distributions as dist
import torch
from pyro.poutine import scale
from torch import Tensor

from pbkn.data.tracks import Row
from pbkn.filters.trainable import Trainable
from pbkn.inference.program import losses
from pbkn.stepping.method import Draw
from pbkn.stepping.scan import Scan

FAULT_WEIGHT = 2.0  # of the faults' likelihood in a row, against that of one label


class TrainingBatch(NamedTuple):
    """One batch of windows. The model writes into `ended` and `lost`."""

    window: Tensor  # its number, or −1 for one that starts afresh in the midst of a track
    fold: Tensor
    rows: Tensor  # (window, step, packed Row)
    targets: Tensor  # (window, step, `losses.target_layout`); NaN past a window's end
    weight: Tensor
    origin: Tensor  # the state x at its start, unless it continues
    continues: Tensor  # whether it starts from `carried`
    carried: Tensor  # (window, packed state)
    ended: Tensor  # afterwards, the state at its end
    lost: Tensor  # afterwards, whether its estimate stopped being finite
    beta: float = 0.0  # of the empirical loss


class Pass:
    """The filter's run over a batch. One run serves all observed sites."""

    def __init__(self, program: "TrainingProgram", draw: Draw, batch: TrainingBatch) -> None:
        method, first = program.method, batch.rows[:, 0]
        doubt, is_given = method.scales.doubt, Row.unpack(method.ss, first).starts_here == 0
        error = is_given * doubt * torch.randn(len(first), len(doubt), dtype=doubt.dtype)
        state = method.begin(method.system.space.add(batch.origin, error), first)
        self.state = torch.where(batch.continues[:, None], batch.carried, state)
        self.program, self.member, self.batch = program, method.member(draw), batch
        # The compiled filter hides what it depends on, which Pyro needs to draw the model.
        self.ties = 0 * sum(value.detach().sum() for value in draw.values())
        self.targets = losses.target_layout(method).unpack(batch.targets)
        self._terms = self._run(self.targets)

    def loss(self, site: str, value: Tensor) -> Tensor:
        """For each window, the negative log-likelihood of this value of an observed site."""
        if value is not self.targets[site]:
            return self._run(self.targets | {site: value})[site]
        return self._terms[site]

    def _run(self, targets: dict[str, Tensor]) -> dict[str, Tensor]:
        batch, method = self.batch, self.program.method
        packed = losses.target_layout(method).pack(targets, batch.rows.shape[:2])
        rows, kept = torch.cat([batch.rows, packed], dim=-1), torch.arange(len(packed))
        layout = losses.term_layout(method)
        # A window that is lost would spoil the others' gradients, so they run again without it.
        while len(kept):
            own = {k: v[kept] if len(v) == len(rows) else v for k, v in self.member.items()}
            last, terms = self.program.scan(own, self.state[kept], rows[kept])
            sums = terms.sum(1)
            is_sound = (layout.part(sums, "lost") == 0) & sums[:, : losses.TRAINED].isfinite().all(
                1
            )
            if is_sound.all():
                break
            kept = kept[is_sound]
        else:
            last, sums = self.state[kept], sums[:0]
        batch.lost.fill_(True).index_fill_(0, kept, False)
        batch.ended[kept] = last.detach()
        found = layout.unpack(sums.new_zeros(len(rows), layout.size).index_copy(0, kept, sums))
        return found | {"labels": found["labels"] + batch.beta * found["mismatch"]}


class Filtered(dist.TorchDistribution):
    """The filter's likelihood of one kind of target, in each window. NaN is missing."""

    arg_constraints = {}  # noqa: RUF012
    support = dist.constraints.independent(dist.constraints.real, 2)

    def __init__(self, run: Pass, site: str) -> None:
        self.run, self.site = run, site
        shape = run.targets[site].shape
        super().__init__(shape[:1], shape[1:], validate_args=False)

    def log_prob(self, value: Tensor) -> Tensor:
        return self.run.ties - self.run.loss(self.site, value)


class TrainingProgram:
    """A fold's loss is the mean of its data term over the targets, plus the KL terms.

    Errors that last make rows say the same thing twice. So the priors of the constants and the
    parameters are weighed against the number of `independent` targets that the data is worth.
    """

    def __init__(
        self,
        method: Trainable,
        scan: Scan,
        objective: losses.Objective,
        labels: int,
        independent: float,
    ) -> None:
        self.method, self.scan, self.objective = method, scan, objective
        self.kl_weight, self.independent = method.kl_weight(labels), independent

    def guide(self, batch: TrainingBatch) -> None:
        self._latents(batch, pyro.plate("windows", len(batch.rows)), is_guide=True)

    def model(self, batch: TrainingBatch) -> None:
        method, objective, windows = (
            self.method,
            self.objective,
            pyro.plate("windows", len(batch.rows)),
        )
        run = Pass(self, self._latents(batch, windows, is_guide=False), batch)
        if self.kl_weight and method.has_weight_decay:
            weights = method.network.other_weights()
            prior = dist.Normal(0.0, method.network.penalty.precision**-0.5).expand(weights.shape)
            with scale(scale=self.kl_weight):
                pyro.sample("other_weights", prior.to_event(1), obs=weights)

        labels, observations = (
            int(run.targets[k].isfinite().sum()) for k in ("labels", "observations")
        )
        count = max(labels or objective.observed * observations, 1)
        shares = {
            "labels": bool(labels) / count,
            "observations": objective.observed / count,
            "faults": FAULT_WEIGHT * objective.has_faults / batch.rows[..., 0].numel(),
        }
        for site, share in shares.items():
            if share:
                weight = 1.0 if site == "faults" else batch.weight / batch.weight.mean()
                with windows, scale(scale=weight * share * method.folds):
                    pyro.sample(site, Filtered(run, site), obs=run.targets[site])

    def _latents(
        self, batch: TrainingBatch, windows: AbstractContextManager, is_guide: bool
    ) -> Draw:
        """The model and the guide have the same sites, with the same weights."""
        method, draw = self.method, Draw()
        if method.constants():
            draw["fold"] = batch.fold
        with pyro.plate("folds", method.folds), scale(scale=1 / self.independent):
            for site, part in method.constants().items():
                point = dist.Delta(part.constants, event_dim=1)
                draw[site] = pyro.sample(site, point if is_guide else part.prior())
            for latent in () if method.is_bayesian else method.user_parameters():
                value = latent.point(torch.arange(method.folds))
                point = dist.Delta(value, event_dim=value.ndim - 1)
                draw[latent.site] = pyro.sample(latent.site, point if is_guide else latent.prior())[
                    batch.fold
                ]

        by_step = method.site_shape(batch.rows.shape[1])
        of_network = method.network.latents() if method.is_bayesian else []
        weights = [(latent, self.kl_weight) for latent in of_network if self.kl_weight]
        if method.is_bayesian:
            weights += [(latent, 1 / self.independent) for latent in method.user_parameters()]
        for latent, weight in weights:
            own = latent.posterior(draw) if is_guide else latent.prior()
            if by_step:  # new draws at every step are plenty, so all windows share them
                with scale(scale=weight / torch.Size(by_step).numel()):
                    shared = own.expand((1, *by_step)).to_event(1 + len(by_step))
                    draw[latent.site] = pyro.sample(latent.site, shared)
            else:
                with windows, scale(scale=weight * method.folds / len(batch.rows)):
                    draw[latent.site] = pyro.sample(latent.site, own)
        return draw
