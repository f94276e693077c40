"""Standard fields, turned from one frame into another."""

import numpy as np

from pbkn.common.packing import Floats
from pbkn.data.logs.fields import QUATERNION, VELOCITY, WORLD_VELOCITY, Fields, named, stacked

# Quaternions from frames with z down to those with z up: of the world, and of a body.
NED, FRD, SAME = np.array([0, 1, 1, 0]) / np.sqrt(2), np.array([0, 1, 0, 0]), np.eye(4)[0]


def turned(found: Fields, names: tuple[str, str, str], in_world: bool) -> Fields:
    """North-east-down as east-north-up; or else forward-right-down as forward-left-up."""
    changed: Fields = {}
    for form, sign in (("{}", -1), ("var_{}", 1)):
        if (vector := stacked(found, form, names)) is not None:
            vector = vector[:, [1, 0, 2]] * [1, 1, sign] if in_world else vector * [1, sign, sign]
            changed |= named(map(form.format, names), vector)
    return found | changed


def between(left: Floats, q: Floats, right: Floats) -> Floats:
    """The product of quaternions, with the inverse of `right`. `q` is (row, 4)."""
    return product(product(left[None], q), right[None] * [1, -1, -1, -1])


def product(p: Floats, q: Floats) -> Floats:
    """Of quaternions (row, 4), scalar first."""
    scalar = p[:, :1] * q[:, :1] - (p[:, 1:] * q[:, 1:]).sum(axis=1, keepdims=True)
    vector = p[:, :1] * q[:, 1:] + q[:, :1] * p[:, 1:] + _cross(p[:, 1:], q[:, 1:])
    return np.hstack([scalar, vector])


def velocity_in_world(found: Fields) -> Fields:
    """From a velocity in the body's frame, and the body's orientation."""
    w, axis = found["qw"][:, None], np.column_stack([found[n] for n in QUATERNION[1:]])
    velocity = np.column_stack([found[name] for name in VELOCITY])
    twice = 2 * _cross(axis, velocity)
    return named(WORLD_VELOCITY, velocity + w * twice + _cross(axis, twice))


def _cross(a: Floats, b: Floats) -> Floats:
    """NumPy's takes several times as long for the one row of a live message."""
    return a[:, [1, 2, 0]] * b[:, [2, 0, 1]] - a[:, [2, 0, 1]] * b[:, [1, 2, 0]]
