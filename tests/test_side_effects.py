"""What pbkn leaves behind: the caller's settings as they were, and files that can be compared."""

import pyro
import pytest
from torch.distributions import Distribution

import pbkn
from tests.systems import ROBOT


@pytest.mark.parametrize("in_pyro", [False, True])
@pytest.mark.parametrize("in_torch", [False, True])
def test_validation_stays_as_the_user_left_it(robot_filter, robot_data, in_pyro, in_torch):
    filt = robot_filter()
    with pyro.validation_enabled(in_pyro):
        Distribution.set_default_validate_args(in_torch)
        filt.predict(robot_data, members=2)
        assert Distribution._validate_args is in_torch
        assert pyro.distributions.is_validation_enabled() is in_pyro


def test_a_filter_is_always_saved_as_the_same_bytes(robot_filter, tmp_path):
    path, contents = tmp_path / "filter", set()
    for _ in range(12):
        robot_filter().save(path)
        contents.add(path.read_bytes())
    pbkn.load(path, ROBOT).save(path)
    assert contents == {path.read_bytes()}
