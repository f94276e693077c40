"""Cross-fitting: who judges whom, and what becomes of a fold or a member that goes wrong."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import pbkn
from pbkn.calibration.empirical import Quantiles
from pbkn.inference.training import folds
from tests.systems import quick_fit, with_layers

SS = pbkn.models.constant_velocity(["x"], Q=0.05, R=1.0)


class Divided(Exception):
    pass


@pytest.fixture
def split_of(monkeypatch):
    """The numbers of the labels that each fold of `fit` leaves out."""
    dealt = folds.dealt

    def stop(*given):
        raise Divided(dealt(*given))

    def split(lengths, group=None, **settings):
        rows = np.split(np.arange(sum(lengths), dtype=float)[:, None], np.cumsum(lengths)[:-1])
        ss = pbkn.StateSpace.linear([[1]], [[1]])
        data = pbkn.dataset(ss, observed=[r + 0.5 for r in rows], truth=rows, group=group)
        with pytest.raises(Divided) as stopped:
            quick_fit(ss, data, **settings)
        (fold,) = stopped.value.args
        return [{*np.flatnonzero(fold == own)} for own in np.unique(fold)]

    monkeypatch.setattr(folds, "dealt", stop)
    return split


@pytest.mark.parametrize("lengths", [[20] * 11, [300], [200, 90], [250, 5, 5, 5, 5]], ids=str)
@pytest.mark.parametrize("count", [2, 4])
def test_every_label_judges_one_fold(split_of, lengths, count):
    judging = split_of(lengths, folds=count)
    everything = set(range(sum(lengths)))
    assert len(judging) == count
    assert sorted(label for own in judging for label in own) == sorted(everything)
    assert min(map(len, judging)) > 0.25 * len(everything) / count


def test_one_long_track_is_divided_into_stretches(split_of):
    judging = split_of([300], folds=3)
    assert [max(own) - min(own) + 1 for own in judging] == [100] * 3


def test_a_group_stays_together(split_of):
    group = np.random.default_rng(0).permutation(np.resize(list("abcde"), 15))
    judging = split_of([10] * 15, group, folds=4)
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


@pytest.fixture(scope="module")
def cross_fitted(data):
    return quick_fit(SS, data, folds=4)


@pytest.mark.parametrize("backend", ["compiled", "torch"])
@pytest.mark.parametrize("fold", [0, 3])
def test_a_member_that_is_not_finite_is_left_out(cross_fitted, data, backend, fold):
    filt = with_layers(cross_fitted, {"correction"})
    filt._fitted.method.correction.weights["f_last"][fold] = np.nan
    members = filt.sample(data, draws=8).member_estimate.isel(chain=0)
    is_sound = np.arange(8) % 4 != fold
    assert members[~is_sound].isnull().all()
    found = filt.predict(data, members=8, backend=backend)
    assert_allclose(found.estimate, members[is_sound].mean("draw"), atol=1e-9)

    tracker = filt.stream(initial_state=data.initial_state[0], members=8, backend=backend)
    for y in data.observed.values[0, :9]:
        tracker.step(y)
    near, far = tracker.distances(data.truth.values[0, 9, :1] + [[0], [20]])
    assert near < 9 < 100 < far


def test_members_are_dealt_evenly_over_the_folds(cross_fitted):
    ensemble = with_layers(cross_fitted, {"network"})._ensemble("compiled", members=22, seed=0)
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
