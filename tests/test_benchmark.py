"""The benchmark notices a filter that was made worse, and nothing where nothing changed."""

import importlib
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy.stats import multivariate_normal

import pbkn

ROOT = Path(__file__).parents[1]


@pytest.fixture
def bench(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "studies")
    return lambda name: importlib.import_module(name if name == "benchmark" else f"bench.{name}")


def test_it_notices_code_that_was_made_worse(bench, tmp_path, monkeypatch, capsys):
    def run(*arguments):
        folders = [tmp_path, tmp_path, "--results", tmp_path, "--cache", tmp_path / "cache"]
        bench("benchmark").main([*map(str, folders), *arguments, "--task", "navigation"])
        return capsys.readouterr()

    # The tree gets a filter that takes only a third of each innovation. A commit has the sound one.
    shutil.copytree(ROOT / "pbkn", tmp_path / "pbkn")
    geometry = tmp_path / "pbkn/statespace/geometry.py"
    sound = "torch.where(missing, 0.0, self.difference(filled, x))"
    assert sound in geometry.read_text()
    geometry.write_text(
        geometry.read_text().replace(sound, f"{sound} * (1 - 2 / 3 * (self.size == 2))")
    )
    snapshot = bench("contenders").snapshot

    def of_either_tree(commit, cache):
        monkeypatch.setattr(bench("contenders"), "ROOT", ROOT if commit else tmp_path)
        return snapshot(None, cache)

    monkeypatch.setattr(bench("running"), "snapshot", of_either_tree)
    worse, sound = "ekf_tuned,steps=0", "ekf_tuned,steps=0@sound"
    said = run(worse, sound, "--record")
    assert said.out.splitlines()[-1].startswith("Overall: worse. Worse on navigation (RMSE")
    assert said.err.count("navigation 0") == 2

    shutil.rmtree(tmp_path / "cache" / "outcomes")
    said = run(sound, worse)  # from the record
    assert (said.out.splitlines()[-1], said.err) == ("Overall: better. No task got worse.", "")
    assert run(sound, sound).out.splitlines()[-1] == "Overall: unclear. No task got worse."
    assert json.loads((tmp_path / f"benchmark-{sound}.json").read_text()).keys() == {"navigation/0"}


def test_its_scores_are_scipys(bench):
    ss = pbkn.models.constant_velocity(["x", "y"], Q=0.1, R=[[1, 0.6], [0.6, 2]])
    data = pbkn.simulate(ss, trajectories=2, steps=9)
    filt, truth = pbkn.fit(ss, data, method="ekf"), data.truth.sel(state=["x", "y"])
    trial = bench("scoring").Trial("sound", data, truth, np.full((2, 9), "all"))
    sums = bench("scoring").Sums(*bench("scoring").scored(filt, trial)["all"])
    found = filt.predict(data)
    errors = (found.estimate.values[..., :2] - truth.values).reshape(-1, 2)
    pairs = zip(errors, found.covariance.values[..., :2, :2].reshape(-1, 2, 2), strict=True)
    assert sums.nll == pytest.approx(
        -sum(multivariate_normal(cov=P).logpdf(e) for e, P in pairs) / 2
    )
    assert (sums.rows, sums.squares) == (18, pytest.approx((errors**2).sum() / 2))


def test_its_intervals_hold_the_true_ratio(bench):
    verdict, rng, held = bench("verdict"), np.random.default_rng(0), []

    def figures(squares):
        return verdict.Figures(
            {str(i): np.array([own, 0, 0, 1, 0, 0]) for i, own in enumerate(squares)}, 0
        )

    for _ in range(400):
        hard, luck = rng.lognormal(0, 0.5, 6), rng.lognormal(0, 0.2, (2, 6))
        found = verdict.difference(*map(figures, hard * luck * [[1.21], [1]]), verdict.log_rmse)
        held.append(found.interval[0] < np.log(1.1) < found.interval[1])
    assert 0.91 < np.mean(held) < 0.99


def test_a_key_follows_the_code_that_a_task_reaches(bench, tmp_path):
    def key(text):
        (path := tmp_path / "tasks.py").write_text(text)
        return bench("contenders").reached_from(["task"], [path])

    text = "SIZE = 1\ndef helper():\n    return SIZE\ndef task():\n    return helper()\n"
    assert key(text) == key(f"# A comment.\n{text}def other():\n    return 2\n")
    assert key(text) != key(text.replace("1", "2"))
