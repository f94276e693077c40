"""`pbkn fit` with a prior and its closing lines, `pbkn compare` and `pbkn faults`."""

import json
import re
from pathlib import Path

import numpy as np

import pbkn
from pbkn.api.health import health
from tests.statespace.robots import Drive
from tests.systems import quick_fit

LINE = "--model constant_velocity"


def test_fit_goes_on_from_a_prior(run):
    assert run("fit log.csv --prior tuned -o newer").code == 0
    assert pbkn.load("newer").method == "ekf_tuned"


def test_compare_takes_names_and_files(run):
    said = run(f"compare log.csv {LINE} --method ekf_tuned --method ./tuned --json")
    assert said.code == 0, said.err
    assert {"ekf_tuned", "./tuned"} <= {*re.findall(r'"([^"]+)"', json.dumps(json.loads(said.out)))}
    assert "ekf_robust" in run(f"compare log.csv {LINE} --method ekf_robust --test log.csv").out


def test_faults_says_it_in_words(run):
    said = run("faults tuned log.csv")
    assert said.code == 0, said.err
    assert "jumps by" in said.out and re.search("survives|only reports|misses", said.out)


def test_predict_says_that_a_table_has_no_observation(run):
    Path("empty.csv").write_text("time,obs_x\n0,\n1,\n")
    said = run("predict tuned empty.csv -o e.csv")
    assert said.code == 1 and "no observation" in said.err


def test_the_closing_lines_name_a_late_imu_and_the_drift():
    kinds, drive = pbkn.sensors, Drive(0, 200, dt=0.1)
    own = {"gps": kinds.gps(accuracy=0.1), "wheels": kinds.wheels(), "imu": kinds.imu()}
    ss, imu = pbkn.rig("planar", own, dt=0.1), drive.imu("obs_imu")
    columns = drive.gps(noise=0.1, every=5) | drive.wheels()

    def lines(rows_late):
        late = {name: np.roll(values, rows_late) for name, values in imu.items()}
        data = pbkn.read_table(drive.table(ss, columns | late, truth=False), ss)
        return "\n".join(health(quick_fit(ss, data, None, method="ekf_robust"), [data]))

    assert re.fullmatch(
        r"The fit is healthy.\n.*drifts by .* m in 10 s and .* m in 60 s.", lines(0)
    )
    assert re.search(r"imu is 0\.[234]\d* s behind", lines(3))


def test_compare_takes_a_saved_filter_whose_name_has_no_ending(run):
    result = run("compare log.csv --model constant_velocity --method tuned --test log.csv")
    assert result.code == 0 and "\ntuned " in result.out
