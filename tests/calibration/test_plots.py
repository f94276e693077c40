import io

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import stats

import pbkn
from tests.calibration.kalman import from_errors, run, scaled

ESTIMATES, DATA = run(50, 30, gap=slice(10, 15))
ESTIMATES["epistemic"] = ESTIMATES["covariance"] / 5
ERROR = (DATA["truth"] - ESTIMATES["estimate"]).values
P = ESTIMATES["covariance"].values


def drawn(axes, colour_of):
    """The points of the longest line in the colour of one entry of the legend."""
    legend = axes.get_legend()
    names = [text.get_text() for text in legend.get_texts()]
    colour = legend.legend_handles[names.index(colour_of)].get_color()
    return max((line.get_xydata() for line in axes.lines if line.get_color() == colour), key=len)


@pytest.mark.parametrize("name", pbkn.plots.__all__)
def test_names_stay_text_and_pyplot_is_left_alone(name):
    # As a formula, each of these names would raise an error when it is drawn.
    states, track = [r"_$\x{$", r"$\v{$"], r"$\t{$"
    estimates, data = (part.isel(trajectory=slice(10)) for part in (ESTIMATES, DATA))
    coords = {"state": states, "trajectory": [f"{track}{i}" for i in range(10)]}
    estimates = estimates.assign_coords(coords | {"state_bis": states})
    before = plt.get_fignums()
    figure = getattr(pbkn.plots, name)({r"$\f{$": estimates}, data.assign_coords(coords))
    figure.savefig(io.BytesIO(), dpi=30)
    assert figure.axes[0].get_title("left").startswith(r"$\f{$")
    assert plt.get_fignums() == before


def test_reliability_shows_the_share_inside_each_region():
    figure = pbkn.plots.reliability({"exact": ESTIMATES, "half": scaled(ESTIMATES, 0.5)}, DATA)
    distance = np.einsum("nti,ntij,ntj->nt", ERROR, np.linalg.inv(P), ERROR)
    for axes, factor in zip(figure.axes, [1, 2], strict=True):
        levels, held = drawn(axes, "all rows").T
        expected = [np.mean(factor * distance < stats.chi2.ppf(level, 2)) for level in levels]
        np.testing.assert_allclose(held, expected)


def test_narrow_error_bars_make_the_pit_rise_and_then_dip():
    (axes,) = pbkn.plots.pit(scaled(ESTIMATES, 0.1), DATA, states=["v"]).axes
    levels, excess = drawn(axes, "v").T
    expected = stats.norm.cdf(stats.norm.ppf(levels) * 0.1**0.5) - levels
    np.testing.assert_allclose(excess, expected, atol=0.15)
    assert excess[levels < 0.2].max() > 0.2 > -0.2 > excess[levels > 0.8].min()


def test_apec_and_eec_are_means_over_trajectories():
    (axes,) = pbkn.plots.apec_eec(ESTIMATES, DATA, states=["v"]).axes
    np.testing.assert_allclose(drawn(axes, "APEC: claimed")[:, 1], P[..., 1, 1].mean(0))
    np.testing.assert_allclose(drawn(axes, "EEC: actual")[:, 1], (ERROR[..., 1] ** 2).mean(0))


def test_a_track_has_its_gap_and_ellipses_that_hold_95_percent():
    (axes,) = pbkn.plots.track(ESTIMATES, DATA, trajectory="run 3").axes
    estimate = ESTIMATES["estimate"].values[3]
    np.testing.assert_allclose(drawn(axes, "truth"), DATA["truth"][3])
    assert np.flatnonzero(~np.isnan(drawn(axes, "gap")[:, 0])).tolist() == [10, 11, 12, 13, 14]
    outline = axes.collections[0].get_paths()[-1].vertices - estimate[-1]
    distances = np.einsum("pi,ij,pj->p", outline, np.linalg.inv(P[3, -1]), outline)
    np.testing.assert_allclose(distances, stats.chi2.ppf(0.95, 2))


def test_errors_lie_in_their_band_or_are_marked():
    (axes,) = pbkn.plots.errors(scaled(ESTIMATES, 0.25), DATA, states="x").axes
    half = stats.norm.ppf(0.975) * np.sqrt(0.25 * P[0, :, 0, 0])
    np.testing.assert_allclose(drawn(axes, "error")[:, 1], ERROR[0, :, 0])
    assert axes.collections[0].get_paths()[0].vertices[:, 1].max() == pytest.approx(half.max())
    outside = np.flatnonzero(np.abs(ERROR[0, :, 0]) > half)
    np.testing.assert_array_equal(drawn(axes, "outside")[:, 0], outside)


def test_a_vast_band_does_not_flatten_the_other_rows():
    estimates, data = from_errors(np.ones((1, 50, 1)))
    assert pbkn.plots.errors(estimates, data).axes[0].get_yscale() == "linear"
    estimates["covariance"][0, 40:] = 1e6
    assert pbkn.plots.errors(estimates, data).axes[0].get_yscale() == "symlog"


def test_shares_are_drawn_on_the_users_figure():
    figure = Figure()
    assert pbkn.plots.shares(ESTIMATES, DATA, figure=figure) is figure
    np.testing.assert_allclose(
        [bar.get_width() for bar in figure.axes[0].patches], [20, 20, 80, 80]
    )


@pytest.mark.parametrize(
    ("estimates", "options", "message"),
    [
        (ESTIMATES, {"trajectory": "run 99"}, "no trajectory 'run 99'"),
        (ESTIMATES, {"states": ["vv"]}, "Did you mean 'v'"),
        (ESTIMATES, {"states": ["x", "v", "x"]}, "one or two states"),
        ({}, {}, "no filter"),
        ({"mine": DATA}, {}, "Filter 'mine': There is no 'estimate'"),
    ],
)
def test_a_wrong_choice_is_explained(estimates, options, message):
    with pytest.raises(pbkn.PbknError, match=message):
        pbkn.plots.track(estimates, DATA, **options)
