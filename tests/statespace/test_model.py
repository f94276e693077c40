import pickle

import numpy as np
import pytest
import scipy.linalg
import torch

import pbkn
from pbkn.common.outline import roles
from pbkn.filters.moments import Mixture
from pbkn.statespace.geometry import Geometry
from pbkn.statespace.model import system_of
from tests.systems import ROBOT, quick_fit

GOOD = {"f": lambda x: x, "h": lambda x: x[..., :1], "states": ["a", "b"], "observations": ["p"]}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"h": lambda x: x}, r"h returned shape .* with p on the last axis"),
        ({"f": lambda x: torch.stack([x[0], x[1]])}, "f returned shape"),
        ({"f": lambda x: np.sin(x.numpy())}, "f failed"),
        ({"f": lambda x: [x]}, "not a torch tensor"),
        ({"f": lambda x: x / x.norm()}, "another result in a batch"),
        ({"f": lambda x, t: x}, "only u and dt"),
        ({"f": lambda x, u: x}, "no inputs"),
        ({"f": np.eye(2)}, "StateSpace.linear"),
        ({"angles": ["c"]}, "neither a state nor an observation"),
        ({"states": ["a", "a"]}, "'a'"),
        ({"states": [f"x{i}" for i in range(10_000)]}, "limit"),
        ({"dt": 0}, "positive"),
        ({"Q": np.eye(3)}, "Q has shape"),
        ({"Q": [[1, 2], [2, 1]]}, "Q "),
    ],
)
def test_a_wrong_model_is_explained(change, message):
    with pytest.raises(pbkn.PbknError, match=message):
        pbkn.StateSpace(**GOOD | change)


def test_jacobians_equal_finite_differences():
    x, u, dt = system_of(ROBOT).trial_points(2, 5)
    for function, with_jacobian in (
        (system_of(ROBOT).move, system_of(ROBOT).transition),
        (system_of(ROBOT).observe, system_of(ROBOT).observation),
    ):
        steps = 1e-6 * torch.eye(3).double()
        slopes = [(function(x + step, u, dt) - function(x - step, u, dt)) / 2e-6 for step in steps]
        np.testing.assert_allclose(with_jacobian(x, u, dt)[1], torch.stack(slopes, -1), atol=1e-7)


@pytest.mark.parametrize("order", [2, 3])
def test_kinematic_models_are_exact(order):
    build = pbkn.models.constant_velocity if order == 2 else pbkn.models.constant_acceleration
    ss = build(["x", "y"])
    x, u, dt = system_of(ss).trial_points()
    wanted = scipy.linalg.expm(float(dt) * np.eye(2 * order, k=2))
    np.testing.assert_allclose(system_of(ss).transition(x, u, dt)[1], wanted, atol=1e-14)


def test_a_mean_across_the_cut_does_not_jump():
    values = torch.tensor([[3.1, 3.1], [-3.0, -3.0]]).double()
    mixture = Mixture.of(values, 1.0, torch.tensor(roles(2)), lambda own: own.sum(0, keepdim=True))
    mean, deviations = mixture.centred(Geometry(["turn", "x"], angles=["turn"]), values)
    deviations /= np.sqrt(2)  # they are scaled for the sample variance
    np.testing.assert_allclose(mean[0], [0.05 - np.pi, 0.05], atol=1e-6)
    np.testing.assert_allclose(deviations[1], [np.pi - 3.05, -3.05], atol=1e-6)


def _unicycle(x, u, dt):
    dt /= 2
    x[..., 0] += dt[..., 0] * torch.cos(x[..., 1])
    x[..., 1] += 0.1 * u[..., 0]
    return x


def _in_float32(x, u, dt):
    moved = torch.zeros(x.shape)
    moved[..., 0] = x[..., 0] + dt[..., 0] / 2 * x[..., 1].cos()
    moved[..., 1] = x[..., 1] + 0.1 * u[..., 0]
    return moved.to(x.dtype)


def _in_numpy(x, u, dt):
    (a, b), u, dt = np.moveaxis(x.detach().numpy(), -1, 0), u[..., 0].numpy(), dt[..., 0].numpy()
    return torch.tensor(np.stack([a + dt / 2 * np.cos(b), b + 0.1 * u], axis=-1))


@pytest.mark.filterwarnings("ignore:The model cannot be compiled")
@pytest.mark.parametrize("f", [_unicycle, _in_float32, _in_numpy])
def test_other_ways_of_writing_f_give_the_same_filter(f):
    def plain(x, u, dt):
        return x + torch.cat([dt / 2 * x[..., 1:].cos(), 0.1 * u], dim=-1)

    given = GOOD | {"inputs": ["u"], "Q": 1e-3, "R": 1e-2}
    models = [pbkn.StateSpace(**given | {"f": function}) for function in (f, plain)]
    settings = {"trajectories": 4, "steps": 9, "controls": np.ones((9, 1))}
    data = pbkn.simulate(models[1], **settings, initial_state=[5e6, 0])
    found, wanted = (quick_fit(ss, data, method="ekf_tuned") for ss in models)
    backend = "auto" if f is _in_numpy else "compiled"
    estimates = found.predict(data, backend=backend).estimate
    # Without autograd, the fit takes differences of differences, 5,000 km from the origin.
    slack = 0.03 if f is _in_numpy else 1e-3
    np.testing.assert_allclose(estimates, wanted.predict(data).estimate, rtol=0, atol=slack)


def test_a_model_is_fixed_and_can_be_pickled():
    ss = pbkn.models.constant_velocity(["x"], dt=0.5, R=2.0)
    with pytest.raises(pbkn.PbknError, match="Build a new one"):
        ss.Q = 1.0
    with pytest.raises(ValueError, match="read-only"):
        ss.R[0, 0] = 3.0
    again = pickle.loads(pickle.dumps(ss))
    assert (again.states, again.dt, again.R.item()) == (ss.states, 0.5, 2.0)
    assert pickle.loads(pickle.dumps(ROBOT)).inputs == ROBOT.inputs


def test_a_start_must_give_a_tensor():
    names = {"states": ["x"], "observations": ["x"]}
    with pytest.raises(pbkn.PbknError, match="not a torch tensor"):
        pbkn.StateSpace(lambda x: x, lambda x: x, **names, start=lambda x, y, u: y.numpy())


def _cart(dt_of, u_of):
    def f(x, u, dt):
        step, push = dt_of(dt), u_of(u)
        return torch.stack([x[..., 0] + step * x[..., 1], x[..., 1] + step * push], dim=-1)

    names = {"states": ["x", "v"], "observations": ["x"], "inputs": ["a"]}
    return pbkn.StateSpace(f, lambda x: x[..., :1], **names, Q=0.1, R=1.0)


@pytest.mark.parametrize("backend", ["compiled", "torch"])
def test_squeeze_gives_the_same_numbers_as_an_index(backend):
    plain = _cart(*[lambda each: each[..., 0]] * 2)
    data = pbkn.simulate(plain, trajectories=1, steps=6, controls=np.ones((1, 6, 1)))
    wanted = pbkn.fit(plain, data, method="ekf").predict(data)
    for ss in (_cart(torch.squeeze, torch.squeeze), _cart(lambda dt: dt[..., 0], torch.squeeze)):
        found = pbkn.fit(ss, data, method="ekf").predict(data, backend=backend)
        np.testing.assert_allclose(found.covariance, wanted.covariance, 1e-9)
        np.testing.assert_allclose(found.estimate, wanted.estimate, 1e-9)


@pytest.mark.filterwarnings("ignore:Using torch.cross")
def test_a_cross_product_without_its_axis_has_the_right_jacobian():
    def model(**axis):
        def f(x):
            return x + torch.cross(x, x.roll(1, -1) ** 2, **axis)

        return system_of(pbkn.StateSpace(f, lambda x: x, states=[*"abc"], observations=[*"abc"]))

    point = model(dim=-1).trial_points(3)
    np.testing.assert_allclose(model().transition(*point)[1], model(dim=-1).transition(*point)[1])


def test_a_start_that_squeezes_is_refused():
    def start(x, y, u):
        return torch.stack([y.squeeze(), 0 * y.squeeze()], dim=-1)

    with pytest.raises(pbkn.PbknError, match=r"start gives other results.*u\[..., 0\]"):
        pbkn.StateSpace(**GOOD, start=start)
