"""The built-in models of vehicles and IMUs, against motions that are worked out here."""

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp
from scipy.spatial.transform import Rotation

import pbkn
from pbkn.statespace.model import system_of
from pbkn.statespace.system import System
from tests.systems import quick_fit

UP, FIELD = np.array([0, 0, 9.81]), np.array([0, 20.0, -40.0])


def moved(ss, x, u=(), dt=1.0):
    x, u, dt = (torch.tensor(each, dtype=torch.float64) for each in (x, u, [dt]))
    return system_of(ss).move(x, u, dt).numpy()


def along_the_road(start, speed, turn_rate, seconds):
    def rates(_, s):
        return speed * np.cos(s[2]), speed * np.sin(s[2]), turn_rate

    return solve_ivp(rates, (0, seconds), start, rtol=1e-11, atol=1e-11).y[:, -1]


@pytest.mark.parametrize("turn_rate", [0.0, 1e-4, -0.9])
def test_vehicles_follow_their_differential_equation(turn_rate):
    x, y, heading = along_the_road([1, 2, 0.5], 3.0, turn_rate, 2.0)
    found = moved(pbkn.models.constant_turn(), [1, 2, 3, 0.5, turn_rate], dt=2.0)
    assert found == pytest.approx([x, y, 3, heading, turn_rate])
    found = moved(pbkn.models.odometry(), [1, 2, 0.5, 0.5, 0.1], [2.0, turn_rate + 0.1], dt=2.0)
    assert found == pytest.approx([x, y, heading, 0.5, 0.1])


def test_inertial_follows_its_differential_equation():
    force, rate, first = np.array([1.0, -2, 9]), np.array([0.5, -1, 2]), Rotation.random(None, 0)

    def turned(t):
        return first * Rotation.from_rotvec(rate * t)

    def rates(t, s):
        return np.concatenate([s[3:], turned(t).apply(force) - UP])

    motion, biases = [1, 2, 3, 0.5, 0, -1], np.array([0.01, 0, -0.02, 1.0, 0.1, 0.2, 0])
    x = [*motion, *first.as_quat(scalar_first=True), *biases]
    found = moved(pbkn.models.inertial(), x, [*force + biases[4:], *rate + biases[:3]], dt=0.02)
    assert found[:6] == pytest.approx(
        solve_ivp(rates, (0, 0.02), motion, rtol=1e-10).y[:, -1], abs=2e-5
    )
    assert Rotation.from_quat(found[6:10], scalar_first=True).approx_equal(turned(0.02))


@pytest.mark.parametrize("model", ["odometry", "constant_turn"])
def test_a_vehicle_finds_any_heading(model):
    first, time = np.radians([0, 80, 180, 250])[:, None], 0.5 * np.arange(120)
    heading = first + 0.05 * time
    path = 40 * np.stack([np.sin(heading), -np.cos(heading)], axis=-1)
    fixes = path + np.random.default_rng(0).normal(0, 0.3, path.shape)
    if model == "odometry":
        ss = pbkn.models.odometry(dt=0.5, Q=[1e-3, 1e-3, 1e-4, 1e-5, 1e-8], R=0.09)
        data = pbkn.dataset(ss, observed=fixes, controls=np.full(path.shape, [2.0, 0.05]))
    else:
        ss = pbkn.models.constant_turn(dt=0.5, Q=[1e-3, 1e-3, 1e-3, 1e-4, 1e-5], R=0.09)
        data = pbkn.dataset(ss, observed=fixes)
    found = pbkn.fit(ss, data, method="ekf").predict(data).estimate.sel(state="heading").values
    assert abs(np.angle(np.exp(1j * (found - heading)))[:, -1]).max() < 0.15


def tumbling(magnetometer, scale=1.0, rate_scale=1.0):
    """Turns on the spot through 90° of pitch, from four headings."""
    rate, steps = np.array([0.0, 1.0, 0.0]), 250
    paths = [
        Rotation.from_euler("z", heading, degrees=True)
        * Rotation.from_rotvec(0.01 * np.arange(steps)[:, None] * rate)
        for heading in (0, 100, 180, -70)
    ]
    seen = [UP, FIELD][: 1 + magnetometer]
    observed = np.array([np.hstack([q.inv().apply(v) for v in seen]) for q in paths])
    observed += np.random.default_rng(0).normal(0, 0.05, observed.shape)
    Q = [1e-8] * 3 + [1e-12] * 4 + [1e-3] * 3 + [1e-8] * (3 + 3 * magnetometer)
    # The magnetometer cannot correct the tilt, so its R also covers 0.01 rad of that.
    R = [0.0025] * 3 + [0.0025 + (0.01 * np.linalg.norm(FIELD)) ** 2] * 3 * magnetometer
    ss = pbkn.models.attitude(magnetometer, Q=Q, R=R)
    rates = np.full((4, steps, 3), rate_scale * rate)
    return ss, pbkn.dataset(ss, observed=scale * observed, controls=rates), paths


@pytest.mark.parametrize("magnetometer", [True, False])
def test_attitude_starts_by_itself_and_knows_whether_it_has_a_heading(magnetometer, tmp_path):
    ss, data, paths = tumbling(magnetometer)
    pbkn.fit(ss, data, method="ekf").save(tmp_path / "filter")
    found = pbkn.load(tmp_path / "filter").predict(data)
    for q, truth in zip(found.estimate.values[..., :4], paths, strict=True):
        error = (Rotation.from_quat(q, scalar_first=True) * truth.inv())[50:]
        assert abs(error.apply([0, 0, 1])[:, :2]).max() < 0.03
        assert not magnetometer or error.magnitude().max() < 0.03
    heading = np.sqrt(found.rotation_covariance.values[:, -1, 0, 2, 2])
    assert heading.max() < 0.1 if magnetometer else heading.min() > 1.5


def test_attitude_keeps_the_heading_of_a_start_that_is_filled_up_with_zeros():
    ss, data, paths = tumbling(False)
    start = np.zeros((len(paths), len(ss.states)))
    start[:, :4] = [path[0].as_quat(scalar_first=True) for path in paths]
    data["initial_state"] = ("trajectory", "state"), start
    found = pbkn.fit(ss, data, method="ekf").predict(data).estimate.values[:, -1, :4]
    for q, truth in zip(found, paths, strict=True):
        assert (Rotation.from_quat(q, scalar_first=True) * truth[-1].inv()).magnitude() < 0.05


@pytest.mark.parametrize(
    ("wrong", "words"),
    [({"scale": 1 / 9.81}, "seem to be in g"), ({"rate_scale": 180 / np.pi}, "degrees per second")],
)
def test_the_wrong_units_get_a_warning(wrong, words):
    def run():
        ss, data, _ = tumbling(False, **wrong)
        pbkn.fit(ss, data, method="ekf")

    with pytest.warns(pbkn.PbknWarning, match=words):
        run()


@pytest.mark.parametrize(("speed", "bias"), [(0.0, 0.02), (30.0, 0.0)])
def test_a_slow_turn_is_read_as_the_gyroscopes_bias_only_at_rest(speed, bias):
    ss, x = pbkn.models.inertial(), [0, 0, 0, speed, 0, 0, 1, 0, 0, 0, 0, 0, 0, 1.0, 0, 0, 0]
    for _ in range(200):
        x = moved(ss, x, [*UP, 0, 0, 0.02], dt=0.1)
    assert x[ss.states.index("gyro_bias_z")] == pytest.approx(bias, abs=1e-4)


def test_a_magnet_hardly_turns_the_heading(monkeypatch):
    ss, rng = pbkn.models.attitude(dt=0.02), np.random.default_rng(0)
    observed = np.hstack([UP, FIELD]) + rng.normal(0, [0.03] * 3 + [0.3] * 3, (2, 600, 6))
    truth = np.full((2, 600, len(ss.states)), np.nan)
    truth[..., :4] = 1, 0, 0, 0
    data = pbkn.dataset(
        ss, observed=observed, truth=truth, controls=rng.normal(0, 2e-3, (2, 600, 3))
    )
    disturbed = data.copy(deep=True)
    disturbed["observed"][:, 300:, 3:] += np.array([20.0, 0, 10])  # 45° off north

    def heading():
        found = quick_fit(ss, data, steps=0, method="ekf_tuned").predict(disturbed)
        return np.degrees(2 * np.arcsin(abs(found.estimate.values[:, -1, 3])))

    assert heading().max() < 4.5
    monkeypatch.setattr(System, "noise_factors", lambda *_: (1.0, 1.0))
    assert heading().min() > 20


def test_noise_factors_are_checked_and_recognised(tmp_path):
    def model(factors):
        names = {"states": ["x"], "observations": ["x"]}
        return pbkn.StateSpace(lambda x: x, lambda x: x, **names, noise_factors=factors)

    with pytest.raises(pbkn.PbknError, match="noise_factors returned float"):
        model(lambda x, y, u: (1.0, y))
    ss = model(lambda x, y, u: (torch.ones_like(x), 1 + y.abs()))
    data = pbkn.simulate(ss, trajectories=4, steps=9, Q=1.0, R=1.0)
    data["observed"][:, 4] = np.nan
    filt = quick_fit(ss, data, method="ekf_tuned")
    assert filt.predict(data).covariance.notnull().all()
    filt.save(tmp_path / "filter")
    with pytest.raises(pbkn.PbknError, match="noise_factors gives other values"):
        pbkn.load(tmp_path / "filter", model(lambda x, y, u: (torch.ones_like(x), 2 + y.abs())))
