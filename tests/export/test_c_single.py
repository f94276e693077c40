"""Single precision, against `stream`'s doubles."""

import numpy as np
import pytest
import torch

import pbkn
from tests.export.cases import SETTINGS, assert_close, case, streamed, tracks
from tests.export.programs import STARTS_WITH_NULL, Program, needs_compiler
from tests.systems import quick_fit

SINGLE = SETTINGS | {"precision": "single"}


def assert_follows(program, filt, start, rows):
    found = program.track(start, rows)
    assert not found["code"].any()
    for record, wanted in zip(found, streamed(filt, start, rows), strict=True):
        assert_close({name: record[name] for name in ("estimate", "covariance")}, wanted, 0.05)


def ekf(ss, **settings):
    return pbkn.fit(ss, pbkn.simulate(ss, trajectories=4, steps=10, **settings), method="ekf")


@needs_compiler
@pytest.mark.parametrize("name", ["line-mc_dropout", "spinner-bkn"])
def test_single_follows_double(name, tmp_path):
    filt, data = case(name)
    program = Program(filt, tmp_path, **SINGLE)
    assert "float f[" in program.header
    for start, rows in tracks(filt, data):
        assert_follows(program, filt, start, rows)


@pytest.fixture(scope="module")
def line(tmp_path_factory):
    filt, _ = case("line-bkn")
    return Program(filt, tmp_path_factory.mktemp("line"), ["-O2"], **SINGLE), filt


@needs_compiler
@pytest.mark.parametrize("origin", [5.4e6, 1.8e9], ids=["map coordinates", "a Unix time"])
def test_a_far_origin_costs_nothing(line, origin):
    y = origin + 0.3 * np.arange(200.0) + np.random.default_rng(0).normal(size=200)
    y[80:120] = np.nan
    assert_follows(*line, np.full(2, np.nan), [{"y": [each], "dt": 1.0} for each in y])


@needs_compiler
def test_far_inputs_and_products_with_constants_stay_exact(tmp_path):
    """The range to a beacon on a map, with f written as a matrix."""
    F, far = torch.tensor([[1.0, 0.5], [0.0, 1.0]]), 5.4e6
    names = {"states": ["x", "v"], "observations": ["range"], "inputs": ["beacon"]}
    ss = pbkn.StateSpace(
        lambda x: x @ F.T, lambda x, u: (0.3048 * x[..., :1] - u).abs(), **names, Q=1e-4, R=1e-4
    )
    start, beacon = np.array([far, 0.1]), [0.3048 * far - 30.01]
    given = {"initial_state": start, "controls": np.full((4, 10, 1), beacon)}
    filt, data = ekf(ss, **given), pbkn.simulate(ss, trajectories=4, steps=10, **given)
    rows = [{"y": y, "dt": 1.0, "controls": beacon} for y in data.observed.values[0]]
    assert_follows(Program(filt, tmp_path, **SINGLE), filt, start, rows)


@needs_compiler
def test_the_covariance_stays_valid_for_a_million_steps(line):
    count, rng = 1_000_000, np.random.default_rng(0)
    records = np.zeros((count, 5))
    records[0, 0], records[:, 4] = STARTS_WITH_NULL, 1.0
    records[:, 3] = 5.4e6 + rng.normal(0, 0.1, count).cumsum().cumsum() + rng.normal(size=count)
    records[np.arange(count) % 5000 > 4600, 3] = np.nan
    found = line[0].run(records)
    a, b, c, d = found["covariance"].T
    assert not found["code"].any()
    assert ((a > 0) & (b == c) & (a * d > b * c)).all()


def test_it_is_refused_where_it_is_not_enough(tmp_path):
    """A range of 20,000 km that is known to a centimetre."""
    names = {"states": ["x"], "observations": ["range"]}
    ss = pbkn.StateSpace(lambda x: x, lambda x: (x**2 + 1e14).sqrt(), **names, Q=1e-4, R=1e-4)
    filt = ekf(ss, initial_state=[2e7])
    with pytest.raises(pbkn.PbknError, match=r"not enough.*'x'.*precision='double'"):
        filt.export_c(tmp_path / "tracker.c", precision="single")
    assert not list(tmp_path.iterdir())
    filt.export_c(tmp_path / "tracker.c")


def test_attitude_is_not_refused_for_a_fast_turn(tmp_path):
    ss, rates = pbkn.models.attitude(False), np.random.default_rng(0).normal(5, 2, (4, 20, 3))
    data = pbkn.simulate(ss, trajectories=4, steps=20, controls=rates, Q=1e-7, R=0.01)
    data["truth"][..., 4:] = np.nan
    filt = quick_fit(ss, data, steps=0, method="ekf_tuned")
    filt.export_c(tmp_path / "tracker.c", precision="single")
    assert "float f[" in (tmp_path / "tracker.h").read_text()
