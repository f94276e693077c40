"""The compiled export against `stream`."""

from functools import cache

import numpy as np
import pytest

from tests.export import programs
from tests.export.cases import (
    CASES,
    LINE,
    SETTINGS,
    assert_close,
    bad_rows,
    case,
    streamed,
    tracks,
)
from tests.export.programs import Program, needs_compiler, results
from tests.systems import quick_fit, stirred, with_every_part

pytestmark = needs_compiler


@pytest.fixture(scope="module")
def compiled(tmp_path_factory):
    return cache(lambda name: Program(case(name)[0], tmp_path_factory.mktemp(name), **SETTINGS))


@pytest.mark.parametrize("name", CASES)
def test_c_equals_stream_and_bad_rows_change_nothing(name, compiled):
    (filt, data), program = case(name), compiled(name)
    for start, rows in tracks(filt, data):
        mixed = [each for row in rows for each in [*bad_rows(filt.ss, row), ("OK", row)]]
        found = program.track(start, [row for _, row in mixed])
        assert found["code"].ravel().tolist() == [program.number(code) for code, _ in mixed]
        is_bad = found["code"][:, 0] > 0
        assert found["is_as_before"][is_bad].all()
        assert np.isnan(found["estimate"][is_bad]).all()
        for record, wanted in zip(found[~is_bad], streamed(filt, start, rows), strict=True):
            assert_close(results(record), wanted)


@pytest.fixture(scope="module")
def robot(compiled):
    return compiled("robot-mc_dropout"), *next(tracks(*case("robot-mc_dropout")))


def test_null_is_a_row_without_an_observation_but_no_stand_in_for_inputs(robot):
    program, start, rows = robot
    modes = (programs.NULL_CONTROLS, programs.NULL_CONTEXT, programs.NULL_Y)
    found = program.track(start, [rows[0] | {"mode": mode} for mode in modes])
    codes = [program.number(name) for name in ("BAD_CONTROLS", "BAD_CONTEXT", "OK")]
    assert found["code"].ravel().tolist() == codes
    blind = program.track(start, [rows[0] | {"y": np.full(3, np.nan)}])
    np.testing.assert_array_equal(found["estimate"][-1], blind["estimate"][0])


@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_a_bad_start_is_refused_by_every_step(robot, value):
    program, _, rows = robot
    found = program.track([1.0, value, 0.0], rows[:2])
    assert {found["start_code"][0, 0], *found["code"].ravel()} == {program.number("BAD_START")}


def test_a_row_that_overflows_is_not_taken_in(robot):
    program, start, rows = robot
    huge = rows[1] | {"controls": np.full(2, 1e300), "dt": 1e300}
    found = program.track(start, [rows[0], huge, rows[1]])
    assert found["code"].ravel().tolist() == [0, program.number("NOT_FINITE"), 0]
    assert found["is_as_before"][1]
    unharmed = program.track(start, rows[:2])
    np.testing.assert_array_equal(found["estimate"][2], unharmed["estimate"][1])


@pytest.mark.parametrize(
    ("precision", "flags"), [("single", []), ("double", []), ("double", ["-DTRACKER_PLAIN"])]
)
def test_members_that_share_vectors_equal_stream(four_folds, precision, flags, tmp_path):
    start, rows = next(tracks(four_folds, case("line-ekf")[1]))
    program = Program(four_folds, tmp_path, flags, **SETTINGS | {"members": 8}, precision=precision)
    assert (tmp_path / "tracker.c").read_text().count("#define LANES") == 2
    wanted = streamed(four_folds, start, rows, members=8)
    for record, step in zip(program.track(start, rows), wanted, strict=True):
        assert_close(results(record), step, 1e-3 if precision == "single" else 1e-9)


@pytest.fixture(scope="module")
def four_folds():
    return stirred(with_every_part(quick_fit(LINE, case("line-ekf")[1], steps=0, folds=4)))
