"""`pbkn.rotations` against scipy."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation
from torch.autograd.functional import jacobian

import pbkn
from pbkn import rotations
from tests.systems import assert_same, quaternions_of

RNG = np.random.default_rng(0)
AXES = Rotation.random(9, RNG).apply([1, 0, 0])
VECTORS = AXES * np.array([0, 1e-12, 3e-5, 4e-5, 1e-3, 1, 2, np.pi - 1e-9, 3])[:, None]
A, B = Rotation.from_rotvec(VECTORS), Rotation.random(9, RNG)
P, Q = torch.tensor(quaternions_of(A)), torch.tensor(quaternions_of(B))


def assert_same_rotation(found, wanted):
    assert_allclose(found.norm(dim=-1), 1, atol=1e-14)
    assert (Rotation.from_quat(found.roll(-1, -1).numpy()) * wanted.inv()).magnitude().max() < 1e-14


def test_values():
    assert_same_rotation(rotations.multiply(P, Q), A * B)
    assert_same_rotation(rotations.multiply(P[5], Q), A[5] * B)
    assert_same_rotation(rotations.inverse(Q), B.inv())
    assert_same_rotation(rotations.from_vector(torch.tensor(VECTORS)), A)
    for sign in (1, -1):
        assert_allclose(rotations.rotate(sign * Q, torch.tensor(AXES)), B.apply(AXES), atol=1e-14)
        assert_allclose(rotations.to_vector(sign * P), VECTORS, rtol=1e-12)


def test_a_half_turn():
    found = rotations.to_vector(torch.tensor([0.0, 0.6, 0.0, 0.8]).double())
    assert_allclose(found, np.pi * np.array([0.6, 0, 0.8]))


@pytest.mark.parametrize("size", [0.0, 1e-9, 1e-4])
def test_derivatives_at_the_zero_rotation(size):
    v = torch.tensor(size * AXES[0], requires_grad=True)
    q = rotations.from_vector(v).detach().requires_grad_()
    assert_allclose(jacobian(rotations.from_vector, v), np.eye(4, 3, -1) / 2, atol=size + 1e-15)
    assert_allclose(jacobian(rotations.to_vector, q), 2 * np.eye(3, 4, 1), atol=size + 1e-15)
    assert torch.autograd.gradgradcheck(rotations.from_vector, v)


def test_they_compile_with_the_right_slope_at_zero():
    def h(x):
        q = rotations.from_vector(x)
        up = rotations.rotate(rotations.inverse(q), x.new_tensor([0.0, 0.0, 1.0]))
        return torch.cat([rotations.to_vector(rotations.multiply(q, q)), up], dim=-1)

    names = {"states": list("abc"), "observations": list("uvwxyz")}
    ss = pbkn.StateSpace(lambda x: x, h, **names, Q=1.0, R=1.0)
    data = pbkn.dataset(ss, observed=[[0, 0, 0, 0, 0, 1], [0.2] * 6], initial_state=[0, 0, 0])
    filt = pbkn.fit(ss, data, method="ekf")
    found = filt.predict(data, backend="compiled")
    assert_allclose(found.covariance[0, 0], np.diag([1 / 6, 1 / 6, 1 / 5]), atol=1e-12)
    assert_same(found, filt.predict(data, backend="torch"))
