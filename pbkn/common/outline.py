"""A fitted filter in plain values: all that a stream must know of it, beside its programs."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pbkn.common.packing import Floats, Layout

Names = tuple[str, ...]


def layout_of_moments(m: int, n: int, rotations: int, is_kalman: bool, faults: int) -> Layout:
    """`covariance` is the members' mean covariance plus `epistemic`, that of their estimates."""
    shapes = {"estimate": [m], "covariance": [m, m], "epistemic": [m, m], "nis": []}
    if is_kalman:
        shapes |= {"predicted_observation": [n], "innovation_variance": [n]}
    if faults:
        shapes["fault"] = [faults]
    return Layout(shapes | ({"rotation_covariance": [rotations, 3, 3]} if rotations else {}))


def layout_of_row(n: int, inputs: int, context: int, has_variance: bool) -> Layout:
    sizes = {"y": n, "dt": 1, "starts_here": 1, "controls": inputs}
    sizes |= {"context": context, "variance": n * has_variance}
    return Layout({name: [size] for name, size in sizes.items()})


def roles(members: int) -> Floats:
    """For each member: 1; whether it is the first, the second and the third; and its number.

    Files of format 3 read only the first four.
    """
    leaders = np.arange(members)[:, None] == np.minimum(np.arange(3), members - 1)
    return np.column_stack([np.ones(members), leaders, np.arange(members)])


@dataclass(frozen=True)
class Outline:
    """A packed row holds y, dt, the mark of a start, the inputs, the context and any variances."""

    states: Names
    observations: Names
    inputs: Names
    context: Names
    sensors: Names
    rotations: tuple[Names, ...]
    dt: float
    usual_step: float  # in the training data
    longest_step: float  # longer ones are divided
    changes: dict[str, float]  # of some observations in a usual step
    required: int  # the first states, which a given start must have
    virtual: int  # the last observations, which no data has
    is_kalman: bool  # it can smooth, and knows the covariance of its innovations
    names_faults: bool
    reads_variance: bool
    finishes: bool  # its covariance is blanked or repaired outside of the step
    extends: bool  # its rows get further columns outside of the step

    @cached_property
    def row(self) -> Layout:
        sizes = len(self.observations), len(self.inputs), len(self.context)
        return layout_of_row(*sizes, self.reads_variance)

    @cached_property
    def moments(self) -> Layout:
        sizes = len(self.states), len(self.observations), len(self.rotations_among(self.states))
        return layout_of_moments(*sizes, self.is_kalman, len(self.sensors) * self.names_faults)

    def rotations_among(self, names: Names) -> list[list[int]]:
        return [[names.index(name) for name in own] for own in self.rotations if own[0] in names]
