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

# The deviations of two priors that count as much as those of the constants: of the logarithm of
# each factor that the network gives, and of the correction's last weights. A window shows what a
# lasting change to the noise gains, but not what it costs later, so without them training drifts.
FACTOR_DEVIATION, CORRECTION_DEVIATION = 0.7, 0.5


class BayesianProgram(TrainingProgram):
    """A fold's loss is that of `Objective`, plus the KL terms. The constants are held still."""

    method: BKN

    def __init__(self, method: BKN, scan: Scan, labels: int, objective: Objective) -> None:
        super().__init__(method, scan, method.kl_weight(max(labels, 1)))
        self.layout, self.total_weight = losses.weighted_layout(method), objective.weight.sum()

    def observe(self, draw: Draw, batch: TrainingBatch, windows: AbstractContextManager) -> None:
        method, independent = self.method, float(self.method.independent)
        with scale(scale=self.kl_weight):
            deviation = method.network.penalty.precision**-0.5
            _observe_normal("other_weights", method.network.other_weights(), deviation)
        with scale(scale=1 / independent):
            last = torch.cat([each.flatten() for each in method.correction.last_layers()])
            _observe_normal("correction", last, CORRECTION_DEVIATION)
        run = Pass(self, draw, batch)
        # From a sum over the batch to each fold's mean over all of its targets.
        to_mean = method.folds / float(run.targets["weights"].nansum().clamp(min=1e-300))
        for site in ("labels", "observations"):
            with windows, scale(scale=to_mean * float(self.total_weight)):
                pyro.sample(site, Filtered(run, site), obs=run.targets[site])
        with windows, scale(scale=to_mean / independent):
            pyro.factor("factors", run.ties - run.terms["factors"] / (2 * FACTOR_DEVIATION**2))


def _observe_normal(site: str, weights: torch.Tensor, deviation: float) -> None:
    prior = dist.Normal(0.0, deviation).expand(weights.shape).to_event(1)
    pyro.sample(site, prior, obs=weights)


class WholeProgram(BayesianProgram):
    """With the constants as sites, and the monitor's likelihood of the batch's injected faults.

    The constants' priors are weighed against the independent targets that the data is worth.
    """

    def latents(
        self, batch: TrainingBatch, windows: AbstractContextManager, is_guide: bool
    ) -> Draw:
        method, draw, parts = self.method, super().latents(batch, windows, is_guide), []
        independent = float(method.independent)
        for site in method.joint_sites()[:-1]:
            with windows, scale(scale=method.folds / len(batch.rows) / independent):
                draw[site.site] = pyro.sample(
                    site.site, site.posterior(draw) if is_guide else site.prior()
                )
            parts.append(site.entries(draw))
        constants, precision = method.constants, method.constants.precision()
        with pyro.plate("folds", method.folds, dim=-1), scale(scale=1 / independent):
            for layer in dict.fromkeys(name for name in constants.layers if name != PARAMETERS):
                own = constants.of_layers([layer])
                zeros = 0 * method.mean[0, own].detach()
                prior = dist.MultivariateNormal(zeros, precision_matrix=precision[own][:, own])
                point = dist.Delta(method.mean[:, own], event_dim=1)
                by_fold = pyro.sample(f"constants.{layer}", point if is_guide else prior)
                parts.append(by_fold[..., batch.fold, :])
        lead = torch.broadcast_shapes(*(each.shape[:-1] for each in parts))
        return draw | {"raw": torch.cat([each.expand(*lead, -1) for each in parts], dim=-1)}

    def observe(self, draw: Draw, batch: TrainingBatch, windows: AbstractContextManager) -> None:
        super().observe(draw, batch, windows)
        if batch.spoiled is not None:
            apart = batch._replace(ended=batch.ended.clone(), lost=batch.lost.clone())
            run = Pass(self, draw, apart._replace(rows=batch.spoiled))
            with windows, scale(scale=self.method.folds / batch.rows[..., 0].numel()):
                pyro.sample("faults", Filtered(run, "faults"), obs=run.targets["faults"])
