"""Random tables, saved in random ways."""

import csv
import gzip
import io
import math
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pbkn

SS = pbkn.models.constant_velocity(["x", "y"])
seeded = settings(derandomize=True, database=None, deadline=None, max_examples=100)

names = st.sampled_from(
    ["007", "7", "NA", "a b", "a,b;c", 'say "hi"', "Zürich", "北京", "=1", "#2"]
)
values = st.none() | st.floats(-1e12, 1e12) | st.integers(-5000, 5000).map(lambda n: n / 8)
steps = st.dictionaries(
    st.tuples(names, st.integers(-80, 80).map(lambda n: n / 4)),
    st.tuples(values, values),
    min_size=1,
    max_size=12,
)


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "log"

    def read(content):
        path.write_bytes(content)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pbkn.PbknWarning)
            return pbkn.read_batches(path, SS)

    return read


@st.composite
def saved(draw, steps):
    delimiter = draw(st.sampled_from(",;\t|"))
    mark = draw(st.sampled_from(".,")) if delimiter == ";" else "."
    missing = draw(st.sampled_from(["", "NA", "nan", "NULL"]))
    rows = []
    for (track, time), (x, y) in steps.items():
        ways = [[(x, y)], [(x, None), (None, y)], [(x, y), (x, y)]]
        for numbers in draw(st.sampled_from(ways)):
            cells = [missing if v is None else repr(v).replace(".", mark) for v in (time, *numbers)]
            rows.append([track, *cells, "a note"])
    case = draw(st.sampled_from([str, str.upper, str.title]))
    header = [case(name) for name in ("track", "time", "obs_x", "obs_y", "remark")]
    order = draw(st.permutations(range(5)))
    text, end = io.StringIO(), draw(st.sampled_from(["\n", "\r\n", "\r"]))
    text.write(draw(st.sampled_from(["", f"Drive 4, wet{end}{end}", f"# obs_x: metres{end}"])))
    quoting = draw(st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]))
    writer = csv.writer(text, delimiter=delimiter, lineterminator=end, quoting=quoting)
    writer.writerows([row[i] for i in order] for row in [header, *draw(st.permutations(rows))])
    content = text.getvalue().encode(draw(st.sampled_from(["utf-8", "utf-8-sig", "utf-16"])))
    return gzip.compress(content, mtime=0) if draw(st.booleans()) else content


@seeded
@given(steps, st.data())
def test_every_step_comes_back_exactly(read, steps, data):
    found = {}
    for batch in read(data.draw(saved(steps))):
        arrays = (batch[name].values.tolist() for name in ("trajectory", "time", "observed"))
        for track, times, observed in zip(*arrays, strict=True):
            real = [time for time in times if not math.isnan(time)]
            assert real == sorted(set(real))
            for time, pair in zip(real, observed, strict=False):
                found[track, time] = tuple(None if math.isnan(v) else v for v in pair)
    assert found == steps


@seeded
@given(steps.flatmap(saved), st.floats(0, 1), st.integers(0, 20), st.binary(max_size=4))
def test_a_damaged_file_is_read_or_refused_but_never_crashes(read, content, where, cut, junk):
    at = int(where * len(content))
    try:
        batches = read(content[:at] + junk + content[at + cut :])
    except pbkn.PbknError as error:
        assert "log" in str(error)
    else:
        assert not any(np.isinf(batch.observed).any() for batch in batches)


@seeded
@given(
    st.lists(st.from_regex(r"\A[0-9]{1,4}([-/.:, T+][0-9]{1,4}){0,6}Z?\Z"), min_size=1, max_size=3)
)
def test_any_time_cell_is_read_or_refused_with_its_line(read, cells):
    try:
        (batch,) = read("\n".join(["time;obs_x;obs_y", *(f"{c};1;2" for c in cells)]).encode())
    except pbkn.PbknError as error:
        assert "line" in str(error) and "column 'time'" in str(error)
    else:
        assert np.isfinite(batch.time).all()
