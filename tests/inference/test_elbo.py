"""The ELBO that Pyro computes is the paper's loss. The estimates in it are taken as given."""

import numpy as np
import pytest
import torch
from pyro.infer import TraceMeanField_ELBO
from scipy import stats
from scipy.special import expit

import pbkn
from pbkn.data.tracks import Tracks
from pbkn.filters.measuring import measure
from pbkn.filters.published.bkn_published import PublishedBKN, PublishedOptions
from pbkn.inference.constants import residuals
from pbkn.inference.program import losses
from pbkn.inference.program.training import TrainingProgram
from pbkn.inference.training.windows import Windows
from pbkn.stepping.draws import isolated
from pbkn.stepping.scan import Probe, estimate_layout, estimates, torch_scan
from tests.systems import quick_fit

SS = pbkn.models.canonical(Q=1.0, R=1.0)
DATA = pbkn.simulate(SS, trajectories=8, steps=6)
BETA = 0.3

every_guide = pytest.mark.parametrize("guide", ["mc_dropout", "gaussian"])


@pytest.fixture(autouse=True)
def seeded():
    with isolated(0), torch.no_grad():
        yield


def stir(method):
    for parameter in method.requires_grad_(False).parameters():
        parameter += 0.05 * torch.randn_like(parameter)


def elbo_and_estimates(program, batch):
    """Pyro's negative ELBO; the targets; and what the filter gave on the way."""
    method, scan, size, found = program.method, program.scan, program.layout.size, {}

    def watched(member, state, rows):
        def of(probe):
            return torch_scan(method, probe)(member, state, rows[..., :-size])[1].numpy()

        found.update(estimate_layout(method).unpack(of(estimates(method))))
        if method.is_kalman:
            found["log_factors"] = of(Probe(lambda parts, _: parts["log_factors"]))
        return scan(member, state, rows)

    program.scan = watched
    elbo = TraceMeanField_ELBO().loss(program.model, program.guide, batch)
    return elbo, program.layout.unpack(batch.targets.numpy()), found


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
    tracks, options = Tracks.of(SS, DATA), PublishedOptions(recenter=True, c1=0.003, c2=0.007)
    stir(method := PublishedBKN(SS, measure(SS, tracks), guide, options))
    program = TrainingProgram(method, torch_scan(method, losses.terms(method, "empirical")), 0.007)
    batch = Windows(method, [tracks], 6, seed=0).next()._replace(beta=BETA)
    elbo, targets, found = elbo_and_estimates(program, batch)
    unit = method.scales.error.numpy()
    squares = ((targets["labels"] - found["x"]) / unit) ** 2
    variances = np.diagonal(found["covariance"], axis1=-2, axis2=-1) / unit**2
    data_term = np.mean((1 - BETA) * squares + BETA * abs(squares - variances))
    assert elbo == pytest.approx(data_term + regulariser(method, 0.003, 0.007)[0], rel=1e-9)


@every_guide
def test_of_bkn_with_two_folds(guide, monkeypatch):
    monkeypatch.setattr(residuals, "MOST_JOINT", 0)  # the estimates have only the diagonal of S
    training = pbkn.Training(quick_fit(SS, DATA, 0, guide=guide, folds=2), DATA, faults=False)
    program, batch = training._program, training.batch()
    stir(method := program.method)
    elbo, targets, found = elbo_and_estimates(program, batch)
    factors = found["log_factors"]

    errors, weights = targets["labels"] - found["x"], np.nan_to_num(targets["weights"])
    data_term = np.nansum(targets["precisions"][..., :2] * errors**2) / 2
    for row in zip(*weights[..., 0].nonzero(), strict=True):
        labels = stats.multivariate_normal(cov=found["covariance"][row]).logpdf(errors[row])
        readings = stats.norm(found["y"][row], np.sqrt(found["y_variance"][row]))
        assert abs(readings.mean() - targets["observations"][row]).max() < 8 * readings.std().max()
        z2 = ((targets["observations"][row] - readings.mean()) / readings.std()) ** 2
        z2 = np.where(z2 < 9, z2, 9 * (1 + np.log(z2 / 9)))  # tempered beyond three deviations
        data_term -= weights[row][0] * (labels + np.log(2 * np.pi))
        data_term += weights[row][2:] @ (z2 / 2 + np.log(readings.std()))
    data_term *= float(program.total_weight) / weights.sum()

    c2 = program.kl_weight
    c1 = c2 * method.network.penalty.precision / 2
    of_sites, free = regulariser(method, c1, c2)
    decay = -c2 * sum(stats.norm(0, np.sqrt(c2 / (2 * c1))).logpdf(W).sum() for W in free)
    prior = stats.multivariate_normal(cov=np.linalg.inv(method.constants.precision()))
    priors = -prior.logpdf(method.mean.numpy()).sum()
    priors -= sum(stats.norm(0, 0.5).logpdf(W).sum() for W in method.correction.last_layers())
    priors += 2 * np.average((factors**2).sum(-1), weights=weights.sum(-1)) / (2 * 0.7**2)
    wanted = 2 * data_term + of_sites + decay + priors / float(method.independent)
    assert elbo == pytest.approx(wanted, abs=1e-4)


def test_the_targets_of_a_row_have_their_joint_likelihood():
    rng, is_there = np.random.default_rng(0), np.array([True, False, True, True])
    root, error = rng.normal(size=(4, 4)), rng.normal(size=4) * is_there
    given = error, root @ root.T, ~is_there, rng.uniform(0.5, 2, 4)
    z, log_unit, _ = residuals._conditioned(*map(torch.tensor, given)).numpy()[is_there].T
    joint = stats.multivariate_normal(cov=(root @ root.T)[is_there][:, is_there])
    assert (stats.norm.logpdf(z) - log_unit).sum() == pytest.approx(joint.logpdf(error[is_there]))
