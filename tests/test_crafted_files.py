"""Files that were altered on purpose, and so have a right checksum."""

import copy
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pbkn
from pbkn.api.saving import from_bytes
from pbkn.compiler import machine
from pbkn.compiler.lanes import LANES, WIDTH
from pbkn.compiler.listing import KINDS
from pbkn.storage import container
from tests.systems import quick_fit, with_layers

pytestmark = pytest.mark.filterwarnings("ignore::pbkn.PbknWarning", "ignore::RuntimeWarning")
SS = pbkn.models.constant_velocity(["x"], Q=0.1, R=1.0)
ROWS = pbkn.simulate(SS, trajectories=1, steps=3)
FUZZ = settings(max_examples=150, derandomize=True, deadline=None, database=None)
ODD = [0, 1, -1, 2, 255, 2**16 - 1, 2**31 - 1, 2**32 - 1, 0.5, 1e300, np.inf, np.nan]


@pytest.fixture(scope="module")
def parts(tmp_path_factory):
    filt = quick_fit(SS, pbkn.simulate(SS, trajectories=8, steps=8), steps=0, folds=2)
    with_layers(filt, ["network"]).save(path := tmp_path_factory.mktemp("crafted") / "filter")
    return container.unpack(path.read_bytes(), "file")


def loaded(description, arrays):
    return pbkn.Filter(from_bytes(container.pack(description, arrays), None, "file"))


def assert_in_bounds(program, weights):
    """Reads the code as the machine does, but in Python."""
    code, registers, start = program.code.tolist(), program.outputs.tolist(), 0
    while start < len(code):
        op, body = code[start], code[start + 2 : start + 2 + code[start + 1]]
        assert op != machine.OUTER and len(body) == code[start + 1]
        if op == machine.DENSE:
            columns, rows = body[1 : body[0] : 2], body[body[0] :: 2]
            assert min(columns + rows) >= 0
            assert max(columns, default=0) + max(rows) < WIDTH * weights
        registers += body[2::2] if op == machine.DENSE else body[op <= machine.FMS :]
        start += 2 + len(body)
    assert 0 <= min(registers) <= max(registers) < LANES * program.size


def use(description, arrays):
    """Whatever is not refused must stay inside its arrays, and run."""
    with suppress(pbkn.PbknError):
        filt = loaded(description, arrays)
        kernel = filt._backends.kernel
        for name in ("filter", "step_back") if filt._fitted.outline.is_kalman else ("filter",):
            assert_in_bounds(kernel.routine(name).program, kernel.weights.shape[1])
        str(filt), (tracker := filt.stream()).step([0.0]), tracker.step(None)
        tracker.distances([[1.0]])
        filt.predict(ROWS), filt.history


@FUZZ
@given(data=st.data())
def test_any_change_to_an_array_is_refused_or_harmless(parts, data):
    description, arrays = parts[0], dict(parts[1])
    groups = ("listings.", "matrices.", "draws.", "radii.")
    names = sorted(name for name in arrays if name.startswith(groups))
    name = data.draw(st.sampled_from(names + 9 * [n for n in names if n.count(".") == 2]))
    array, place = arrays[name].copy(), data.draw(st.floats(0, 1, exclude_max=True))
    match data.draw(st.sampled_from(["value"] * 6 + ["cut", "type", "shape", "drop"])):
        case "value" if array.size:
            value = data.draw(st.sampled_from(ODD) | st.integers(0, 25) | st.integers(0, 3000))
            array.flat[int(place * array.size)] = np.array(value).astype(array.dtype)
        case "cut":
            array = array.ravel()[: int(place * array.size)]
        case "type":
            array = array.astype(data.draw(st.sampled_from(["i1", "i8", "u8", "f4", "f8", "?"])))
        case "shape":
            array = array[None]
        case _:
            del arrays[name]
    use(description, arrays | ({name: array} if name in arrays else {}))


@FUZZ
@given(data=st.data())
def test_any_change_to_the_description_is_refused_or_harmless(parts, data):
    owner = description = copy.deepcopy(parts[0])
    key = data.draw(st.sampled_from(["step", "step", "outline", "model", *description]))
    while owner[key] and isinstance(owner[key], dict | list) and data.draw(st.integers(0, 4)):
        owner = owner[key]
        key = data.draw(
            st.sampled_from(list(owner if isinstance(owner, dict) else range(len(owner))))
        )
    owner[key] = data.draw(
        st.sampled_from([*ODD[:-2], None, True, "x", [], {}, ["x", "y"], 10**30])
    )
    use(description, parts[1])


@pytest.mark.parametrize(
    ("name", "where", "value", "sign"),
    [
        ("kinds", -1, KINDS.index("outer"), "does not exist"),
        ("operands", 0, -1, "does not exist"),
        ("operands", 0, "last", "read before"),
        ("outputs.estimate", 0, "layer", "does not fit"),
        ("inputs.row", 0, 0, "mixed up"),
        ("details", -1, "row", "lacks a row"),
    ],
)
def test_each_check_names_its_cause(parts, name, where, value, sign):
    description, arrays = parts
    kinds, array = (arrays[f"listings.step.{own}"].copy() for own in ("kinds", name))
    is_dense, is_pick = (kinds == KINDS.index(kind) for kind in ("dense", "pick"))
    if value == "row":
        where, value = is_pick[is_dense | is_pick | (kinds == 0)].argmax(), 1000
    array[where] = np.array(
        {"last": len(kinds) - 1, "layer": is_dense.argmax()}.get(value, value)
    ).astype(array.dtype)
    with pytest.raises(pbkn.PbknError, match=sign):
        loaded(description, arrays | {f"listings.step.{name}": array})


def test_only_the_step_may_use_the_matrices(parts):
    description, arrays = copy.deepcopy(parts[0]), dict(parts[1])
    description["step"]["sites"], arrays["draws.role"] = {"role": 1}, np.zeros((20, 1))
    member = {
        "kinds": np.array([KINDS.index(kind) for kind in ("input", "dense", "pick")], "u1"),
        "operands": np.array([0, 1], "u1"),
        "details": np.array([2.0 * description["step"]["matrices"], 0.0]),
        "inputs.role": np.array([0], "u1"),
        "outputs.member": np.full(description["step"]["member"], 2, "u1"),
    }
    arrays[f"matrices.{description['step']['matrices']}"] = np.ones((2, 1, 1))
    description["step"]["matrices"] += 1
    with pytest.raises(pbkn.PbknError, match="damaged"):
        loaded(description, arrays | container.prefixed("listings.member.", member))


def test_the_outline_cannot_rename_the_model(parts):
    description = copy.deepcopy(parts[0])
    description["outline"] |= {"states": ["a", "b"], "rotations": [["a", "b", "a", "b"]]}
    assert loaded(description, parts[1]).predict(ROWS).equals(loaded(*parts).predict(ROWS))
