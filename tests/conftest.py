import os
from functools import cache
from pathlib import Path

import pytest
import torch

from tests import systems

os.environ.setdefault("OMP_NUM_THREADS", "1")  # for the processes that tests start
torch.set_num_threads(1)
SLOWEST = ("test_bkn.py", "test_failing_sensors.py", "test_studies.py", "test_docs.py")


def pytest_collection_modifyitems(items):
    """The slowest files go first, so that no worker is left to finish one alone."""
    items.sort(key=lambda item: item.path.name not in SLOWEST)


@pytest.fixture(scope="session")
def recordings():
    folder = Path(__file__).parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the real recordings are not here")
    return folder


@pytest.fixture(scope="session")
def robot_data():
    return systems.robot_logs(systems.ROBOT)


@pytest.fixture(scope="session")
def robot_filter(robot_data):
    """A briefly trained filter of each method, with weights moved so that none is idle."""

    @cache
    def fitted(method, guide):
        filt = systems.quick_fit(systems.ROBOT, robot_data, method=method, guide=guide)
        return systems.stirred(systems.with_every_part(filt))

    return lambda method="bkn", guide="mc_dropout": fitted(method, guide)


@pytest.fixture(scope="session")
def rover():
    """Fitted on sound drives, with neither truth nor a stated accuracy."""
    drives = systems.rover_drives(8, seed=0).drop_vars("truth")
    return systems.quick_fit(systems.ROVER, drives, None)
