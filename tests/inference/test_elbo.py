"""The ELBO that Pyro computes is the paper's loss. The estimates in it are taken as given."""

import numpy as np
import pytest
import torch
from pyro.infer import TraceMeanField_ELBO
from scipy import stats
from scipy.special import expit

import pbkn
from pbkn.data.tracks import Tracks
from pbkn.filters.bkn.method import BKN, ENTROPY, SQUARES
from pbkn.filters.measuring import measure
from pbkn.filters.published.bkn_published import PublishedBKN, PublishedOptions
from pbkn.inference.program import losses
from pbkn.inference.program.training import FAULT_WEIGHT, TrainingProgram
from pbkn.inference.training.folds import ByFold
from pbkn.inference.training.objectives import with_targets
from pbkn.inference.training.windows import Windows
from pbkn.stepping.draws import isolated
from pbkn.stepping.method import Options
from pbkn.stepping.scan import estimate_layout, estimates, torch_scan
from tests.systems import PARTS

SS = pbkn.models.canonical(Q=1.0, R=1.0)
TRACKS = Tracks.of(SS, pbkn.simulate(SS, trajectories=5, steps=4))
LABELS, INDEPENDENT, BETA = 40, 7.0, 0.3
WEIGHTS = np.array([0.5, 1.5, 1.0, 1.0])  # of each fold's windows

every_guide = pytest.mark.parametrize("guide", ["mc_dropout", "gaussian"])


@pytest.fixture(autouse=True)
def seeded():
    with isolated(0), torch.no_grad():
        yield


def elbo_and_estimates(method, objective):
    """Pyro's negative ELBO; the targets; and what the filter gave on the way."""
    for parameter in method.requires_grad_(False).parameters():
        parameter += 0.05 * torch.randn_like(parameter)
    data = ByFold.of([with_targets(TRACKS, 2)] * method.folds)
    batch, layout = Windows(method, data, 0.0, 0).next(len(WEIGHTS)), losses.target_layout(method)
    batch = batch._replace(beta=BETA, weight=torch.tensor(np.tile(WEIGHTS, method.folds)))
    layout.part(batch.targets, "faults")[:, :2] = torch.tensor([[0.0], [1.0]])
    seen = []

    def scan(member, state, rows):
        seen.append(torch_scan(method, estimates(method))(member, state, rows[..., : -layout.size]))
        return torch_scan(method, losses.terms(method, objective))(member, state, rows)

    program = TrainingProgram(method, scan, objective, LABELS, INDEPENDENT)
    elbo = TraceMeanField_ELBO().loss(program.model, program.guide, batch)
    ((_, found),) = seen
    return elbo, layout.unpack(batch.targets.numpy()), estimate_layout(method).unpack(found.numpy())


def weighted(by_row):
    return np.nansum(by_row * np.resize(WEIGHTS, len(by_row))[:, None])


def regulariser(method, c1, c2):
    """Over all folds; and the weights that it leaves free."""
    weights = {k.removeprefix("network."): v.numpy() for k, v in method.state_dict().items()}
    width, total = method.network.width, 0.0
    gates = weights["gru.gates.weight"]
    into_gru = np.concatenate([gates[..., :width], weights["gru.from_input.weight"][..., :-1]], -2)
    free = [gates[..., width:-1], weights["gru.from_state.weight"]]
    if method.guide == "mc_dropout":
        for i, theta in enumerate([into_gru, weights["last.weight"][..., :-1]]):
            p = expit(weights[f"dropout.{i}.rate_logit"])
            entropy = stats.bernoulli(p).entropy() - np.log(2)  # less that of the prior
            total += (c1 * (theta**2).sum(-2) / (1 - p) - c2 * entropy).sum()
        return total, [*free, weights["first.weight"], weights["hidden.weight"]]
    variance = c2 / (2 * c1)
    for name in ("first", "hidden", "last"):
        mean, ceiling = weights[f"{name}.weight"], getattr(method.network, name).ceiling
        ratio = (ceiling * expit(weights[f"{name}.spread_logit"])) ** 2 / variance
        total += c2 * (ratio + mean**2 / variance - 1 - np.log(ratio)).sum() / 2
    return total, [*free, into_gru]


@every_guide
def test_of_the_published_filter(guide):
    method = PublishedBKN(SS, measure(SS, TRACKS), guide, PublishedOptions(c1=0.003, c2=0.007))
    elbo, targets, found = elbo_and_estimates(method, losses.Objective("empirical"))
    unit = method.scales.error.numpy()
    squares = ((targets["labels"] - found["x"]) / unit) ** 2
    variances = np.diagonal(found["covariance"], axis1=-2, axis2=-1) / unit**2
    loss = (1 - BETA) * squares + BETA * abs(squares - variances)
    data_term = weighted(loss.sum(-1)) / np.isfinite(loss).sum()
    assert elbo == pytest.approx(data_term + regulariser(method, 0.003, 0.007)[0], rel=1e-9)


@every_guide
def test_of_bkn_with_two_folds_and_every_term(guide):
    method = BKN(SS, measure(SS, TRACKS), guide, Options(), folds=2, parts=PARTS)
    objective = losses.Objective("nll", observed=0.3, has_faults=True)
    elbo, targets, found = elbo_and_estimates(method, objective)

    errors, nll = targets["labels"] - found["x"], np.full(found["x"].shape[:2], np.nan)
    for row in zip(*np.isfinite(errors).all(-1).nonzero(), strict=True):
        nll[row] = -stats.multivariate_normal(cov=found["covariance"][row]).logpdf(errors[row])
    student = stats.t(losses.DEGREES, scale=np.sqrt(losses.T_SCALE_SQUARED))
    z = (targets["observations"] - found["y"]) / np.sqrt(found["y_variance"])
    of_readings = student.logpdf(0) - student.logpdf(z) + np.log(found["y_variance"]) / 2
    of_faults = -stats.bernoulli(found["fault"]).logpmf(targets["faults"])
    data_term = (weighted(nll) + 0.3 * weighted(of_readings.sum(-1))) / np.isfinite(errors).sum()
    data_term += FAULT_WEIGHT * np.nansum(of_faults) / nll.size

    c1, c2 = SQUARES / LABELS, ENTROPY[guide] / LABELS
    of_sites, free = regulariser(method, c1, c2)
    decay = -c2 * sum(stats.norm(0, np.sqrt(c2 / (2 * c1))).logpdf(W).sum() for W in free)
    parts = method.constants().values()
    priors = -sum(stats.norm(p.centre, p.width).logpdf(p.constants).sum() for p in parts)
    assert elbo == pytest.approx(2 * data_term + of_sites + decay + priors / INDEPENDENT, abs=1e-4)
