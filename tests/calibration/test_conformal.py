import numpy as np
import pytest
from scipy import stats

import pbkn
from pbkn.calibration.conformal import Regions
from pbkn.calibration.radius import gaussian_radius
from tests.calibration.kalman import from_errors, run

LEVELS = [0.5, 0.9, 0.99]


def regions_of(errors):
    return Regions.from_estimates(*from_errors(errors), ["s0"])


def by_definition(errors, level):
    """The least radius that holds `level` of K + 1 trajectories, the last of them at infinity."""
    sizes = [np.abs(own[~np.isnan(own)]) for own in errors]
    for radius in np.sort(np.concatenate(sizes)):
        if sum(np.mean(own <= radius) for own in sizes) / (len(sizes) + 1) >= level - 1e-12:
            return radius
    return np.inf


def test_the_gaussian_radius():
    assert gaussian_radius(0.95, 1) == pytest.approx(stats.norm.ppf(0.975))
    assert gaussian_radius(0.9, 2) == pytest.approx(stats.rayleigh.ppf(0.9))


@pytest.mark.parametrize("level", [0.1, 0.5, 0.8, 0.95])
def test_each_trajectory_weighs_the_same_whatever_its_length(level):
    rng = np.random.default_rng(0)
    lengths = rng.integers(1, 21, (19, 1, 1))
    errors = np.where(
        np.arange(20)[:, None] < lengths, lengths * rng.normal(size=(19, 20, 1)), np.nan
    )
    assert regions_of(errors).radius(level) == pytest.approx(by_definition(errors, level))


def test_with_one_row_each_it_is_split_conformal_prediction():
    errors = np.random.default_rng(0).permutation(np.arange(1.0, 100)).reshape(99, 1, 1)
    assert [regions_of(errors).radius(level) for level in LEVELS] == [50, 90, 99]


@pytest.mark.parametrize("level", [0.3337, 0.9, 0.9991])
def test_many_rows_are_kept_small_and_round_the_radius_up(level):
    errors = np.random.default_rng(0).standard_t(3, (2000, 50, 1))
    regions = regions_of(errors)
    held = np.mean(np.abs(errors) <= regions.radius(level)) * 2000 / 2001
    assert level - 1e-9 <= held <= level + 6e-4
    assert regions.radii.size < 3000


def test_coverage_under_heavy_tails_and_a_mistuned_filter():
    faults = {"tails": 3, "told": 0.1}
    estimates, data = run(3000, 50, seed=100, **faults)
    e = (data["truth"] - estimates["estimate"]).values[..., None]
    distances = np.sqrt(e.mT @ np.linalg.solve(estimates["covariance"].values, e))
    assert np.mean(distances <= gaussian_radius(0.9, 2)) < 0.5
    for seed in range(5):
        regions = Regions.from_estimates(*run(300, 50, seed=seed, **faults), ["x", "v"])
        for level in LEVELS:
            assert -0.015 <= np.mean(distances <= regions.radius(level)) - level <= 0.03


def test_the_guarantee_holds_when_a_trajectorys_rows_are_all_alike():
    # The quantile of the pooled rows would hold only 8 / 10 here.
    errors = np.random.default_rng(0).normal(size=(200, 9, 1, 1)).repeat(20, 2)
    radii = np.array([regions_of(part).radius(0.85) for part in errors])
    assert np.mean(2 * stats.norm.cdf(radii) - 1) >= 0.85


@pytest.mark.parametrize(("level", "needed"), [(0.9, 9), (0.95, 19), (0.99, 99), (0.975, 39)])
def test_too_few_trajectories_are_told_how_many_are_needed(level, needed):
    errors = np.ones((needed, 5, 1))
    assert regions_of(errors).radius(level) == 1
    with pytest.raises(pbkn.PbknError, match=f"at least {needed} held-out .* on {needed - 1}"):
        regions_of(errors[1:]).radius(level)


@pytest.mark.parametrize("level", [0, 1, 95, np.nan, "0.9", True])
def test_a_level_is_a_probability(level):
    with pytest.raises(pbkn.PbknError, match="between 0 and 1"):
        regions_of(np.ones((30, 2, 1))).radius(level)


def test_singular_rows_count_as_outside_every_region():
    estimates, data = from_errors(np.ones((30, 4, 1)))
    estimates["covariance"][:, 0] = 0
    regions = Regions.from_estimates(estimates, data, ["s0"])
    assert regions.radius(0.5) == 1
    with pytest.raises(pbkn.PbknError, match="singular in too many"):
        regions.radius(0.9)


def test_the_held_out_data_must_label_the_regions_states():
    estimates, data = run()
    data["truth"][..., 1] = np.nan
    with pytest.raises(pbkn.PbknError, match="no truth for 'v'"):
        Regions.from_estimates(estimates, data, ["x", "v"])


def test_arrays_bring_the_regions_back_and_damaged_ones_are_refused():
    regions = Regions.from_estimates(*run(), ["x", "v"])
    arrays = regions.to_arrays()
    assert Regions.from_arrays(arrays).radius(0.9) == regions.radius(0.9)
    for damage in [
        {"radii": arrays["radii"][::-1]},
        {"radii": arrays["radii"] * np.nan},
        {"shares": arrays["shares"][1:]},
        {"trajectories": np.array([0])},
    ]:
        with pytest.raises(pbkn.PbknError, match="damaged"):
            Regions.from_arrays(arrays | damage)
