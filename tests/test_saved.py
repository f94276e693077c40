import json
import pickle
from pathlib import Path

import numpy as np
import pytest
import safetensors.numpy
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import pbkn
from pbkn.api.saving import from_bytes
from pbkn.storage import container
from tests.systems import ROBOT, assert_same, quick_fit

STORED = Path(__file__).parent / "stored"


@pytest.fixture(scope="module")
def content(robot_filter, tmp_path_factory):
    robot_filter().save(path := tmp_path_factory.mktemp("saved") / "filter")
    return path.read_bytes()


def robot_like(**changes):
    names = ("f", "h", "states", "observations", "inputs", "angles", "dt", "Q", "R")
    return pbkn.StateSpace(**{name: getattr(ROBOT, name) for name in names} | changes)


@pytest.mark.parametrize("file", sorted(STORED.glob("*/*.safetensors")), ids=lambda p: p.stem)
def test_files_of_every_released_format_give_what_they_gave(file):
    """Never write these files anew: they stand for what users have stored."""
    data, wanted = xr.load_dataset(file.with_name("data.nc")), np.load(file.with_suffix(".npz"))
    found = pbkn.load(file).predict(data, level=0.8, backend="torch")
    assert_same(found, wanted, 1e-6)
    assert float(found.radius) == pytest.approx(wanted["radius"])


def test_the_current_format_has_stored_files():
    from pbkn.filters import METHODS

    files = (STORED / f"format{container.FORMAT_VERSION}").glob("*.safetensors")
    assert {pbkn.load(file).method for file in files} == set(METHODS)


@pytest.mark.parametrize(
    "ss",
    [
        pbkn.models.constant_acceleration(["x", "yaw"], angles=["yaw"], dt=0.2, Q=0.1, R=1.0),
        pbkn.models.pendulum(Q=0.1, R=1.0, initial_covariance=0.3),
        pbkn.models.lorenz(Q=0.1, R=1.0),
        pbkn.StateSpace.linear([[1, 0.1], [0, 1]], [[1, 0]], states=["p", "v"], Q=0.1, R=1.0),
    ],
)
def test_built_in_models_come_back_from_the_file(ss, tmp_path):
    data = pbkn.simulate(ss, trajectories=25, steps=5)
    filt = pbkn.fit(ss, data, method="ekf").calibrate(data)
    filt.save(tmp_path / "filter")
    for loaded in (pbkn.load(tmp_path / "filter"), pbkn.load(tmp_path / "filter", ss)):
        xr.testing.assert_identical(loaded.predict(data, level=0.9), filt.predict(data, level=0.9))


def test_a_function_Q_is_needed_again_only_by_ekf(tmp_path):
    ss = pbkn.models.canonical(Q=lambda dt: dt * np.eye(2), R=1.0)
    data = pbkn.simulate(ss, trajectories=5, steps=5)
    quick_fit(ss, data, method="ekf_tuned").save(tmp_path / "tuned")
    assert pbkn.load(tmp_path / "tuned").ss.Q is None
    pbkn.fit(ss, data, method="ekf").save(tmp_path / "ekf")
    with pytest.raises(pbkn.PbknError, match="ss="):
        pbkn.load(tmp_path / "ekf")
    with pytest.raises(pbkn.PbknError, match="its Q"):
        pbkn.load(tmp_path / "ekf", pbkn.models.canonical(Q=2.0, R=1.0))


@pytest.mark.parametrize(
    ("ss", "message"),
    [
        (robot_like(f=lambda x, u, dt: ROBOT.f(x, 1.001 * u, dt)), "its f gives other values"),
        (robot_like(h=lambda x: ROBOT.h(x + 0.01)), "its h gives other values"),
        (robot_like(inputs=["turn", "speed"]), "its inputs"),
        (robot_like(angles=[]), "its angles"),
        (robot_like(dt=1.0), "its dt"),
    ],
)
def test_another_model_is_refused(content, ss, message):
    with pytest.raises(pbkn.PbknError, match=message):
        from_bytes(content, ss, "file")


def test_noise_that_the_method_ignores_may_differ(content):
    assert from_bytes(content, robot_like(Q=None, R=5.0), "file").name == "bkn"


@settings(max_examples=150, derandomize=True, deadline=None, database=None)
@given(place=st.floats(0, 1, exclude_max=True), bit=st.integers(0, 7), cut=st.booleans())
def test_any_cut_or_flipped_bit_is_refused(content, place, bit, cut):
    index, altered = int(place**3 * len(content)), bytearray(content)  # mostly in the header
    altered[index] ^= 1 << bit
    with pytest.raises(pbkn.PbknError):
        from_bytes(content[:index] if cut else bytes(altered), ROBOT, "file")


def test_foreign_and_newer_files_are_refused(content, tmp_path):
    class Trap:
        def __reduce__(self):
            return Path.touch, (tmp_path / "ran",)

    description, arrays = container.unpack(content, "file")
    files = {
        "not a saved pbkn filter": pickle.dumps(Trap()),
        "a safetensors file, but": safetensors.numpy.save({"weights": np.ones(3)}),
        "Upgrade pbkn": container.pack(description | {"format_version": 99}, arrays),
        "parts do not fit": container.pack(description, arrays | {"matrices.0": np.ones(9)}),
    }
    for message, written in files.items():
        (tmp_path / "file").write_bytes(written)
        with pytest.raises(pbkn.PbknError, match=message):
            pbkn.load(tmp_path / "file", ROBOT)
    assert not (tmp_path / "ran").exists()
    for path, message in ((tmp_path, "folder"), (tmp_path / "absent", "Cannot read")):
        with pytest.raises(pbkn.PbknError, match=message):
            pbkn.load(path)


def test_the_file_names_its_channels(robot_filter, tmp_path):
    robot_filter().save(tmp_path / "filter")
    with safetensors.safe_open(tmp_path / "filter", "np") as file:
        description = json.loads(file.metadata()["pbkn"])
    assert description["model"]["observations"] == ["range", "bearing", "compass"]
    assert description["context"] == ["c0"]
