from functools import partial

import dask
import pytest
import xarray as xr
from dask.distributed import Client, LocalCluster

import pbkn
from tests.systems import assert_same


@pytest.mark.parametrize(
    ("how", "more"), [("predict", {}), ("smooth", {}), ("forecast", {"ahead": 3})]
)
def test_nothing_is_computed_until_asked(robot_filter, robot_data, how, more):
    def refuse(*args, **kwargs):
        raise AssertionError("computed too early")

    run = partial(getattr(robot_filter(), how), seed=4, level=0.8, **more)
    with dask.config.set(scheduler=refuse):
        lazy = run(robot_data.chunk(trajectory=3, step=5))
        with pytest.raises(pbkn.PbknError, match="context"):
            run(robot_data.drop_vars("context").chunk(trajectory=3))
    assert lazy.covariance.chunks[0] == (3, 3, 2)
    xr.testing.assert_identical(lazy.compute(), run(robot_data))


def test_a_cluster_of_two_processes_reads_and_writes_files(robot_filter, robot_data, tmp_path):
    filt = robot_filter()
    robot_data.to_netcdf(tmp_path / "logs.nc")
    settings = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(host="127.0.0.1", local_directory=tmp_path, **settings) as cluster,
        Client(cluster),
        xr.open_dataset(tmp_path / "logs.nc", chunks={"trajectory": 2}) as logs,
    ):
        filt.predict(logs).to_netcdf(tmp_path / "estimates.nc")
    assert_same(xr.load_dataset(tmp_path / "estimates.nc"), filt.predict(robot_data))
