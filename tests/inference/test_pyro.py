import numpy as np
import pyro
import pytest
import torch
from pyro import poutine
from pyro.infer import Predictive, Trace_ELBO
from pyro.nn import PyroModule
from scipy.stats import multivariate_normal

import pbkn
from pbkn.data.tracks import Tracks
from pbkn.filters.scan import estimate_layout, estimates, torch_scan
from pbkn.inference.program import losses
from pbkn.inference.program.model import RESTART_WEIGHT, TrainingProgram
from pbkn.inference.training.folds import ByFold
from pbkn.inference.training.objectives import with_targets
from pbkn.inference.training.windows import Windows
from tests.systems import quick_fit, with_every_part

SITES = {
    "mc_dropout": {"fold", "mask_first", "mask_hidden"},
    "gaussian": {"fold", "weights_first", "weights_hidden", "weights_last"},
}


@pytest.mark.parametrize("parallel", [False, True])
@pytest.mark.parametrize("guide", SITES)
@pytest.mark.parametrize("method", ["bkn", "bkn_published", "ekf_tuned"])
def test_a_users_own_predictive(robot_filter, robot_data, method, guide, parallel):
    filt = robot_filter(method, "mc_dropout" if method == "ekf_tuned" else guide)
    predictive = Predictive(filt.model, guide=filt.guide, num_samples=3, parallel=parallel)
    draws = predictive(filt.batch(robot_data))["state_draw"]
    assert draws.shape == (3, 8, 14, 3)
    error = draws[:, 0, :, :2].numpy() - robot_data.truth.values[0, :, :2]
    assert 0 < abs(error).min() < abs(error).mean() < 3
    assert not torch.equal(draws[0, 0], draws[1, 0])
    assert not list(pyro.get_param_store())


@pytest.mark.parametrize("guide", SITES)
def test_the_networks_randomness_is_latent_sites(robot_filter, robot_data, guide):
    filt = robot_filter("bkn", guide)
    assert isinstance(filt._fitted.method.network, PyroModule)
    batch = filt.batch(robot_data)
    assert set(poutine.trace(filt.guide).get_trace(batch).stochastic_nodes) == SITES[guide]
    latent = poutine.trace(filt.model).get_trace(batch).stochastic_nodes
    assert set(latent) == SITES[guide] | {"state_draw"}
    with pytest.raises(pbkn.PbknError, match=r"filt\.batch"):
        filt.model(robot_data)


def test_predict_gives_the_moments_of_sample(robot_filter, robot_data):
    filt = robot_filter()
    found = filt.predict(robot_data, members=33, seed=2).isel(trajectory=0, step=9)
    ensemble = filt.sample(robot_data, draws=33, seed=2).isel(chain=0, trajectory=0, step=9)
    members = ensemble.member_estimate.values
    np.testing.assert_allclose(found.estimate, members.mean(0))
    np.testing.assert_allclose(found.epistemic, np.cov(members.T))
    aleatoric = ensemble.member_covariance.mean("draw")
    np.testing.assert_allclose(found.covariance - found.epistemic, aleatoric)


def test_state_draws_follow_the_members_gaussian(robot_filter, robot_data):
    one = robot_data.isel(trajectory=[0], step=slice(3))
    last = robot_filter("ekf").sample(one, draws=8000).isel(chain=0, trajectory=0, step=-1)
    deviations = (last.state_draw - last.member_estimate + np.pi) % (2 * np.pi) - np.pi
    whitened = np.linalg.solve(np.linalg.cholesky(last.member_covariance[0]), deviations.values.T)
    np.testing.assert_allclose(whitened @ whitened.T / 8000, np.eye(3), atol=0.06)


def test_the_elbo_is_the_mean_nll_plus_the_regulariser_once():
    ss = pbkn.models.canonical(Q=1.0, R=1.0)
    data = pbkn.simulate(ss, trajectories=5, steps=4)
    method = with_every_part(quick_fit(ss, data, folds=1))._fitted.method
    tracks = ByFold.of([with_targets(Tracks.of(ss, data), 2)])
    batch, objective, seen = Windows(method, tracks, 0.0, 0).next(5), losses.Objective("nll"), []

    def scan(member, state, rows):
        seen.append(torch_scan(method, estimates(method))(member, state, rows[..., :-4])[1])
        return torch_scan(method, losses.terms(method, objective))(member, state, rows)

    program = TrainingProgram(method, scan, objective, labels=40, independent=40.0)
    found = Trace_ELBO().loss(program.model, program.guide, batch, 0.0)
    parts = estimate_layout(method).unpack(seen[0].flatten(0, 1))
    weights = torch.where(batch.window < 0, RESTART_WEIGHT, 1.0).repeat_interleave(4)
    rows = zip(batch.targets[..., :2].flatten(0, 1), parts["x"], parts["covariance"], strict=True)
    terms = [
        -float(weight) * multivariate_normal.logpdf(*row)
        for weight, row in zip(weights, rows, strict=True)
        if row[0].isfinite().all()
    ]
    assert found == pytest.approx(np.mean(terms) / 2 + float(method.regulariser(40)))


def test_a_users_pyro_state_does_not_reach_fit(robot_data):
    ss = pbkn.models.canonical(Q=1.0, R=1.0)
    data = pbkn.simulate(ss, trajectories=5, steps=4)
    alone = quick_fit(ss, data).predict(data)
    with pyro.get_param_store().scope(), poutine.trace() as outer, torch.no_grad():
        pyro.param("mask_first", torch.ones(1))
        inside = quick_fit(ss, data).predict(data)
        assert list(pyro.get_param_store()) == ["mask_first"]
    assert list(outer.trace.nodes) == ["mask_first"]
    assert inside.identical(alone)
