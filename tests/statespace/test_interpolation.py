import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import pbkn
from tests.systems import assert_same, quick_fit

XP, FP = [0.0, 1.0, 3.0], [2.0, 5.0, 4.0]


@settings(max_examples=25, derandomize=True, deadline=None, database=None)
@given(seed=st.integers(0, 10**6), size=st.integers(1, 7))
def test_equals_numpy(seed, size):
    rng = np.random.default_rng(seed)
    xp, fp = np.sort(rng.normal(size=size)), rng.normal(size=size)
    x = np.concatenate([xp, rng.normal(0, 2, size)]).reshape(2, -1)
    assert_allclose(pbkn.interpolate(torch.tensor(x), xp, fp), np.interp(x, xp, fp), atol=1e-12)


def test_nan_stays_and_infinity_is_beyond_the_table():
    x = np.array([np.nan, -np.inf, np.inf])
    assert_allclose(pbkn.interpolate(torch.tensor(x), XP, FP), np.interp(x, XP, FP))


def test_slopes_inside_at_the_ends_and_beyond():
    x = torch.tensor([-1, 0, 0.5, 2, 3, 4], dtype=torch.float64, requires_grad=True)
    fp = torch.tensor(FP, dtype=torch.float64, requires_grad=True)
    by_x, by_fp = torch.autograd.grad(pbkn.interpolate(x, XP, fp).sum(), (x, fp))
    assert_allclose(by_x, [0, 3, 3, -0.5, -0.5, 0])
    assert_allclose(by_fp, [np.interp(x.detach(), XP, unit).sum() for unit in np.eye(3)])


@pytest.mark.parametrize("shape", [(3,), (3, 1), (3, 3)])
def test_each_row_may_have_its_own_values(shape):
    rng = np.random.default_rng(0)
    x, fp = rng.uniform(0, 3, shape), rng.normal(size=(3, 3))
    wanted = [np.interp(own, XP, values) for own, values in zip(x, fp, strict=True)]
    assert_allclose(pbkn.interpolate(torch.tensor(x), XP, torch.tensor(fp)), wanted)


@pytest.mark.parametrize(
    ("xp", "fp", "message"),
    [([0, 1], FP, "as many"), ([], [], "as many"), (0, 1, "as many"), ([0, 2, 1], FP, "rise")],
)
def test_a_bad_table_is_refused(xp, fp, message):
    with pytest.raises(pbkn.PbknError, match=message):
        pbkn.interpolate(torch.zeros(2), xp, fp)


def test_a_table_is_learned_compiled():
    def gauge(table):
        return pbkn.StateSpace(
            lambda x: x,
            lambda x, table: pbkn.interpolate(x, XP, table),
            states=["depth"],
            observations=["volts"],
            parameters={"table": table},
            Q=1e-3,
            R=0.04,
        )

    start = np.linspace(0.2, 2.8, 30)[:, None]
    data = pbkn.simulate(gauge([1, 3, 5]), trajectories=30, steps=20, initial_state=start)
    filt = quick_fit(gauge([1.2, 2.6, 5.5]), data, 150, method="ekf_tuned")
    assert_allclose(filt.parameters.table[0, 0], [1, 3, 5], atol=0.15)
    assert_same(filt.predict(data, backend="compiled"), filt.predict(data, backend="torch"))
