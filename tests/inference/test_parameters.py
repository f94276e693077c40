"""The user's rough constants, as latent sites."""

from functools import cache

import arviz
import numpy as np
import pyro.distributions as dist
import pytest
import torch
import xarray as xr
from numpy.testing import assert_allclose
from pyro.infer import Predictive
from scipy import stats

import pbkn
from pbkn.statespace.model import system_of
from tests.systems import assert_same, quick_fit

TRUE = {"decay": 0.3, "gains": [2.0, -1.0]}
ROUGH = {"decay": 0.45, "gains": dist.Normal(torch.tensor([1.0, -0.5]), 1.0)}


def tank(parameters):
    return pbkn.StateSpace(
        lambda x, u, decay, gains: (1 - decay) * x + (gains * u).sum(-1, keepdim=True),
        lambda x: x,
        states=["level"],
        observations=["gauge"],
        inputs=["inflow", "outflow"],
        parameters=parameters,
        Q=0.04,
        R=0.25,
    )


SS = tank(ROUGH)


@pytest.fixture(scope="module")
def data():
    controls = np.random.default_rng(0).normal(size=(24, 25, 2))
    return pbkn.simulate(tank(TRUE), trajectories=24, steps=25, controls=controls)


@pytest.fixture(scope="module")
def fitted(data):
    @cache
    def fit(method, guide):
        folds = {"folds": 2} if method == "bkn" else {}
        return quick_fit(SS, data, 80, method=method, guide=guide, **folds)

    return lambda method="bkn", guide="mc_dropout": fit(method, guide)


@pytest.mark.parametrize("value", [3.0, -0.02])
def test_a_number_is_a_log_normal_prior_with_its_sign(value):
    prior = system_of(tank(TRUE | {"decay": value})).priors["decay"]
    at = value * np.array([0.4, 1.0, 2.5])
    wanted = stats.lognorm(0.5, scale=abs(value)).logpdf(abs(at))
    assert_allclose(prior.site().log_prob(torch.tensor(at)), wanted)
    assert float(prior.median) == pytest.approx(value)


@pytest.mark.parametrize(
    ("prior", "oracle"),
    [
        (dist.Uniform(0.1, 0.3), stats.uniform(0.1, 0.2)),
        (dist.Gamma(3.0, 10.0), stats.gamma(3, scale=0.1)),
        (dist.Beta(2.0, 5.0), stats.beta(2, 5)),
        (dist.HalfNormal(0.2), stats.halfnorm(scale=0.2)),
    ],
    ids=lambda each: type(each).__name__,
)
def test_any_continuous_prior_keeps_its_median_and_support(data, prior, oracle):
    ss = tank(TRUE | {"decay": prior})
    found = pbkn.fit(ss, data, method="ekf").parameters.decay
    assert found.item() == pytest.approx(oracle.median(), rel=0.04)
    far = system_of(ss).priors["decay"].transform(torch.tensor([-6.0, 6.0]).double())
    assert np.isfinite(oracle.logpdf(far)).all()


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        (TRUE | {"decay": 0.0}, "is zero.*distribution"),
        (TRUE | {"decay": np.nan}, "'decay'"),
        (TRUE | {"decay": "slow"}, "'decay'"),
        (TRUE | {"decay": dist.Poisson(2.0)}, "continuous"),
        (TRUE | {"gains": np.ones((2, 2))}, "one number or a vector"),
        (TRUE | {"mass": 1.0}, "Neither f nor h declares.*'mass'"),
        (TRUE | {"dt": 1.0}, "cannot be called 'dt'"),
        ({"decay": 0.3}, "gains"),
        ([0.3], "must map names"),
    ],
)
def test_bad_parameters(parameters, message):
    with pytest.raises(pbkn.PbknError, match=message):
        tank(parameters)


def test_simulate_and_ekf_take_the_median():
    settings = {"trajectories": 1, "steps": 1, "initial_state": [10.0], "controls": [[3.0, 1.0]]}
    data = pbkn.simulate(SS, Q=0.0, R=0.0, **settings)
    assert data.truth.item() == pytest.approx(5.5 + 3 - 0.5)
    filt = pbkn.fit(SS, data, method="ekf")
    assert filt.predict(data).estimate.item() == pytest.approx(8.0)
    assert "decay 0.45, gains [1, -0.5] (the priors' medians)" in str(filt)


def test_a_method_that_does_not_learn_them_says_so(data):
    with pytest.warns(pbkn.PbknWarning, match="does not learn the parameters decay, gains"):
        filt = quick_fit(SS, data, method="rkn")
    assert filt.parameters.decay.item() == pytest.approx(0.45)


def test_ekf_tuned_fits_a_point(fitted):
    found = fitted("ekf_tuned").parameters
    assert found.decay.item() == pytest.approx(TRUE["decay"], abs=0.03)
    assert_allclose(found.gains[0, 0], TRUE["gains"], atol=0.06)


@pytest.mark.parametrize("guide", ["mc_dropout", "gaussian"])
def test_arviz_summarises_a_posterior_near_the_truth(fitted, guide):
    found = fitted("bkn", guide).parameters
    assert found.decay.dims == found.gains.dims[:2] == ("chain", "draw")
    summary = arviz.summary(found, kind="stats", round_to=6)
    assert list(summary.index) == ["decay", "gains[0]", "gains[1]"]
    assert_allclose(summary["mean"], [0.3, 2, -1], atol=0.06)
    assert (abs(summary["mean"] - [0.3, 2, -1]) < 4 * summary["sd"]).all()
    assert (summary["sd"] < 0.1).all()
    assert f"decay {float(found.decay.mean()):.4g} ±" in str(fitted("bkn", guide))


@pytest.mark.parametrize("parallel", [False, True])
def test_they_are_sites_of_the_pyro_model(fitted, data, parallel):
    filt, batch = fitted(), fitted().batch(data.isel(trajectory=[0, 1], step=slice(3)))
    sites = {"return_sites": ["decay", "gains", "state_draw"], "parallel": parallel}
    with torch.random.fork_rng():
        torch.manual_seed(0)
        posterior = Predictive(filt.model, guide=filt.guide, num_samples=40, **sites)(batch)
        prior = Predictive(filt.model, num_samples=40, **sites)(batch)
    assert posterior["state_draw"].shape == (40, 2, 3, 1)
    assert_allclose(posterior["gains"].reshape(40, 2).mean(0), TRUE["gains"], atol=0.1)
    assert 0.3 < prior["decay"].log().std() < 0.7
    assert posterior["decay"].log().std() < 0.15


@pytest.mark.parametrize("method", ["bkn", "ekf_tuned"])
def test_saving_and_both_backends(fitted, data, method, tmp_path):
    filt = fitted(method)
    filt.save(tmp_path / "filter")
    loaded = pbkn.load(tmp_path / "filter", SS)
    xr.testing.assert_identical(loaded.parameters, filt.parameters)
    assert str(loaded) == str(filt)
    assert_same(loaded.predict(data, backend="torch"), filt.predict(data, backend="compiled"))
    # The weights are in the prior's own units, so even its width must be the same.
    wider = ROUGH | {"gains": dist.Normal(torch.tensor([1.0, -0.5]), 2.0)}
    for other in (ROUGH | {"decay": 0.5}, wider):
        with pytest.raises(pbkn.PbknError, match="not the model"):
            pbkn.load(tmp_path / "filter", tank(other))
