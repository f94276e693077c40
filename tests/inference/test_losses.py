import numpy as np
import pytest
import torch
from scipy.stats import multivariate_normal

from pbkn.inference import losses
from tests.systems import random_covariance

UNIT = torch.tensor([0.5, 1.0, 3.0, 2.0]).double()


@pytest.fixture
def rows():
    rng = np.random.default_rng(0)
    error = rng.normal(size=(6, 4))
    error[:, 3] = error[1, 0] = error[2] = np.nan
    return torch.tensor(error), torch.tensor(np.array([random_covariance(rng, 4) for _ in error]))


def test_nll_is_that_of_the_labelled_states(rows):
    found = losses.gaussian_nll(*rows, UNIT)
    for value, error, covariance in zip(found, *(part.numpy() for part in rows), strict=True):
        seen = np.isfinite(error)
        block = covariance[np.ix_(seen, seen)]
        wanted = -multivariate_normal(cov=block).logpdf(error[seen]) if seen.any() else 0
        assert float(value) == pytest.approx(wanted)


def test_nll_gradients_equal_finite_differences(rows):
    error, covariance = rows
    missing = error * 0

    def nll(e, C):
        return losses.gaussian_nll(e + missing, C + C.mT, UNIT)

    given = error.nan_to_num().requires_grad_(), covariance.requires_grad_()
    assert torch.autograd.gradcheck(nll, given)


def test_l2_and_the_empirical_loss(rows):
    squares = (rows[0].numpy() / UNIT.numpy()) ** 2
    variances = np.diagonal(rows[1], axis1=1, axis2=2) / UNIT.numpy() ** 2
    l2, second_moment = np.nansum(squares), np.nansum(abs(squares - variances))
    assert float(losses.total("l2", *rows, UNIT, 0.3)) == pytest.approx(l2)
    wanted = 0.7 * l2 + 0.3 * second_moment
    assert float(losses.total("empirical", *rows, UNIT, 0.3)) == pytest.approx(wanted)


@pytest.mark.parametrize("loss", losses.LOSSES)
def test_missing_values_and_singular_covariances_leave_gradients_finite(rows, loss):
    error, covariance = rows
    covariance[0], covariance[3, 1], covariance[3, :, 1] = 0, np.nan, np.nan
    shift, scale = (torch.zeros_like(part, requires_grad=True) for part in rows)
    value = losses.total(loss, error + shift, covariance + scale, UNIT, 0.5)
    gradients = torch.autograd.grad(value, (shift, scale), materialize_grads=True)
    assert all(part.isfinite().all() for part in (value, *gradients))


def test_nll_of_many_states():
    rng = np.random.default_rng(1)
    error, covariance = rng.normal(size=14), random_covariance(rng, 14)
    found = losses.gaussian_nll(
        torch.tensor(error), torch.tensor(covariance), torch.ones(14).double()
    )
    assert float(found) == pytest.approx(-multivariate_normal(cov=covariance).logpdf(error))
