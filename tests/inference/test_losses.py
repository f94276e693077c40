from types import SimpleNamespace

import numpy as np
import pytest
import torch
from scipy.stats import multivariate_normal

import pbkn
from pbkn.inference.program import losses
from pbkn.statespace.model import system_of
from tests.systems import random_covariance

SS = pbkn.StateSpace.linear(np.eye(4), np.ones((1, 4)))
UNIT = torch.tensor([0.5, 1.0, 3.0, 2.0]).double()


@pytest.fixture
def rows():
    rng = np.random.default_rng(0)
    error = rng.normal(size=(6, 4))
    error[:, 3] = error[1, 0] = error[2] = np.nan
    return torch.tensor(error), torch.tensor(np.array([random_covariance(rng, 4) for _ in error]))


def nll(error, covariance, unit=UNIT):
    return losses.gaussian_nll(error.nan_to_num(), error.isnan(), covariance, unit)


def total(loss, error, covariance, beta):
    """The labels' term, for a method that has nothing but these units."""
    scales = SimpleNamespace(
        labelled=torch.ones(4, dtype=torch.bool),
        error=UNIT,
        structure=SimpleNamespace(has_truth=True),
    )
    method = SimpleNamespace(ss=SS, system=system_of(SS), scales=scales, m=4, n=1, sensors=())
    method.guide = "mc_dropout"
    # The estimate carries the gradient, and the truth is NaN where it is missing.
    targets = 0 * error.detach()
    parts = {"x": -error.nan_to_num(), "covariance": covariance}
    packed = losses.terms(method, loss).function(parts, targets)
    found = losses.TERMS.unpack(packed.sum(0))
    return found["labels"] + beta * found["mismatch"]


def test_nll_is_that_of_the_labelled_states(rows):
    found = nll(*rows)
    for value, error, covariance in zip(found, *(part.numpy() for part in rows), strict=True):
        seen = np.isfinite(error)
        block = covariance[np.ix_(seen, seen)]
        wanted = -multivariate_normal(cov=block).logpdf(error[seen]) if seen.any() else 0
        assert float(value) == pytest.approx(wanted)
    assert float(total("nll", *rows, 0.3)) == pytest.approx(float(found.sum()))


def test_nll_gradients_equal_finite_differences(rows):
    error, covariance = rows
    missing = error * 0
    given = error.nan_to_num().requires_grad_(), covariance.requires_grad_()
    assert torch.autograd.gradcheck(lambda e, C: nll(e + missing, C + C.mT), given)


def test_l2_and_the_empirical_loss(rows):
    squares = (rows[0].numpy() / UNIT.numpy()) ** 2
    variances = np.diagonal(rows[1], axis1=1, axis2=2) / UNIT.numpy() ** 2
    l2, second_moment = np.nansum(squares), np.nansum(abs(squares - variances))
    assert float(total("l2", *rows, 0.3)) == pytest.approx(l2)
    wanted = 0.7 * l2 + 0.3 * second_moment
    assert float(total("empirical", *rows, 0.3)) == pytest.approx(wanted)


@pytest.mark.parametrize("loss", losses.LOSSES)
def test_missing_values_and_singular_covariances_leave_gradients_finite(rows, loss):
    error, covariance = rows
    covariance[0], covariance[3, 1], covariance[3, :, 1] = 0, np.nan, np.nan
    shift, scale = (torch.zeros_like(part, requires_grad=True) for part in rows)
    value = total(loss, error + shift, covariance + scale, 0.5)
    gradients = torch.autograd.grad(value, (shift, scale), materialize_grads=True)
    assert all(part.isfinite().all() for part in (value, *gradients))


def test_nll_of_many_states():
    rng = np.random.default_rng(1)
    error, covariance = rng.normal(size=20), random_covariance(rng, 20)
    found = nll(torch.tensor(error), torch.tensor(covariance), torch.ones(20).double())
    assert float(found) == pytest.approx(-multivariate_normal(cov=covariance).logpdf(error))
