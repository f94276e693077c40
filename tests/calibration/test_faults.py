"""Lasting faults are found in a result's `fault`, and named wherever there is a verdict."""

import json

import numpy as np
import pytest
import xarray as xr

import pbkn
from pbkn.calibration.faults import episodes, warn_of_faults
from pbkn.cli.scores import as_json, as_text
from tests.calibration.test_report import Page

SS = pbkn.models.constant_velocity(["x", "y"], Q=0.01, R=1.0)


def with_faults(flags, time):
    fault = np.where(flags, 0.9, 0.1)[None, :, None]
    coords = {"sensor": ["gps"], "time": (("trajectory", "step"), [time])}
    return xr.Dataset({"fault": (("trajectory", "step", "sensor"), fault)}, coords)


@pytest.mark.parametrize("rate", [1, 10, 200])
def test_flicker_is_no_episode_and_does_not_divide_one(rate):
    time, rng = np.arange(400 * rate) / rate, np.random.default_rng(0)
    second = time.astype(int)
    chance = np.where((time >= 200) & (time < 260), 0.8, 0.03)
    (found,) = episodes([with_faults(rng.random(400)[second] < chance, time)])
    assert abs(found.start - 200) < 4 and abs(found.end - 260) < 4


def test_a_pause_makes_no_lasting_fault_of_an_outlier():
    time = np.arange(2000) / 10
    outlier, fault = (time >= 20) & (time < 21), (time >= 150) & (time < 170)
    across = (time >= 98) & (time < 102)  # two seconds on each side of the pause
    (found,) = episodes([with_faults(outlier | across | fault, time + 7200 * (time >= 100))])
    assert found.text == "gps: faulty from 7350 to 7370 s"


def test_a_calendars_times_are_told_from_the_start():
    seconds = np.arange(100.0)
    for start, words in ((500, "from 520 to 599 s"), (1.7e9, "from 20 to 99 s")):
        result = with_faults(seconds >= 20, start + seconds)
        with pytest.warns(pbkn.PbknWarning, match=f"gps: faulty {words}") as caught:
            warn_of_faults(result)
        assert len(caught) == 1 and episodes([result])[0].start == start + 20


@pytest.mark.parametrize("has_truth", [True, False])
def test_no_verdict_goes_without_its_episodes(tmp_path, has_truth):
    data = pbkn.simulate(SS, trajectories=4, steps=300)
    sound = pbkn.fit(SS, data, method="ekf").predict(data)
    fault = np.zeros((4, 300, 2))
    fault[2, 202:260, 1] = 1
    found = sound.assign(fault=(("trajectory", "step", "sensor"), fault))
    found = found.assign_coords(sensor=["gps", "<wheels>"])
    data = data.sel(state=["x", "y"]) if has_truth else data.drop_vars("truth")
    scores, words = pbkn.score(found, data), "<wheels>: faulty from 203 to 260 s in track '2'"
    assert scores.verdict == "calibrated" and words in scores.summary
    assert as_text({"bkn": scores}).startswith(words + "\n")
    (listed,) = json.loads(as_json(scores))["episodes"]
    assert listed == {
        "sensor": "<wheels>",
        "trajectory": 2,
        "start": 203,
        "end": 260,
        "text": words,
    }
    assert "episode" not in pbkn.score(sound, data).dims

    page = Page(pbkn.report({"bkn": found}, data, tmp_path / "page.html", trajectory=2))
    assert words in page.text and "faulty: <wheels>" in page.text and "wheels" not in page.tags
    path, timeline = page.plots[:2]
    assert "<wheels> faulty" in path and {"gps", "<wheels>", "silent"} <= set(timeline)
    assert sum("<wheels> faulty" in plot for plot in page.plots) == 4  # track, and errors of two
    assert (page.text.index(words) < page.text.index("Verdict")) != has_truth
