"""The checks on what pbkn's own filters give."""

import json

import numpy as np
import pytest
import xarray as xr

import pbkn
import pbkn.cli
from studies import calibration as study

SS = pbkn.models.constant_velocity(["x"], Q=0.1, R=1.0)
DATA = pbkn.simulate(SS, trajectories=100, steps=20)


@pytest.fixture(scope="module")
def ekf():
    return pbkn.fit(SS, DATA, method="ekf", progress=False)


def test_an_exact_ekf_passes_the_checks_with_and_without_truth(ekf):
    scores = pbkn.score(ekf.predict(DATA, level=0.8), DATA)
    assert scores["verdict"] == "calibrated"
    assert float(scores["anis"]) == pytest.approx(1, abs=0.1)
    assert float(scores["radius_coverage"]) == pytest.approx(0.8, abs=0.04)
    blind = pbkn.score(ekf.predict(DATA), DATA.drop_vars("truth"))
    assert blind["verdict"] == "calibrated"
    assert float(blind["innovation_coverage"]) == pytest.approx(0.95, abs=0.02)


def test_estimates_and_ensembles_survive_netcdf(ekf, tmp_path):
    estimates, ensemble = ekf.predict(DATA), ekf.sample(DATA, draws=5)
    estimates.to_netcdf(tmp_path / "estimates.nc")
    ensemble.to_netcdf(tmp_path / "ensemble.nc")
    xr.testing.assert_identical(
        pbkn.score(xr.load_dataset(tmp_path / "estimates.nc"), DATA), pbkn.score(estimates, DATA)
    )
    container = pbkn.to_arviz(xr.load_dataset(tmp_path / "ensemble.nc"), DATA)
    expected = ensemble["state_draw"].sel(state="vx").values.reshape(1, 5, -1)
    np.testing.assert_array_equal(container.posterior_predictive["vx"], expected)


def test_conformal_regions_mend_a_mistuned_filter_and_are_saved_with_it(ekf, tmp_path):
    held_out, test = (
        pbkn.simulate(SS, trajectories=300, steps=20, R=9.0, seed=seed) for seed in (1, 2)
    )
    ekf.calibrate(held_out).save(tmp_path / "filter")
    scores = pbkn.score(pbkn.load(tmp_path / "filter").predict(test, level=0.9), test)
    assert scores["coverage"] < 0.6
    assert float(scores["radius_coverage"]) == pytest.approx(0.9, abs=0.03)


def test_the_quick_study_writes_its_results_and_pictures(tmp_path, monkeypatch):
    monkeypatch.setattr("sys.argv", ["calibration.py", "--quick", "-o", str(tmp_path)])
    study.main()
    results = json.loads((tmp_path / "calibration.json").read_text())
    _, halved, doubled = results["verdicts"]
    assert halved["overconfident"] == doubled["too cautious"] == 1
    assert all(abs(row["mean"] - row["level"]) < 0.03 for row in results["conformal"])
    published = (study.ROOT / "docs/figures").glob("calibration_*.png")
    assert {path.name for path in tmp_path.glob("*.png")} == {path.name for path in published}


def test_the_commands_score_a_table_without_truth(ekf, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    ekf.save("filter")
    table = DATA["observed"].isel(observation=0, drop=True).to_dataframe("obs_x")
    table.droplevel("step").to_csv("log.csv", index_label="track")
    for command in ("report filter --data log.csv -o r.html", "score filter log.csv --json"):
        capsys.readouterr()
        with pytest.raises(SystemExit) as ended:
            pbkn.cli.main(command.split())
        assert not ended.value.code
    found = json.loads(capsys.readouterr().out)
    assert (found["rmse"], found["innovation_anis"]) == (None, pytest.approx(1, abs=0.1))
