"""Training as a Pyro program. Its negative ELBO is the BKN loss, summed over the folds.

Each window of rows gets a member of its own, and its targets are observed sites. As in Pyro's
`GaussianHMM`, their `log_prob` runs the filter.
"""

from collections.abc import Sequence
from contextlib import AbstractContextManager
from typing import NamedTuple

import pyro
import pyro.distributions as dist
import torch
from pyro.poutine import scale
from torch import Tensor

from pbkn.common.packing import Layout
from pbkn.data.tracks import Row
from pbkn.filters.trainable import Trainable
from pbkn.inference.program import losses
from pbkn.stepping.method import Draw
from pbkn.stepping.scan import Scan


class TrainingBatch(NamedTuple):
    """One batch of windows. The model writes into `ended` and `lost`."""

    window: Tensor  # its number, or −1 for one that starts afresh in the midst of a track
    fold: Tensor
    rows: Tensor  # (window, step, packed Row)
    targets: Tensor  # (window, step, the program's `layout`); NaN past a window's end
    weight: Tensor
    origin: Tensor  # the state x at its start, unless it continues
    continues: Tensor  # whether it starts from `carried`
    carried: Tensor  # (window, packed state)
    ended: Tensor  # afterwards, the state at its end
    lost: Tensor  # afterwards, whether its estimate stopped being finite
    beta: float = 0.0  # of the empirical loss
    spoiled: Tensor | None = None  # the rows with injected faults


class Pass:
    """The filter's run over a batch. One run serves all of its observed sites."""

    def __init__(self, program: "TrainingProgram", draw: Draw, batch: TrainingBatch) -> None:
        method, first = program.method, batch.rows[:, 0]
        # A published method has no variance of its start, and must learn that starts can be off.
        doubt = method.scales.doubt * (not method.is_kalman)
        is_given = Row.unpack(method.ss, first).starts_here == 0
        error = is_given * doubt * torch.randn(len(first), len(doubt), dtype=doubt.dtype)
        state = method.begin(method.system.space.add(batch.origin, error), first)
        self.state = torch.where(batch.continues[:, None], batch.carried, state)
        self.lead, self.program, self.batch = torch.Size([len(first)]), program, batch
        if method.is_kalman:  # particles, or other leading axes of the draw, become more windows
            own = {site.site: site.prior().event_dim for site in method.network.latents()}
            own = {
                site: rank for site, rank in (own | {"fold": 0, "raw": 1}).items() if site in draw
            }
            cuts = {site: draw[site].ndim - rank for site, rank in own.items()}
            self.lead = torch.broadcast_shapes(*(draw[k].shape[:cut] for k, cut in cuts.items()))
            draw = {
                k: draw[k].expand(*self.lead, *draw[k].shape[cut:]).flatten(0, len(self.lead) - 1)
                for k, cut in cuts.items()
            }
        self.member = method.member(draw)
        # The compiled filter hides what it depends on, which Pyro needs to draw the model.
        self.ties = 0 * sum(value.detach().sum() for value in draw.values())
        self.targets = program.layout.unpack(batch.targets)
        self.terms = self._run(self.targets)

    def loss(self, site: str, value: Tensor) -> Tensor:
        """For each window, the negative log-likelihood of this value of an observed site."""
        if value is not self.targets[site]:
            return self._run(self.targets | {site: value})[site]
        return self.terms[site]

    def _run(self, targets: dict[str, Tensor]) -> dict[str, Tensor]:
        batch, count = self.batch, len(self.state)
        rows = torch.cat([batch.rows, self.program.layout.pack(targets, batch.rows.shape[:2])], -1)
        lead, member = self.lead, self.member
        kept = torch.arange(lead.numel())
        # A window that is lost would spoil the others' gradients, so they run again without it.
        while len(kept):
            own = {k: v[kept] if len(v) == lead.numel() else v for k, v in member.items()}
            last, terms = self.program.scan(own, self.state[kept % count], rows[kept % count])
            sums = terms.sum(1)
            is_sound = losses.TERMS.part(sums, "lost") == 0
            if (is_sound := is_sound & sums[:, : losses.TRAINED].isfinite().all(1)).all():
                break
            kept = kept[is_sound]
        else:
            last, sums = self.state[kept], sums[:0]
        batch.lost.fill_(True).index_fill_(0, kept % count, False)
        batch.ended[kept % count] = last.detach()
        sums = sums.new_zeros(lead.numel(), losses.TERMS.size).index_copy(0, kept, sums)
        found = losses.TERMS.unpack(sums.view(*lead, -1))
        return found | {"labels": found["labels"] + batch.beta * found["mismatch"]}


class Filtered(dist.TorchDistribution):
    """The filter's likelihood of one kind of target, in each window. NaN is missing."""

    arg_constraints = {}  # noqa: RUF012
    support = dist.constraints.independent(dist.constraints.real, 2)

    def __init__(self, run: Pass, site: str, batch_shape: Sequence[int] = ()) -> None:
        self.run, self.site = run, site
        shape = run.targets[site].shape
        super().__init__(torch.Size(batch_shape or shape[:1]), shape[1:], validate_args=False)

    def expand(self, batch_shape: Sequence[int], _instance: None = None) -> "Filtered":
        return Filtered(self.run, self.site, batch_shape)

    def log_prob(self, value: Tensor) -> Tensor:
        return self.run.ties - self.run.loss(self.site, value)


class TrainingProgram:
    """A fold's loss is the mean of its data term over the labels, plus the KL terms."""

    def __init__(self, method: Trainable, scan: Scan, kl_weight: float) -> None:
        self.method, self.scan, self.kl_weight = method, scan, kl_weight
        self.layout = Layout({"labels": [method.m]})

    def guide(self, batch: TrainingBatch) -> None:
        self.latents(batch, pyro.plate("windows", len(batch.rows), dim=-1), is_guide=True)

    def model(self, batch: TrainingBatch) -> None:
        windows = pyro.plate("windows", len(batch.rows), dim=-1)
        self.observe(self.latents(batch, windows, is_guide=False), batch, windows)

    def observe(self, draw: Draw, batch: TrainingBatch, windows: AbstractContextManager) -> None:
        run = Pass(self, draw, batch)
        count = max(int(run.targets["labels"].isfinite().sum()), 1)
        with windows, scale(scale=batch.weight / batch.weight.mean() / count):
            pyro.sample("labels", Filtered(run, "labels"), obs=run.targets["labels"])

    def latents(
        self, batch: TrainingBatch, windows: AbstractContextManager, is_guide: bool
    ) -> Draw:
        """The model and the guide have the same sites, with the same weights."""
        method, by_step = self.method, self.method.site_shape(batch.rows.shape[1])
        draw = {"fold": batch.fold} if method.is_kalman else {}
        for latent in method.network.latents() if method.is_bayesian else []:
            own = latent.posterior(draw) if is_guide else latent.prior()
            if by_step:  # new draws at every step are plenty, so all windows share them
                with scale(scale=self.kl_weight / torch.Size(by_step).numel()):
                    shared = own.expand((1, *by_step)).to_event(1 + len(by_step))
                    draw[latent.site] = pyro.sample(latent.site, shared)
            else:
                with windows, scale(scale=self.kl_weight * method.folds / len(batch.rows)):
                    draw[latent.site] = pyro.sample(latent.site, own)
        return draw
