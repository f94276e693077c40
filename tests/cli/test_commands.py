import json
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import rich.progress
import xarray as xr

import pbkn

OWN = "fit log.csv --model robot.py:ss --method ekf -o own"


def text_table(path):
    return pd.read_csv(path, dtype=str, keep_default_na=False)


def test_help_needs_no_torch():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "pbkn", "--help"],
        capture_output=True,
        text=True,
        check=True,
        cwd=Path(pbkn.__file__).parents[1],
    )
    assert all(name in done.stdout for name in ("demo", "fit", "predict", "score", "export"))
    assert "typer" in done.stderr
    assert "torch" not in done.stderr


def test_version(run):
    assert run("--version").out == f"pbkn {pbkn.__version__}\n"


def test_fit_passes_on_its_options_and_the_table_in_batches(run, monkeypatch):
    calls = []
    monkeypatch.setattr(pbkn, "fit", lambda *a, **k: calls.append((*a, k)) or pbkn.load("tuned"))
    Path("yaw.csv").write_text("car;East;OBS_Yaw;true_x;q\na;1;2;3;4\na;1;2;3;4\nb;1;2;3;4\n")
    result = run(
        "fit yaw.csv --model constant_acceleration --column obs_x=east --column track=car "
        "--angle yaw --dt 0.1 --context q --context obs_x --method bkn_published --guide gaussian "
        "--loss l2 --steps 7 --seed 3 -o new"
    )
    assert result == (0, f"{pbkn.load('tuned')}\nWrote new\n", "")
    ((ss, batches, options),) = calls
    assert (ss.states[:3], ss.angles, ss.dt) == (("x", "yaw", "vx"), ("yaw",), 0.1)
    assert [batch.context.values.tolist() for batch in batches] == [[[[4, 1]] * 2], [[[4, 1]]]]
    assert list(options.values()) == [None, "bkn_published", "gaussian", "l2", 7, 3]


def test_a_filter_remembers_its_context(run):
    assert run("fit log.csv --model constant_velocity --context score --steps 2 -o bkn").code == 0
    assert run("predict bkn log.csv --members 3 --seed 5 --level 0.5 -o out.nc").code == 0
    filt = pbkn.load("bkn")
    data = pbkn.read_table("log.csv", filt.ss, context=["score"])
    xr.testing.assert_equal(
        xr.load_dataset("out.nc"), filt.predict(data, members=3, seed=5, level=0.5)
    )


def test_ctrl_c_saves_the_best_filter_so_far(run, monkeypatch):
    def interrupt(self, task, *, completed=0, **rest):
        if completed == 4:
            signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(rich.progress.Progress, "update", interrupt)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # background jobs ignore it
    try:
        result = run("fit log.csv --model constant_velocity --method ekf_tuned --steps 500 -o cut")
    finally:
        signal.signal(signal.SIGINT, before)
    assert result.code == 0
    assert "Warning: Training was interrupted" in result.err
    assert pbkn.load("cut").history.sizes["step"] == 5


def test_the_csv_has_each_input_row_in_its_order_and_as_typed(run):
    table = text_table("log.csv").assign(true_x="not read")
    table["time"] += "00"
    table.loc[0, "obs_x"] = ""
    table = pd.concat([table, table[5:7]]).sample(frac=1, random_state=0)
    table.to_csv("mixed.csv", index=False)
    assert run("predict tuned mixed.csv -o out.csv") == (0, "Wrote out.csv\n", "")

    written = text_table("out.csv")
    assert ",".join(written) == "track,time,est_x,est_vx,cov_x_x,cov_x_vx,cov_vx_vx"
    assert written[["track", "time"]].values.tolist() == table[["track", "time"]].values.tolist()
    filt = pbkn.load("tuned")
    estimates = filt.predict(pbkn.read_table(table.drop(columns="true_x"), filt.ss))
    for track, time, *cells in written.values:
        one = estimates.sel(trajectory=track)
        one = one.isel(step=int(np.flatnonzero(one.time == float(time))[0]))
        expected = [*one.estimate.values, *one.covariance.values[np.triu_indices(2)]]
        np.testing.assert_allclose([float(cell or "nan") for cell in cells], expected, rtol=1e-12)
    assert (written.est_x == "").sum() == 1


def test_a_name_does_not_become_a_formula(run):
    names = ["=1+1", "@SUM(A1)", "-2+3", "+a", "-7", "a=b"]
    pd.DataFrame({"track": names, "time": -0.5, "obs_x": 1}).to_csv("odd.csv", index=False)
    run("predict tuned odd.csv -o out.csv")
    written = text_table("out.csv")
    assert written.track.tolist() == ["'=1+1", "'@SUM(A1)", "'-2+3", "'+a", "-7", "a=b"]
    assert set(written.time) == {"-0.5"}


def test_a_table_without_tracks_or_times_gets_them(run):
    Path("bare.csv").write_text("obs_x\n1\n2\n")
    run("predict tuned bare.csv -o out.csv")
    assert text_table("out.csv").values[:, :2].tolist() == [["0", "1.0"], ["0", "2.0"]]


def test_a_saved_dataset_serves_as_a_table(run):
    pbkn.read_table("log.csv", pbkn.load("tuned").ss).to_netcdf("log.nc")
    assert run("fit log.nc --model constant_velocity --method ekf_tuned --steps 3 -o nc").code == 0
    run("predict nc log.nc -o first.csv")
    run("predict tuned log.csv -o second.csv")
    pd.testing.assert_frame_equal(text_table("first.csv"), text_table("second.csv"))


def test_very_unequal_tracks_are_never_padded_together(run):
    track = np.repeat(np.arange(8001), [8000] + [1] * 8000)
    pd.DataFrame({"track": track, "obs_x": 1.0}).to_csv("unequal.csv", index=False)
    assert "Write a .csv file" in run("predict tuned unequal.csv -o out.nc").err
    assert run("predict tuned unequal.csv -o out.csv").code == 0
    assert pd.read_csv("out.csv").est_x.count() == 16_000


def test_score_gives_strict_json_and_plain_text(run):
    filt = pbkn.load("tuned")
    data = pbkn.read_table("log.csv", filt.ss)
    expected = pbkn.score(filt.predict(data), data)
    found = json.loads(run("score tuned log.csv --json").out, parse_constant=pytest.fail)
    for name in ("rmse", "mse_db", "nll", "anees", "coverage"):
        assert found[name] == pytest.approx(float(expected[name]))
    assert (found["states"], found["rows"]) == (["x"], 132)
    assert f"{found['nll']:.3f}" in run("score tuned log.csv").out


def test_a_score_that_is_not_finite_is_null(run):
    Path("one.csv").write_text("obs_x,true_x\n1,1\n")
    found = json.loads(run("score tuned one.csv --json").out, parse_constant=pytest.fail)
    assert (found["rmse"], found["mse_db"]) == (0, None)


def test_the_users_own_model_is_in_the_file(run):
    assert run(OWN).code == 0
    assert run("predict own log.csv -o alone.csv").code == 0
    assert run("predict own log.csv --model robot.py:ss -o out.csv").code == 0
    assert list(text_table("out.csv")) == ["track", "time", "est_x", "cov_x_x"]
    assert Path("alone.csv").read_text() == Path("out.csv").read_text()


def test_report_compares_filters_of_different_models(run):
    run(OWN)
    assert run("report tuned own --data log.csv --model robot.py:ss -o page.html").code == 0
    page = Path("page.html").read_text(encoding="utf-8")
    assert ">tuned<" in page
    assert ">own<" in page


def test_export_writes_the_loaded_filter(run):
    assert run("export tuned -o step.onnx").code == 0
    pbkn.load("tuned").export_onnx("own.onnx")
    assert Path("step.onnx").read_bytes() == Path("own.onnx").read_bytes()


def test_the_demo_leaves_files_for_the_other_commands(run):
    result = run("demo -o first/try --steps 2")
    assert result.code == 0
    assert ["bkn", "ekf_tuned"] in [line.split() for line in result.out.splitlines()]
    assert Path("first/try/tracks.png").read_bytes().startswith(b"\x89PNG")
    assert "ekf_tuned" in Path("first/try/report.html").read_text(encoding="utf-8")
    scores = json.loads(run("score first/try/bkn.safetensors first/try/sample.csv --json").out)
    assert scores["rmse"] < 1.5


@pytest.mark.parametrize(
    ("model", "columns", "state"),
    [
        ("odometry", {"obs_x": 0, "obs_y": 0, "u_speed": 1, "u_turn_rate": 0}, "heading"),
        (
            "attitude",
            {"obs_ax": 0, "obs_ay": 0, "obs_az": 9.81, "u_gx": 0, "u_gy": 0, "u_gz": 0},
            "qw",
        ),
    ],
)
def test_vehicle_and_imu_models_go_by_name(run, model, columns, state):
    noise = np.random.default_rng(0).normal(0, 0.05, (30, len(columns)))
    (pd.DataFrame(noise, columns=list(columns)) + pd.Series(columns)).to_csv("a.csv", index=False)
    stated = " ".join(f"--accuracy {name[4:]}=0.05" for name in columns if name.startswith("obs"))
    fitted = run(f"fit a.csv --model {model} {stated} --method ekf_tuned --steps 2 -o named")
    assert fitted.code == 0, fitted.err
    assert run("predict named a.csv -o out.csv").code == 0
    assert pd.read_csv("out.csv").filter(like=state).notna().to_numpy().sum() >= 30
