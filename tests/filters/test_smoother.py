"""The smoother where rounding decides. `test_ekf` and `test_robust_oracle` have the usual cases."""

from decimal import Decimal, localcontext

import numpy as np
import pytest

import pbkn

SS = pbkn.models.constant_acceleration(["x"], Q=[0, 0, 0.01], R=1.0, initial_covariance=1.0)
SEEN, UNSEEN = 50, 900


def exact(values):
    return np.vectorize(Decimal, otypes=[object])(np.asarray(values, dtype=float))


def inverse(A):
    cofactors = np.array([np.cross(A[i - 2], A[i - 1]) for i in range(3)])
    return cofactors.T / (A[0] @ cofactors[0])


def textbook_smoother(y):
    """Rauch, Tung and Striebel's own form, which subtracts covariances."""
    F, Q = exact([[1, 1, 0.5], [0, 1, 1], [0, 0, 1]]), exact(np.diag([0, 0, 0.01]))
    x, P, rows = exact([0, 0, 0]), exact(np.eye(3)), []
    for value in y:
        prior = x, P = F @ x, F @ P @ F.T + Q
        if np.isfinite(value):
            K = P[0] / (P[0, 0] + 1)
            x, P = x + K * (Decimal(value) - x[0]), P - np.outer(K, P[0])
        rows.append((x, P, *prior))
    found = [(x, P)]
    for (x, P, *_), (*_, next_x, next_P) in zip(rows[-2::-1], rows[:0:-1], strict=True):
        G, (later_x, later_P) = P @ F.T @ inverse(next_P), found[-1]
        found.append((x + G @ (later_x - next_x), P + G @ (later_P - next_P) @ G.T))
    return [np.array(each[::-1], dtype=float) for each in zip(*found, strict=True)]


@pytest.mark.parametrize("first", [0, SEEN], ids=["at the start", "in the middle"])
def test_900_unseen_rows_against_eighty_digits(first):
    data = pbkn.simulate(SS, trajectories=1, steps=first + UNSEEN + SEEN, initial_state=[0, 0, 0])
    data.initial_state[:], data.observed[:, first : first + UNSEEN] = 0.0, np.nan
    found = pbkn.fit(SS, data, method="ekf").smooth(data).isel(trajectory=0)
    with localcontext(prec=80):
        x, P = textbook_smoother(data.observed.values[0, :, 0])
    deviation = np.sqrt(np.diagonal(P, axis1=1, axis2=2))
    product = deviation[:, :, None] * deviation[:, None, :]
    assert abs((found.estimate.values - x) / deviation).max() < 0.01
    assert abs((found.covariance.values - P) / product).max() < 0.01
    assert np.linalg.eigvalsh(found.covariance.values / product).min() > 0
