"""However a table is saved, it gives the Dataset of the clean one."""

import gzip
import io
import sys
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr

import pbkn
from pbkn.data.tables import sources

SS = pbkn.models.constant_velocity(["x", "y"])
NAN = np.nan
CLEAN = """\
track,time,obs_x,obs_y,true_x,note
007,0.5,1201.125,-3.25,1200.5,ok
007,1.5,,4.5,1202.25,lost
NA,10,0.75,20.5,,ok
"""
EXPECTED = pbkn.dataset(
    SS,
    observed=[[[1201.125, -3.25], [NAN, 4.5]], [[0.75, 20.5]]],
    truth=[[[1200.5, NAN, NAN, NAN], [1202.25, NAN, NAN, NAN]], [[NAN] * 4]],
    time=[[0.5, 1.5], [10]],
    names=["007", "NA"],
)
HEADER, BODY = CLEAN.split("\n", 1)
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def read(content, name="log.csv", **options):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return pbkn.read_table(path, SS, **options)

    return read


def frame():
    return pd.read_csv(
        io.StringIO(CLEAN), dtype={"track": str}, keep_default_na=False, na_values=""
    )


def workbook(**sheets):
    book, content = openpyxl.Workbook(), io.BytesIO()
    for title, rows in sheets.items():
        page = book.create_sheet(title)
        for row in rows:
            page.append(row)
    book.save(content)
    return content.getvalue()


TEXTS = {
    "clean": CLEAN,
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "spaces": CLEAN.replace(",,", ",nan,").replace(",", "  \t "),
    "decimal commas": GERMAN,
    "thousands points": GERMAN.replace("120", "1.20"),
    "thousands spaces": GERMAN.replace("120", "1\xa020"),
    "quoted decimal commas": '"' + GERMAN.strip().replace(";", '","').replace("\n", '"\n"') + '"',
    "padding": CLEAN.replace(",", " , "),
    "padded quotes": CLEAN.replace("007", ' "007" '),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "doubled CR": CLEAN.replace("\n", "\r\r\n"),
    "title": "Drive of 3 May; time, obs_x in metres\n\nExported by,Ann\n" + CLEAN,
    "sep hint": "sep=;\n" + GERMAN,
    "comments": f"# obs_x and obs_y are metres\n{HEADER}\n# start\n{BODY}# 007,9,9,9,9,out\n#end",
    "header in a comment": "# " + CLEAN,
    "empty rows": f"\n{HEADER}\n,,,,,\n\n{BODY},,\n",
    "trailing delimiters": CLEAN.replace("\n", ",\n"),
    "header case": " Track ,TIME,Obs_X,obs y, TRUE_X,note\n" + BODY,
    "index column": "," + CLEAN.replace("\n", "\n9,").removesuffix("9,"),
    "two files joined": CLEAN + "\ufeff" + CLEAN,
    "line break in a note": CLEAN.replace("lost", '"lost,\nthen ""found"""'),
    "typographic minus": CLEAN.replace("-", "−"),
    **{
        f"missing as {word}": CLEAN.replace(",,", f",{word},")
        for word in ("NA", "n/a", "NaN", "-nan", "NULL", "None", "#N/A", "-", "?", "<NA>", r"\N")
    },
}


@pytest.mark.parametrize("variant", TEXTS)
def test_text_variants(read, variant):
    xr.testing.assert_identical(read(TEXTS[variant]), EXPECTED)


@pytest.mark.parametrize(
    "encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252", "mac_roman"]
)
def test_encodings(read, encoding):
    xr.testing.assert_identical(read(CLEAN.replace("lost", "20 °C").encode(encoding)), EXPECTED)


@pytest.mark.parametrize(
    ("name", "encoding"), [("Zürich", "cp1252"), ("Поездка по городу утром", "cp1251")]
)
def test_a_name_in_a_guessed_code_page_is_shown(read, name, encoding):
    with pytest.warns(pbkn.PbknWarning, match=f"line 4, column 'track'.*{encoding}"):
        data = read(CLEAN.replace("NA", name).encode(encoding))
    assert data.trajectory.values.tolist() == ["007", name]


def test_the_content_decides_the_format(read):
    xr.testing.assert_identical(read(gzip.compress(TEXTS["tabs"].encode()), "log.xlsx"), EXPECTED)


@pytest.mark.parametrize(
    "change",
    [
        lambda table: table,
        lambda table: table.set_index(["track", "time"]),
        lambda table: table.convert_dtypes(),
        lambda table: table.astype(object),
        lambda table: table.astype({"track": "category", "obs_x": "float32"}),
        lambda table: table.assign(time=pd.to_timedelta(table.time, unit="s")),
        lambda table: table.assign(time=pd.to_datetime(table.time, unit="s", utc=True)),
        lambda table: table.drop(columns="time").set_axis(
            pd.to_datetime(table.time.values, unit="s")
        ),
    ],
)
def test_dataframes(change):
    given = change(frame())
    before = given.copy()
    xr.testing.assert_identical(pbkn.read_table(given, SS), EXPECTED)
    pd.testing.assert_frame_equal(given, before)


WRITERS = {
    "xlsx": lambda path: frame().to_excel(path, index=False, startrow=2, startcol=1),
    "parquet": lambda path: frame().to_parquet(path),
    "flat.nc": lambda path: frame().to_xarray().to_netcdf(path, engine="h5netcdf"),
    "nc": lambda path: EXPECTED.transpose("step", ...).to_netcdf(path, engine="h5netcdf"),
    "classic.nc": lambda path: EXPECTED.to_netcdf(path, engine="scipy"),
    "csv.gz": lambda path: frame().to_csv(path),
}


@pytest.mark.parametrize("suffix", WRITERS)
def test_other_formats_are_read_whole_or_refused(tmp_path, suffix):
    path = tmp_path / f"log.{suffix}"
    WRITERS[suffix](path)
    xr.testing.assert_identical(pbkn.read_table(path, SS), EXPECTED)
    path.write_bytes(path.read_bytes()[:-40])
    with pytest.raises(pbkn.PbknError, match="cut short"):
        pbkn.read_table(path, SS)


def test_netcdf_keeps_what_a_table_cannot_hold(tmp_path):
    data = pbkn.dataset(
        SS, observed=np.ones((2, 3, 2)), context=np.ones((2, 3, 1)), initial_state=[1, 2, 3, 4]
    )
    data.to_netcdf(tmp_path / "log.nc")
    xr.testing.assert_identical(pbkn.read_table(tmp_path / "log.nc", SS), data)


@pytest.mark.parametrize(
    ("suffix", "module", "extra"),
    [("xlsx", "openpyxl", "excel"), ("parquet", "pyarrow", "parquet")],
)
def test_a_missing_extra_is_named(tmp_path, monkeypatch, suffix, module, extra):
    WRITERS[suffix](tmp_path / f"log.{suffix}")
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(pbkn.PbknError, match=rf"pip install \"\.\[{extra}\]\""):
        pbkn.read_table(tmp_path / f"log.{suffix}", SS)


def test_excel_finds_the_one_sheet_with_a_table(read):
    rows = [["obs_x", "obs_y"], [1, 2]]
    assert read(workbook(About=[["A drive"]], Log=rows)).observed.values.tolist() == [[[1, 2]]]
    with pytest.raises(pbkn.PbknError, match="sheets 'Monday', 'Tuesday'"):
        read(workbook(Monday=rows, Tuesday=rows))


def test_an_uncomputed_formula_is_not_a_missing_value(read):
    with pytest.raises(pbkn.PbknError, match="row 2, column 'obs_y': the formula"):
        read(workbook(Log=[["obs_x", "obs_y"], [1, "=A2*2"]]))


def archive():
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as file:
        file.writestr("log.csv", CLEAN)
    return content.getvalue()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        (HEADER, "no rows"),
        (archive(), "zip archive"),
        (b"\xd0\xcf\x11\xe0" + bytes(40), r"as \.xlsx"),
        (CLEAN.encode() + bytes(20), "line 5: a zero byte"),
        (CLEAN.encode("utf-16")[:-1], "line 4: .*cut short"),
        (CLEAN.replace("NA", "Zürich").encode() + b"# \xb0", "line 5: .*not UTF-8"),
        (CLEAN[:-12], "line 4: .*column 'obs_y'"),
        (CLEAN.replace("4.5", "4,5"), "line 3: .*beyond the last column"),
        (CLEAN.replace("lost", '"lost'), "line 3: the quotation marks"),
        (CLEAN.replace("lost", '"lost').removesuffix("\n") + '"', "line 3: .*rows below it"),
    ],
    ids=range(11),
)
def test_damaged_files_are_refused(read, content, message):
    with pytest.raises(pbkn.PbknError, match=message):
        read(content)


def test_a_file_that_unpacks_past_the_limit_is_refused(read, monkeypatch):
    monkeypatch.setattr(sources, "FILE_BYTES", 1000)
    with pytest.raises(pbkn.PbknError, match="the limit for one table"):
        read(gzip.compress(CLEAN.encode() * 50))


def test_what_is_no_table_is_refused(tmp_path):
    (tmp_path / "drives.csv").write_text(CLEAN)
    with pytest.raises(pbkn.PbknError, match=r"Did you mean 'drives\.csv'"):
        pbkn.read_table(tmp_path / "drive.csv", SS)
    with pytest.raises(pbkn.PbknError, match="Cannot read"):
        pbkn.read_table(tmp_path, SS)
    with pytest.raises(pbkn.PbknError, match="not ndarray"):
        pbkn.read_table(np.ones((3, 2)), SS)


@pytest.mark.parametrize(
    ("name", "axes", "context", "tracks"),
    [("nclt_gps", "xy", [], 5), ("mot17_pedestrians", "xywh", ["det_score", "obs_h"], 317)],
)
def test_real_recordings_equal_what_pandas_reads(recordings, name, axes, context, tracks):
    path = recordings / f"{name}.csv"
    data = pbkn.read_table(path, pbkn.models.constant_velocity(list(axes)), context=context)
    table = pd.read_csv(path)
    real = data.time.notnull().values
    assert data.sizes["trajectory"] == tracks
    np.testing.assert_allclose(data.observed.values[real], table[[f"obs_{a}" for a in axes]])
    if context:
        np.testing.assert_allclose(data.context.values[real], table[context])
