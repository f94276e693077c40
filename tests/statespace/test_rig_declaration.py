"""What a rig is made of, in Python and in YAML, and what it says to a mistake."""

import pickle

import numpy as np
import pytest
import torch

import pbkn
from pbkn import sensors
from pbkn.statespace.model import system_of
from tests.statespace.robots import Drive

FILE = """\
motion: inertial
dt: 1e-2
sensors:
  imu: {type: imu, source: /imu, mounting: [0, 0, 3.1416]}
  gps:
    type: gps
    source: /fix
    velocity: true
    fields: {vx: "/vel:vx"}
    accuracy: 0.02
    lever_arm: [0.3, 0.0, 1.1]
  car: {type: rolling}
"""


def test_a_file_gives_the_same_model_as_python(tmp_path):
    (tmp_path / "robot.yaml").write_text(FILE)
    gps = sensors.gps(True, source="/fix", accuracy=0.02, lever_arm=(0.3, 0, 1.1))
    own = {"imu": sensors.imu(mounting=(0, 0, 3.1416)), "gps": gps, "car": sensors.rolling()}
    found, wanted = pbkn.rig(tmp_path / "robot.yaml"), pbkn.rig("inertial", own, dt=0.01)
    assert repr(found) == repr(wanted)
    assert found.states[:10] == ("x", "y", "z", "vx", "vy", "vz", "qw", "qx", "qy", "qz")
    system, other = system_of(pickle.loads(pickle.dumps(found))), system_of(wanted)
    at = system.trial_points(3)
    assert torch.equal(system.move(*at), other.move(*at))
    assert torch.equal(system.observe(*at), other.observe(*at))
    assert (system.accuracy["gps_z"], system.accuracy["gps_vx"]) == (0.02, 0.1)
    columns = [system.columns[name] for name in ("obs_gps_x", "obs_gps_vx", "u_imu_gz")]
    assert columns == ["/fix:east", "/vel:vx", "/imu:gz"]


@pytest.mark.parametrize(
    ("old", "new", "line", "words"),
    [
        ("inertial", "inertal", 1, "Did you mean 'inertial'"),
        ("dt: 1e-2", "dt: 100", 2, "seconds"),
        ("dt:", "step:", 2, "Unknown key 'step'"),
        ("3.1416", "180", 4, "in degrees"),
        ("type: imu", "type: magnetometer", 1, "needs a sensor of the type imu"),
        ("type: gps", "type: gnss", 6, "Unknown type 'gnss'"),
        ("type: gps", "type: custom", 6, "in Python"),
        ("velocity: true", "velocity: 3", 8, "true or false"),
        ("{vx:", "{speed:", 9, "Unknown channel in fields 'speed'"),
        ("0.02", "2 cm", 10, "plain positive number"),
        ("lever_arm", "leverarm", 11, "Did you mean 'lever_arm'"),
        ("[0.3, 0.0, 1.1]", "[30, 0, 110]", 11, "in metres"),
        ("[0.3, 0.0, 1.1]", "[0.3, 0.0]", 11, "three plain numbers"),
        ("car:", "gps:", 12, "already on line 5"),
        ("car:", "my car:", 12, "underscores"),
        ("{type: rolling}", "{type: ranges}", 12, "anchors must be"),
        ("{type: rolling}", "rolling", 12, "needs a type"),
        ("{type: rolling}", "!!python/name:print", 12, "not plain YAML"),
        ("    source: /fix", "  \tsource: /fix", 7, "not plain YAML"),
    ],
)
def test_a_mistake_in_a_file_is_named_with_its_line(tmp_path, old, new, line, words):
    (tmp_path / "robot.yaml").write_text(FILE.replace(old, new))
    with pytest.raises(pbkn.PbknError, match=f"robot.yaml, line {line}: .*{words}"):
        pbkn.rig(str(tmp_path / "robot.yaml"))


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: pbkn.rig("absent.yaml"), "cannot be read"),
        (lambda: pbkn.rig("planar"), "must map names to sensors"),
        (lambda: pbkn.rig("planar", {"gps": sensors.gps}), "no sensor"),
        (lambda: pbkn.rig("planar", {"baro": sensors.barometer()}), "no height"),
        (lambda: pbkn.rig("planar", {"gps": sensors.gps(accuracy={"z": 1})}), "Unknown channel"),
        (lambda: pbkn.rig("inertial", {"imu": sensors.imu(), "car": sensors.rolling()}), "no read"),
        (lambda: sensors.gps(mounting=(0, 0, 1)), "Unknown setting of gps"),
        (lambda: pbkn.rig("planar", {"a": sensors.custom(lambda x: x, ["v"])}), "a: h returned"),
    ],
)
def test_a_mistake_in_python_is_named(build, words):
    with pytest.raises(pbkn.PbknError, match=words):
        build()


def test_data_may_leave_out_what_the_filter_fills_in():
    ss = pbkn.rig(
        "inertial", {"imu": sensors.imu(), "car": sensors.rolling(), "gps": sensors.gps()}
    )
    drive = Drive(0, 2)
    from_table = pbkn.read_table(drive.table(ss, drive.imu() | drive.gps()), ss)
    arrays = {name: from_table[name].values for name in ("controls", "time")}
    observed, truth = from_table.observed.values[..., :3], from_table.truth.values[..., :10]
    from_arrays = pbkn.dataset(ss, observed=observed, truth=truth, **arrays)
    assert ss.observations == ("gps_x", "gps_y", "gps_z", "car_side", "car_lift")
    assert np.isnan(from_table.observed[..., 3:]).all()
    np.testing.assert_array_equal(from_arrays.observed, from_table.observed)


def test_a_custom_function_may_leave_torch():
    def h(x):
        return torch.from_numpy(np.sin(x[..., 3:4].detach().numpy()))

    system = system_of(pbkn.rig("planar", {"odd": sensors.custom(h, ["v"])}))
    x, u, dt = system.trial_points(2)
    assert system.observation(x, u, dt)[1][:, 0, 3] == pytest.approx(np.cos(x[:, 3].numpy()))


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda t: t.assign(u_imu_az=t.u_imu_az - 9.81), "hold no gravity"),
        (lambda t: t.assign(**(t.filter(like="u_imu_a") / 9.81)), "seem to be in g"),
        (lambda t: t.assign(u_imu_gz=200 * t.u_imu_gz), "degrees per second"),
        (lambda t: t.assign(obs_baro_height=9e4), "seems to be a pressure"),
    ],
)
def test_readings_in_another_form_get_a_warning(change, words):
    ss, drive = pbkn.rig("inertial", {"imu": sensors.imu(), "baro": sensors.barometer()}), Drive(0)
    with pytest.warns(pbkn.PbknWarning, match=words):
        pbkn.read_table(change(drive.table(ss, drive.imu() | drive.barometer())), ss)


def test_a_saved_filter_refuses_a_rig_with_another_lever_arm(tmp_path):
    def rig(**settings):
        return pbkn.rig("planar", {"gps": sensors.gps(**settings)})

    data = pbkn.dataset(rig(), observed=np.arange(20.0).reshape(10, 2))
    filt = pbkn.fit(rig(), data, method="ekf_tuned", steps=0, progress=False)
    filt.save(path := tmp_path / "filter")
    assert pbkn.load(path, rig(source="/fix")).ss.states == filt.ss.states
    with pytest.raises(pbkn.PbknError, match="its gps has another lever arm"):
        pbkn.load(path, rig(lever_arm=(5, 0, 0)))


def test_no_sensor_may_take_the_name_of_an_imus_heading():
    with pytest.raises(pbkn.PbknError, match="imu_heading"):
        pbkn.rig("planar", {"imu": sensors.imu(heading=True), "imu_heading": sensors.gps()})
