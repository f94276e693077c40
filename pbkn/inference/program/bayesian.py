"""The training program of `bkn`."""

from contextlib import AbstractContextManager

import pyro
import pyro.distributions as dist
import torch
from pyro.poutine import scale

from pbkn.filters.bayesian.method import BKN
from pbkn.filters.robust.model import PARAMETERS
from pbkn.inference.constants.objective import Objective
from pbkn.inference.program import losses
from pbkn.inference.program.training import Filtered, Pass, TrainingBatch, TrainingProgram
from pbkn.stepping.method import Draw
from pbkn.stepping.scan import Scan


class BayesianProgram(TrainingProgram):
    """A fold's loss is that of `Objective`, plus the KL terms. The constants are held still."""

    method: BKN

    def __init__(self, method: BKN, scan: Scan, labels: int, objective: Objective) -> None:
        super().__init__(method, scan, method.kl_weight(max(labels, 1)))
        self.layout, self.total_weight = losses.weighted_layout(method), objective.weight.sum()

    def observe(self, draw: Draw, batch: TrainingBatch, windows: AbstractContextManager) -> None:
        method = self.method
        weights = torch.cat(
            [method.network.other_weights(), *map(torch.ravel, method.correction.last_layers())]
        )
        prior = dist.Normal(0.0, method.network.penalty.precision**-0.5).expand(weights.shape)
        with scale(scale=self.kl_weight):
            pyro.sample("other_weights", prior.to_event(1), obs=weights)
        run = Pass(self, draw, batch)
        share = self.total_weight / run.targets["weights"].nansum().clamp(min=1e-300)
        for site in ("labels", "observations"):
            with windows, scale(scale=float(share) * method.folds):
                pyro.sample(site, Filtered(run, site), obs=run.targets[site])


class WholeProgram(BayesianProgram):
    """With the constants as sites, and the monitor's likelihood of the batch's injected faults.

    The constants' priors are weighed against the `independent` targets that the data is worth.
    """

    independent = 1.0

    def latents(
        self, batch: TrainingBatch, windows: AbstractContextManager, is_guide: bool
    ) -> Draw:
        method, draw, parts = self.method, super().latents(batch, windows, is_guide), []
        for site in method.joint_sites()[:-1]:
            with windows, scale(scale=method.folds / len(batch.rows) / self.independent):
                draw[site.site] = pyro.sample(
                    site.site, site.posterior(draw) if is_guide else site.prior()
                )
            parts.append(site.entries(draw))
        constants, precision = method.constants, method.constants.precision()
        with pyro.plate("folds", method.folds, dim=-1), scale(scale=1 / self.independent):
            for layer in dict.fromkeys(name for name in constants.layers if name != PARAMETERS):
                own = constants.of_layers([layer])
                prior = dist.MultivariateNormal(
                    0 * method.mean[0, own].detach(), None, precision[own][:, own]
                )
                point = dist.Delta(method.mean[:, own], event_dim=1)
                parts.append(
                    pyro.sample(f"constants.{layer}", point if is_guide else prior)[
                        ..., batch.fold, :
                    ]
                )
        lead = torch.broadcast_shapes(*(each.shape[:-1] for each in parts))
        return draw | {"raw": torch.cat([each.expand(*lead, -1) for each in parts], dim=-1)}

    def observe(self, draw: Draw, batch: TrainingBatch, windows: AbstractContextManager) -> None:
        super().observe(draw, batch, windows)
        if batch.spoiled is not None:
            apart = batch._replace(ended=batch.ended.clone(), lost=batch.lost.clone())
            run = Pass(self, draw, apart._replace(rows=batch.spoiled))
            with windows, scale(scale=self.method.folds / batch.rows[..., 0].numel()):
                pyro.sample("faults", Filtered(run, "faults"), obs=run.targets["faults"])
