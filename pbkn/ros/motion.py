"""An estimate as REP 103 has it: a pose in the world, a twist in the body, and covariances."""

from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from pbkn.common.errors import PbknError
from pbkn.common.packing import Floats
from pbkn.data.poses import PoseStates
from pbkn.ros.replay import Checkpoint
from pbkn.statespace.model import StateSpace

UNKNOWN = 1e6  # the variance of what the filter does not estimate
_LONGEST_STEP = 10.0  # seconds; over a longer one the clock has jumped, and not the robot
_MOMENT = 1e-3  # of the model's step: how far ahead a rate is looked for


class Kinematics(NamedTuple):
    position: Floats
    quaternion: Floats  # scalar first
    pose_covariance: Floats  # of x, y, z and the turns about the world's axes
    twist: Floats  # the velocity and the rate of turn, along the body's axes
    twist_covariance: Floats


def motion_of(ss: StateSpace, pose: PoseStates, state: Checkpoint) -> Kinematics:
    assert state.result is not None
    x, P = state.result.estimate, state.result.covariance
    position, q = pose.positions(x[None])[0], pose.quaternions(x[None])[0]
    to_body = Rotation.from_quat(q, scalar_first=True).as_matrix().T
    # The derivatives of the pose, and of the twist, by the state.
    of_pose, of_twist = np.zeros((2, 6, len(x)))
    of_pose[range(len(pose.position)), pose.position] = 1
    if len(pose.rotation) == 4:
        of_pose[3:, pose.rotation] = 2 * np.column_stack([-q[1:], q[0] * np.eye(3) + _skew(q[1:])])
    else:
        of_pose[5, pose.rotation] = 1

    twist, names = np.zeros(6), [f"v{ss.states[place]}" for place in pose.position]
    if has_velocity := bool(names) and set(names) <= set(ss.states):
        of_twist[range(len(names)), list(map(ss.states.index, names))] = 1
        velocity = of_twist[:3] @ x
        twist[:3] = to_body @ velocity
        of_twist[:3] = to_body @ (of_twist[:3] + _skew(velocity) @ of_pose[3:])
    for place, name in ((0, "speed"), (5, "turn_rate")):
        if name in ss.states:
            twist[place], of_twist[place] = x[ss.states.index(name)], np.array(ss.states) == name
    lacks_speed = pose.position and not (has_velocity or "speed" in ss.states)
    if lacks_speed or (pose.rotation and "turn_rate" not in ss.states):
        change = of_pose @ _rates(ss, state)
        change = np.concatenate([to_body @ change[:3], to_body @ change[3:]])
        twist = np.where(of_twist.any(axis=1), twist, change)
    return Kinematics(position, q, _covariance(of_pose, P), twist, _covariance(of_twist, P))


class DeadReckoning:
    """The twist of an estimate that may jump, added up to a pose that does not."""

    def __init__(self) -> None:
        self._last: tuple[float, Kinematics] | None = None

    def __call__(self, time: float, motion: Kinematics) -> Kinematics:
        if self._last is not None:
            then, last = self._last
            seconds = time - then if 0 < time - then < _LONGEST_STEP else 0.0
            step = seconds * (last.twist + motion.twist) / 2
            half = Rotation.from_rotvec(step[3:] / 2)
            before = Rotation.from_quat(last.quaternion, scalar_first=True)
            position = last.position + (before * half).apply(step[:3])
            turn = (before * half * half).as_quat(scalar_first=True)
            motion = motion._replace(
                position=position, quaternion=turn, pose_covariance=UNKNOWN * np.eye(6)
            )
        self._last = time, motion
        return motion


def _rates(ss: StateSpace, state: Checkpoint) -> Floats:
    """How fast the model moves each state, with the latest inputs."""
    assert state.result is not None
    try:
        ahead = state.tracker.forecast(_MOMENT * ss.dt, controls=state.controls)
    except PbknError:
        return np.zeros(len(ss.states))
    change = ahead.estimate - state.result.estimate
    change = np.where([name in ss.angles for name in ss.states], np.sin(change), change)
    return change / (_MOMENT * ss.dt)


def _skew(v: Floats) -> Floats:
    return np.array([[0, -v[2], v[1]], [v[2], 0, -v[0]], [-v[1], v[0], 0]])


def _covariance(derivative: Floats, P: Floats) -> Floats:
    """A method may give no covariance for some states."""
    known = derivative.any(axis=1) & ~derivative[:, np.isnan(P.diagonal())].any(axis=1)
    J = (derivative.T * known).T
    covariance = J @ np.nan_to_num(P) @ J.T
    return (covariance + covariance.T) / 2 + np.diag(UNKNOWN * ~known)
