import numpy as np
import pytest
import torch

import pbkn
from pbkn.filters.published import extraction
from tests.systems import quick_fit, random_covariance


def exact(H, seed=0):
    """The Kalman gain and covariance, by the information form."""
    rng = np.random.default_rng(seed)
    prior, R = random_covariance(rng, H.shape[1]), random_covariance(rng, len(H))
    posterior = np.linalg.inv(np.linalg.inv(prior) + H.T @ np.linalg.solve(R, H))
    return *map(torch.tensor, (posterior @ H.T @ np.linalg.inv(R), H, prior, R)), posterior


@pytest.mark.parametrize("form", extraction.FORMS)
@pytest.mark.parametrize("channels", [3, 5])
def test_the_exact_gain_gives_the_exact_covariance(form, channels):
    K, H, prior, R, posterior = exact(np.random.default_rng(1).normal(size=(channels, 3)))
    np.testing.assert_allclose(extraction.from_gain_and_prior(K, H, prior, R, form), posterior)
    np.testing.assert_allclose(extraction.from_gain(K, H, R, form), posterior)
    variances = torch.tensor(posterior.diagonal().copy())
    np.testing.assert_array_equal(extraction.from_outputs(variances), np.diag(variances))


@pytest.mark.parametrize("form", extraction.FORMS)
def test_any_gain_follows_the_papers_formula(form):
    K, H, _, R, _ = exact(np.random.default_rng(2).normal(size=(3, 2)))
    K, H, R = 0.8 * K.numpy() + 0.01, H.numpy(), R.numpy()
    rest = np.eye(2) - K @ H
    prior = np.linalg.inv(rest) @ K @ R @ H @ np.linalg.inv(H.T @ H)
    wanted = rest @ prior if form == "short" else rest @ prior @ rest.T + K @ R @ K.T
    found = extraction.from_gain(*map(torch.tensor, (K, H, R)), form)
    np.testing.assert_allclose(found, (wanted + wanted.T) / 2)


@pytest.mark.parametrize("form", extraction.FORMS)
def test_only_the_observed_block_is_recovered(form):
    K, H, _, R, posterior = exact(np.array([[1.0, 0, 0.5, 0], [0.3, 0, 2, 0]]))
    found, block = extraction.from_gain(K, H, R, form).numpy(), np.ix_([0, 2], [0, 2])
    np.testing.assert_allclose(found[block], posterior[block])
    assert np.isnan(found).sum() == 12
    K, H, _, R, _ = exact(np.array([[1.0, 2.0]]))
    assert extraction.from_gain(K, H, R, form).isnan().all()


def test_only_indefinite_covariances_are_repaired():
    nan = np.nan
    given = torch.tensor([[[1, 0.999], [0.999, 1]], [[1, 2], [2, 1]], [[-1, nan], [nan, nan]]])
    found, flags = extraction.repaired(given.double(), torch.ones(2).double())
    assert flags.tolist() == [False, True, True]
    assert torch.equal(found[0], given[0].double())
    np.testing.assert_allclose(np.linalg.eigvalsh(found[1]), [0.03, 3])
    np.testing.assert_allclose(found[2], [[0.01, nan], [nan, nan]])


def test_kalmannet_without_R_gives_estimates_and_says_why_no_covariance():
    ss = pbkn.models.canonical()
    data = pbkn.simulate(ss, trajectories=10, steps=8, Q=1.0, R=1.0)
    with pytest.warns(pbkn.PbknWarning) as said:
        found = pbkn.fit(ss, data, method="kalmannet1", steps=2, progress=False).predict(data)
    assert any("has no R" in str(warning.message) for warning in said)
    assert found.estimate.notnull().all()
    assert found.covariance.isnull().all()
    assert "has no R" in found.attrs["covariance_note"]
    with pytest.raises(pbkn.PbknError, match="needs a covariance"):
        pbkn.fit(ss, data, method="kalmannet1", loss="nll")


@pytest.mark.parametrize("options", [{}, {"form": "joseph"}, {"free_inverse": True}])
@pytest.mark.parametrize("method", ["kalmannet1", "kalmannet2", "split_kalmannet"])
def test_untrained_networks_give_the_steady_kalman_covariance(method, options):
    if "free_inverse" in options and method != "split_kalmannet":
        with pytest.raises(pbkn.PbknError, match="no argument 'free_inverse'"):
            pbkn.fit(pbkn.models.canonical(), [], method=method, **options)
        return
    ss = pbkn.models.canonical(Q=1.0, R=1.0)
    data = pbkn.simulate(ss, trajectories=100, steps=30)
    found = quick_fit(ss, data, 0, method=method, **options).predict(data, backend="torch")
    wanted = pbkn.fit(ss, data, method="ekf").predict(data)
    np.testing.assert_allclose(found.covariance[0, -1], wanted.covariance[0, -1], atol=0.1)
    assert not found.repaired.any()
