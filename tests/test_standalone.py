"""A file of format 3 is all that a colleague needs, and no later change to the code alters it."""

import pickle
import subprocess
import sys

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
import xarray as xr

import pbkn
from pbkn.filters import METHODS, kalman
from pbkn.storage import model
from tests.systems import ROBOT, assert_same, quick_fit, rows_of


def reloaded(filt, folder, ss=None):
    filt.save(folder / "filter")
    return pbkn.load(folder / "filter", ss)


@pytest.fixture(scope="module")
def path(robot_filter, tmp_path_factory):
    robot_filter().save(path := tmp_path_factory.mktemp("standalone") / "filter")
    return path


@pytest.mark.parametrize("guide", ["mc_dropout", "gaussian"])
def test_the_file_alone_gives_every_digit(robot_filter, robot_data, guide, tmp_path):
    filt = robot_filter("bkn", guide)
    loaded, other = reloaded(filt, tmp_path), {"members": 7, "seed": 3, "level": 0.777}
    for run in (
        lambda f: f.predict(robot_data),
        lambda f: f.smooth(robot_data, **other),
        lambda f: f.forecast(robot_data, ahead=3, **other),
        lambda f: f.calibrate(robot_data).predict(robot_data, level=0.5),
        lambda f: f.history,
    ):
        xr.testing.assert_identical(run(loaded), run(filt))
    xr.testing.assert_allclose(*(f.sample(robot_data, draws=3) for f in (loaded, filt)))
    assert (str(loaded), repr(loaded), loaded.sensors) == (str(filt), repr(filt), filt.sensors)


def test_exports_pickles_and_saving_again(robot_filter, robot_data, path, tmp_path):
    loaded, texts = pickle.loads(pickle.dumps(pbkn.load(path))), []
    for filt in (loaded, robot_filter()):
        filt.export_c(tmp_path / "tracker.c", members=2)
        texts.append((tmp_path / "tracker.c").read_text())
    assert texts[0] == texts[1]
    loaded.save(tmp_path / "again")
    assert (tmp_path / "again").read_bytes() == path.read_bytes()


def test_another_process_streams_without_the_model_or_torch(robot_filter, robot_data, path):
    rows = [{k: np.array(v).tolist() for k, v in row.items()} for row in rows_of(robot_data, 0)[0]]
    program = f"""import sys, pbkn
from math import nan
filt = pbkn.load({str(path)!r})
tracker, _ = filt.stream(), filt.tracks()
print([tracker.step(**row).estimate.tolist() for row in {rows}][-1])
assert not {{"torch", "pyro", "xarray", "pandas"}} & set(sys.modules)"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    tracker = robot_filter().stream()
    assert done.stdout.strip() == str([tracker.step(**row) for row in rows][-1].estimate.tolist())


def test_a_changed_step_or_built_in_model_leaves_the_numbers_alone(tmp_path, monkeypatch):
    ss = pbkn.models.pendulum(Q=1e-3, R=0.01)
    data = pbkn.simulate(ss, trajectories=3, steps=8).drop_vars("initial_state")
    (filt := pbkn.fit(ss, data, method="ekf")).save(tmp_path / "filter")
    wanted = filt.predict(data), filt.smooth(data)

    sandwich = kalman.sandwich
    monkeypatch.setattr(kalman, "sandwich", lambda A, P: 1.5 * sandwich(A, P))
    monkeypatch.setattr("pbkn.statespace.builtin.GRAVITY", 1.62)
    changed = pbkn.models.pendulum(Q=1e-3, R=0.01)
    assert not pbkn.fit(changed, data, method="ekf").predict(data).equals(wanted[0])
    for loaded in (pbkn.load(tmp_path / "filter"), pbkn.load(tmp_path / "filter", changed)):
        assert loaded.predict(data).identical(wanted[0])
        assert loaded.smooth(data, backend="torch").identical(wanted[1])
        speed = loaded.ss.f(torch.tensor([np.pi / 2, 0.0]), dt=torch.ones(1))[1]
        assert float(speed) == pytest.approx(-9.81)
    with pytest.raises(pbkn.PbknError, match="its R"):
        pbkn.load(tmp_path / "filter", pbkn.models.pendulum(Q=1e-3, R=1.0))


def test_the_files_model_can_be_simulated_and_fitted_again(robot_data, path):
    ss = pbkn.load(path).ss
    assert ss is not ROBOT and pbkn.load(path, ROBOT).ss is ROBOT
    found, wanted = (
        pbkn.fit(own, robot_data, method="ekf").predict(robot_data, backend="torch")
        for own in (ss, ROBOT)
    )
    assert_same(found, wanted)


def test_parameters_and_their_sites_come_back(tmp_path):
    priors = {"drag": -0.1, "gains": dist.Gamma(torch.tensor([9.0, 20.0]), 10.0)}
    ss = pbkn.StateSpace(
        lambda x, drag, mass: x + drag * x / mass,
        lambda x, gains: gains * x,
        states=["x"],
        observations=["a", "b"],
        parameters=priors | {"mass": dist.Uniform(1.0, 3.0)},
        Q=0.1,
        R=1.0,
    )
    data = pbkn.simulate(ss, trajectories=8, steps=8)
    filt, traces = quick_fit(ss, data, folds=2), []
    loaded = reloaded(filt, tmp_path)
    xr.testing.assert_identical(loaded.parameters, filt.parameters)
    xr.testing.assert_identical(loaded.predict(data, members=3), filt.predict(data, members=3))
    for each in (loaded, filt):
        with torch.random.fork_rng():
            torch.manual_seed(0)
            guide = pyro.poutine.trace(each.guide).get_trace(each.batch(data))
            replayed = pyro.poutine.replay(each.model, guide)
            joint = pyro.poutine.trace(replayed).get_trace(each.batch(data))
        sites = ("drag", "gains", "mass")
        traces.append(
            [
                float(own.nodes[s]["fn"].log_prob(own.nodes[s]["value"]))
                for own in (guide, joint)
                for s in sites
            ]
        )
    np.testing.assert_allclose(*traces)
    assert np.all(traces[0])


@pytest.mark.parametrize("method", ["bkn_published", "kalmannet2"])
def test_published_methods_need_no_model_either(robot_filter, robot_data, method, tmp_path):
    filt = robot_filter(method)
    found, wanted = reloaded(filt, tmp_path).predict(robot_data), filt.predict(robot_data)
    xr.testing.assert_allclose(found, wanted)
    assert found.attrs == wanted.attrs


@pytest.mark.filterwarnings("ignore:The model cannot be compiled")
def test_a_model_that_cannot_be_traced_needs_its_code(tmp_path, monkeypatch):
    ss = pbkn.StateSpace(
        lambda x: 0.9 * x if x.abs().max() < 1e6 else x,
        lambda x: x,
        states=["a"],
        observations=["a"],
        Q=0.1,
        R=1.0,
    )
    data = pbkn.simulate(ss, trajectories=8, steps=6)
    filt = quick_fit(ss, data)
    assert_same(reloaded(filt, tmp_path, ss).predict(data), filt.predict(data))
    with pytest.raises(pbkn.PbknError, match="your own model"):
        pbkn.load(tmp_path / "filter")
    monkeypatch.delitem(METHODS, "bkn")  # the file holds the rest of the step
    assert_same(pbkn.load(tmp_path / "filter", ss).predict(data), filt.predict(data))


def test_a_function_Q_in_torch_is_kept(tmp_path):
    ss = pbkn.models.canonical(Q=lambda dt: dt**2 * torch.eye(2).double(), R=1.0)
    data = pbkn.simulate(ss, trajectories=2, steps=5)
    data["time"] = data.time**1.5
    filt = pbkn.fit(ss, data, method="ekf")
    assert_same(reloaded(filt, tmp_path).predict(data), filt.predict(data))


def test_a_rig_keeps_its_sources_and_hooks(tmp_path):
    sensors = {
        "gps": pbkn.sensors.gps(source="/fix"),
        "wheels": pbkn.sensors.wheels(),
        "car": pbkn.sensors.rolling(),
    }
    ss = pbkn.rig("planar", sensors)
    data = pbkn.dataset(ss, observed=np.random.default_rng(0).normal(size=(2, 30, 3)))
    filt = quick_fit(ss, data, method="ekf_tuned", accuracy={"gps_x": 1.0, "gps_y": 1.0})
    for loaded in (reloaded(filt, tmp_path), reloaded(filt, tmp_path, ss)):
        xr.testing.assert_identical(loaded.predict(data), filt.predict(data))
        found, wanted = (model.system_of(each.ss) for each in (loaded, filt))
        for name in ("columns", "virtual", "required_start", "accuracy", "driving"):
            assert getattr(found, name) == getattr(wanted, name)
        assert loaded.ss.sensors == ss.sensors
