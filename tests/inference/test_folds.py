"""Cross-fitting: who judges whom, and what becomes of a fold or a member that goes wrong."""

import copy

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

import pbkn
from pbkn.calibration.empirical import Quantiles
from pbkn.filters.bkn.correction import UNITS
from pbkn.inference.training import folds, loop, selection, trainer
from tests.systems import quick_fit, with_parts

SS = pbkn.models.constant_velocity(["x"], Q=0.05, R=1.0)


class Divided(Exception):
    pass


@pytest.fixture
def split_of(monkeypatch):
    """The numbers of the labels that each fold of `fit` trains on, and that judge it."""
    cross_fitted = folds.cross_fitted

    def stop(*given):
        raise Divided(cross_fitted(*given))

    def split(lengths, group=None, **settings):
        rows = np.split(np.arange(sum(lengths), dtype=float)[:, None], np.cumsum(lengths)[:-1])
        ss = pbkn.StateSpace.linear([[1]], [[1]])
        data = pbkn.dataset(ss, observed=[r + 0.5 for r in rows], truth=rows, group=group)
        with pytest.raises(Divided) as stopped:
            quick_fit(ss, data, **settings)
        return [
            [{*part.own(k).truth[part.own(k).labelled, 0]} for k in np.unique(part.fold)]
            for part in stopped.value.args[0]
        ]

    monkeypatch.setattr(folds, "cross_fitted", stop)
    return split


@pytest.mark.parametrize("lengths", [[20] * 11, [300], [200, 90], [250, 5, 5, 5, 5]], ids=str)
@pytest.mark.parametrize("count", [2, 4])
def test_every_label_judges_one_fold_which_never_saw_it(split_of, lengths, count):
    training, judging = split_of(lengths, folds=count)
    everything = set(range(sum(lengths)))
    assert len(judging) == count
    assert sorted(label for own in judging for label in own) == sorted(everything)
    assert min(map(len, judging)) > 0.25 * len(everything) / count
    assert training == [everything - own for own in judging]


def test_one_long_track_is_divided_into_stretches(split_of):
    _, judging = split_of([300], folds=3)
    assert [max(own) - min(own) + 1 for own in judging] == [100] * 3


def test_a_group_stays_together(split_of):
    group = np.random.default_rng(0).permutation(np.resize(list("abcde"), 15))
    _, judging = split_of([10] * 15, group, folds=4)
    groups = [{group[int(label) // 10] for label in own} for own in judging]
    assert sorted(name for own in groups for name in own) == list("abcde")


@pytest.fixture(scope="module")
def data():
    return pbkn.simulate(SS, trajectories=16, steps=20)


@pytest.mark.parametrize(("steps", "count"), [(2, None), (5, 5), (300, None)])
def test_one_track_of_any_length_gives_a_filter(data, steps, count):
    filt = quick_fit(SS, pbkn.simulate(SS, trajectories=1, steps=steps, seed=1), folds=count)
    for found in (filt.predict(data), filt.smooth(data), filt.forecast(data, ahead=2)):
        assert np.linalg.eigvalsh(found.covariance).min() > 0
        assert 1.5 < found.radius < 5
    assert pbkn.score(filt.predict(data), data).rmse < 1.5


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"folds": 0}, "folds must be"),
        ({"folds": 2.5}, "folds must be"),
        ({"folds": 5}, "only 4 rows"),
        ({"folds": 2, "method": "ekf_tuned"}, "Only the method bkn"),
        ({"folds": 2, "validation": []}, "folds or validation"),
    ],
)
def test_folds_that_cannot_be(data, settings, message):
    with pytest.raises(pbkn.PbknError, match=message):
        pbkn.fit(SS, data.isel(trajectory=[0], step=slice(4)), **settings)


def test_validation_data_means_one_fold(data):
    assert quick_fit(SS, data, validation=data)._fitted.method.folds == 1


@pytest.mark.parametrize("log_r", [8.0, np.nan], ids=["deaf", "not finite"])
def test_a_failed_fold_does_not_reach_the_filter(data, monkeypatch, log_r):
    train = trainer.train

    def failing(method, *given):
        run = train(method, *given)
        if "network" in method.parts:  # the last stage
            with torch.no_grad():
                method.noise.values("log_r")[1] = log_r
        return run

    monkeypatch.setattr(trainer, "train", failing)
    monkeypatch.setattr(selection.Selection, "_earns", lambda *_: True)  # so its weights stay
    found = quick_fit(SS, data, folds=4).sample(data, draws=4)
    errors = (found.member_estimate - data.truth).sel(state="x")
    rmse = np.sqrt((errors**2).mean(["chain", "trajectory", "step"], skipna=False))
    assert (rmse < 0.9).all()


@pytest.fixture(scope="module")
def cross_fitted(data):
    return quick_fit(SS, data, folds=4)


@pytest.mark.parametrize("backend", ["compiled", "torch"])
@pytest.mark.parametrize(("fold", "size"), [(0, 1e4), (1, np.nan), (3, 1e4)])
def test_a_runaway_member_does_not_drag_the_mean(cross_fitted, data, backend, fold, size):
    filt = with_parts(pbkn.Filter(copy.deepcopy(cross_fitted._fitted)), {"correction"})
    weights = filt._fitted.method.correction.values("f_last").zero_()
    weights[fold, :, -UNITS - 1] = size  # a constant force
    members = filt.sample(data, draws=8).member_estimate.isel(chain=0)
    is_sound = np.arange(8) % 4 != fold
    assert not (abs(members[~is_sound] - data.truth).max("state") < 100).any()
    found = filt.predict(data, members=8, backend=backend)
    assert_allclose(found.estimate, members[is_sound].mean("draw"), atol=1e-9)

    tracker = filt.stream(initial_state=data.initial_state[0], members=8, backend=backend)
    for y in data.observed.values[0, :9]:
        tracker.step(y)
    near, far = tracker.distances(data.truth.values[0, 9, :1] + [[0], [20]])
    assert near < 9 < 100 < far


def test_members_are_dealt_evenly_over_the_folds(cross_fitted):
    ensemble = cross_fitted._ensemble("compiled", members=22, seed=0)
    assert sorted(np.bincount(ensemble.fold)) == [5, 5, 6, 6]


def test_the_radius_follows_the_left_out_errors_as_far_as_they_insist():
    rng, gaussian = np.random.default_rng(0), 1.96
    heavy, plain = abs(rng.standard_t(3, 20_000)), abs(rng.normal(size=20_000))

    def of(distances, independent, recordings=200):
        return Quantiles.of(distances, np.arange(20_000) % 4, independent, recordings)

    for level, wanted in ((0.5, 0.765), (0.95, 3.182)):  # Student's t, from a table
        assert of(heavy, 20_000).radius(level, 1) == pytest.approx(wanted, rel=0.04)
    assert of(plain, 200).radius(0.95, 1) == pytest.approx(gaussian, rel=1e-3)
    assert of(heavy, 5).radius(0.95, 1) == pytest.approx(gaussian, rel=1e-3)
    some = of(heavy, 300)
    assert (np.diff([some.radius(level, 1) for level in 1 - np.geomspace(0.9, 1e-7)]) > 0).all()


@pytest.mark.parametrize("count", [2, 4])
def test_the_radius_from_a_few_recordings_holds_on_new_ones(count):
    """Each recording has errors of its own size."""
    rng, held = np.random.default_rng(0), []
    for _ in range(40):
        sizes = np.exp(rng.normal(0, 0.3, count))
        distances = abs(rng.normal(size=(count, 500))) * sizes[:, None]
        radius = Quantiles.of(distances.ravel(), np.arange(count).repeat(500), 500 * count, count)
        new = abs(rng.normal(size=5000)) * np.exp(rng.normal(0, 0.3, 5000))
        held.append(np.mean(new < radius.radius(0.95, 1)))
    assert 0.92 < np.mean(held) < 0.98


@pytest.mark.parametrize(("loss", "kept"), [("nll", 1), ("l2", 0)])
def test_one_wild_stretch_decides_a_squared_error_but_not_a_likelihood(monkeypatch, loss, kept):
    chosen, seen = loop._chosen, {}
    monkeypatch.setattr(loop, "_chosen", lambda checks, _: seen.update(checks) or 0)
    quick_fit(SS, pbkn.simulate(SS, trajectories=9, steps=9), method="kalmannet2", loss=loss)
    steady = seen[0]._replace(blocks=np.ones(20), shares=np.full(20, 0.05))
    runs_away = steady._replace(blocks=np.r_[np.full(19, 0.5), 1000.0])
    assert chosen({0: steady, 1: runs_away}, patience=0.0) == kept
