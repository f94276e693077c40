"""From messages to estimates, without ROS: in any order, and with any clock."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from rosbags.typesys import Stores, get_typestore
from scipy.spatial.transform import Rotation

import pbkn
from pbkn.data.poses import PoseStates
from pbkn.data.tables.naming import Naming
from pbkn.data.tables.request import Request
from pbkn.ros.health import Health
from pbkn.ros.localizer import Localizer
from pbkn.ros.motion import UNKNOWN, motion_of
from pbkn.ros.replay import Checkpoint
from tests.data.logs.writers import START, message, stamp, write_bag
from tests.ros import rover

STORE = get_typestore(Stores.ROS2_HUMBLE)
DRIVE = rover.messages(40, outage=(15, 29))


@pytest.fixture(scope="module")
def bag(tmp_path_factory):
    return write_bag(tmp_path_factory.mktemp("ros") / "bag", "ros1", DRIVE)


@pytest.fixture(scope="module")
def filt(bag):
    return rover.fitted(bag)


@pytest.fixture(scope="module")
def batch(filt, bag):
    """What `predict` gives at each fix."""
    data = pbkn.read_table(bag, filt.ss, columns=rover.COLUMNS)
    seen = data.observed[0, :, 0].notnull().values
    return dict(
        zip(data.time.values[0, seen], filt.predict(data).estimate.values[0, seen], strict=True)
    )


def localizer(filt, origin=None):
    naming = Naming((), None, rover.COLUMNS)
    return Localizer(filt, Request(filt.ss, naming, origin=origin, variance=False), {})


def fed(own, messages, clock=lambda time: 0.0):
    found = []
    for topic, kind, time, values in messages:
        readings = own.streams.read(topic, kind, message(STORE, kind, values), clock(time))
        found += own.take([readings], clock(time), 0.02)
    return found


def test_messages_in_order_give_what_predict_does(filt, batch):
    states = fed(localizer(filt), DRIVE)
    live = {state.time: state.result.estimate for state in states}
    assert_allclose([live[time] for time in batch], list(batch.values()), atol=1e-9)
    assert 0 < np.diff([state.time for state in states]).min() < np.diff(list(live)).max() < 0.07


def test_late_messages_leave_no_trace(filt):
    rng = np.random.default_rng(0)
    delays = [rng.uniform(0, 0.3) if m[0] == "/odom" else rng.uniform(0.5, 0.9) for m in DRIVE]
    delays[30], delays[0] = 3.0, 0.0
    order = np.argsort([each[2] + delay for each, delay in zip(DRIVE, delays, strict=True)])
    last = rover.messages(40.2)[-1:]
    late, timely = (fed(localizer(filt), m + last) for m in ([DRIVE[k] for k in order], DRIVE))
    assert (np.diff([state.time for state in late]) > 0).all()
    assert_allclose(late[-1].result.estimate, timely[-1].result.estimate, atol=1e-9)


def test_bad_messages_and_stray_stamps_change_nothing(filt):
    def bad(values, time):
        return "/odom", rover.ODOMETRY, time, stamp(time) | values

    odd = [bad(DRIVE[0][3] | stamp(time), time) for time in (5, START + 10**6, START - 60)]
    odd += [
        bad({f"twist.twist.{n}": v for n in ("linear.x", "angular.z")}, START + 4)
        for v in (np.nan, np.inf, 1e300)
    ]
    own = localizer(filt)
    spoilt = fed(own, DRIVE[:100] + odd + DRIVE[100:200])[-1].result.estimate
    assert_allclose(spoilt, fed(localizer(filt), DRIVE[:200])[-1].result.estimate, atol=1e-9)
    assert (own.restarts, own.clock.dropped["/odom"]) == (0, 3)


@pytest.mark.parametrize("jump", [-5, -1000, 5000])
def test_a_clock_that_jumps_starts_the_filter_again(filt, jump):
    own, again = localizer(filt), rover.messages(5, START + 8 + jump)
    after = fed(own, rover.messages(8) + again)[-1]
    assert own.restarts == 1
    assert_allclose(
        after.result.estimate,
        fed(localizer(filt, own.streams.origin), again)[-1].result.estimate,
        atol=1e-4,
    )


def test_it_waits_for_an_input_and_keeps_little_through_an_outage(filt):
    own, drive = localizer(filt), rover.messages(120, outage=(25, 115))
    early = [each for each in drive if each[0] == "/fix" and each[2] < START + 15]
    assert fed(own, early) == []
    assert own.health["wheels"].state(own.clock.now)[0] == "silent"
    fed(own, [each for each in drive if START + 15 <= each[2] < START + 114])
    assert [own.health[n].state(own.clock.now)[0] for n in ("gps", "wheels")] == ["silent", "sound"]
    assert len(own._replay._samples["u_speed"].times) < 20 * 75
    assert len(own._replay._checkpoints.items) < 10 * 12
    last = fed(own, [each for each in drive if each[2] >= START + 114])[-1].result.estimate
    assert_allclose(last[:2], 10 * np.array([np.sin(12), 1 - np.cos(12)]), atol=1)


def test_a_pose_that_is_set_needs_no_fix_to_go_on_from(filt):
    own = localizer(filt)
    fed(own, DRIVE[:60])
    own.set_pose(np.array([70.0, 0, 0]), np.array([0.0, 0, 0, 1]))
    wheels = [each for each in DRIVE[60:300] if each[0] == "/odom"][:21]
    assert_allclose(fed(own, wheels)[-1].result.estimate[:2], [69, 0], atol=0.1)


def test_it_coasts_only_on_the_stamps_own_clock(filt):
    live, replayed = localizer(filt), localizer(filt)
    last = fed(live, DRIVE[:100], clock=lambda time: time + 0.01)[-1]
    fed(replayed, DRIVE[:100])
    (ahead,) = live.idle(last.time + 3.01, 0.02)
    assert ahead.time == pytest.approx(last.time + 3) and not list(replayed.idle(3.0, 0.02))
    assert ahead.result.covariance[0, 0] > last.result.covariance[0, 0]


def test_a_sensor_is_faulty_once_the_doubt_lasts():
    health, words = Health("/fix"), []
    for second, probability in enumerate([0, 1, 0, 0, 0, 0, *[1] * 6, *[0] * 6]):
        health.heard(second)
        health.judged(probability, 1.0)
        words.append(health.state(second)[0])
    assert words[:7] == ["sound"] * 7 and words[9:12] == ["faulty"] * 3 and words[-1] == "sound"


def test_a_twist_that_is_no_state_comes_from_the_model(filt):
    own = localizer(filt)
    motion = motion_of(filt.ss, own.pose, fed(own, DRIVE[:300])[-1])
    assert_allclose(motion.twist, [1, 0, 0, 0, 0, 0.1], atol=0.06)
    assert (motion.pose_covariance.diagonal() == UNKNOWN).tolist() == [0, 0, 1, 1, 1, 0]


def test_covariances_are_those_of_draws_in_the_worlds_and_the_bodys_frame():
    ss, rng = pbkn.models.inertial(), np.random.default_rng(0)
    turn, velocity = Rotation.from_rotvec([0.3, -0.8, 2.0]), np.array([3.0, 1.0, -2.0])
    errors = rng.normal(size=(20_000, 6)) @ rng.normal(0, 0.005, (6, 6))
    turns = Rotation.from_rotvec(errors[:, :3]) * turn
    draws = np.zeros((len(errors), len(ss.states)))
    draws[:, 3:6], draws[:, 6:10] = velocity + errors[:, 3:], turns.as_quat(scalar_first=True)

    class Result:
        estimate, covariance = draws.mean(axis=0), np.cov(draws.T)

        def forecast(self, *_, **__):
            return self

    motion = motion_of(ss, PoseStates.of(ss, {}), Checkpoint(0.0, Result(), Result(), None, True))
    in_body = turns.inv().apply(draws[:, 3:6])
    assert_allclose(motion.twist[:3], in_body.mean(axis=0), atol=5e-3)
    assert_allclose(motion.twist_covariance[:3, :3], np.cov(in_body.T), atol=2e-5)
    assert_allclose(motion.pose_covariance[3:, 3:], np.cov(errors[:, :3].T), atol=1e-6)
