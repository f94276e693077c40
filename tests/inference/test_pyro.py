import numpy as np
import pyro
import pytest
import torch
from pyro import poutine
from pyro.infer import SVI, Predictive, Trace_ELBO, TraceMeanField_ELBO
from pyro.infer.autoguide import AutoDelta
from pyro.nn import PyroModule
from pyro.optim import Adam

import pbkn
from tests.systems import quick_fit

SITES = {
    "mc_dropout": {"fold", "constants.all", "mask_first", "mask_hidden"},
    "gaussian": {"fold", "constants.all", "weights_first", "weights_hidden", "weights_last"},
}


@pytest.mark.parametrize("parallel", [False, True])
@pytest.mark.parametrize("guide", SITES)
@pytest.mark.parametrize("method", ["bkn", "bkn_published", "ekf_tuned"])
def test_a_users_own_predictive(robot_filter, robot_data, method, guide, parallel):
    pyro.clear_param_store()  # another test's own SVI may have filled it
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


def test_a_users_pyro_state_does_not_reach_fit(robot_data):
    ss = pbkn.models.canonical(Q=1.0, R=1.0)
    data = pbkn.simulate(ss, trajectories=5, steps=4)
    alone = quick_fit(ss, data, folds=1).predict(data)
    with pyro.get_param_store().scope(), poutine.trace() as outer, torch.no_grad():
        pyro.param("mask_first", torch.ones(1))
        inside = quick_fit(ss, data, folds=1).predict(data)
        assert list(pyro.get_param_store()) == ["mask_first"]
    assert list(outer.trace.nodes) == ["mask_first"]
    assert inside.identical(alone)


@pytest.fixture(scope="module")
def untrained():
    ss = pbkn.models.constant_velocity(["x"], Q=0.05, R=1.0)
    data = pbkn.simulate(ss, trajectories=12, steps=30)
    return quick_fit(ss, data, 0, folds=2), data


def test_the_training_model_has_observed_sites_in_plates(untrained):
    training = pbkn.Training(*untrained)
    with pyro.get_param_store().scope():
        guide = poutine.trace(training.guide).get_trace(batch := training.batch())
        model = poutine.trace(poutine.replay(training.model, guide)).get_trace(batch)
    for name in ("labels", "observations", "faults"):
        assert model.nodes[name]["is_observed"]
        assert [plate.name for plate in model.nodes[name]["cond_indep_stack"]] == ["windows"]
    assert {"mask_first", "mask_hidden", "constants.noise"} <= set(model.stochastic_nodes)
    assert set(model.stochastic_nodes) == set(guide.stochastic_nodes)


def test_a_users_own_svi_trains_a_copy_of_the_filter(untrained):
    filt, _ = untrained
    louder = pbkn.simulate(filt.ss, trajectories=12, steps=30, R=16.0)
    before, training = filt.predict(louder), pbkn.Training(filt, louder, faults=False)
    with pyro.get_param_store().scope(), torch.random.fork_rng():
        torch.manual_seed(0)
        svi = SVI(training.model, training.guide, Adam({"lr": 0.03}), TraceMeanField_ELBO())
        for _ in range(40):
            svi.step(training.batch())
    after = training.filter().predict(louder)
    assert pbkn.score(after, louder).nll < pbkn.score(before, louder).nll - 0.05
    assert pbkn.Filter(filt._fitted).predict(louder).estimate.equals(before.estimate)


def test_training_needs_a_bkn_filter_from_this_process(untrained, robot_filter, tmp_path):
    untrained[0].save(tmp_path / "filter")
    for other in (pbkn.load(tmp_path / "filter"), robot_filter("ekf"), None):
        with pytest.raises(pbkn.PbknError, match="fitted in this process"):
            pbkn.Training(other, untrained[1])


def test_vectorised_particles_work_and_a_foreign_guide_or_divergence_is_refused(untrained):
    def trained(guide=None, rate=0.01, **settings):
        training = pbkn.Training(*untrained, faults=False)
        with pyro.get_param_store().scope(), torch.random.fork_rng():
            own = guide(training.model) if guide else training.guide
            svi = SVI(training.model, own, Adam({"lr": rate}), Trace_ELBO(**settings))
            assert np.isfinite(svi.step(training.batch()))
        return training

    assert trained(num_particles=3, vectorize_particles=True).filter().method == "bkn"
    with pytest.raises(pbkn.PbknError, match="guide of your own"):
        trained(guide=AutoDelta).filter()
    with pytest.raises(pbkn.PbknError, match="diverged"):
        trained(rate=np.inf).filter()
