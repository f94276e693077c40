import json

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import pbkn
from pbkn.calibration.conformal import Regions
from pbkn.cli.scores import as_json, as_text
from tests.calibration.attitude import AXES, COORDS, QUATERNION, STATES, S, tumble, turned
from tests.calibration.kalman import VECTOR
from tests.calibration.test_plots import drawn
from tests.calibration.test_report import Page

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")
ESTIMATES, DATA, PLAIN = tumble()
ERRORS = PLAIN[1]["truth"].values
ANGLE = np.sqrt((ERRORS[..., 1:4] ** 2).sum(-1).mean())
SHUFFLED = [3, 0, 6, 1, 5, 4, 2]


@pytest.mark.parametrize(
    ("estimates", "data"),
    [
        (ESTIMATES, DATA),
        (ESTIMATES.drop_vars("quaternion_part"), DATA),
        (ESTIMATES, DATA.drop_vars("quaternion_part")),
        (ESTIMATES.isel(state=SHUFFLED), DATA.drop_vars("quaternion_part")),
        (ESTIMATES, DATA.drop_sel(state="bias")),
    ],
)
def test_a_rotation_scores_as_its_three_errors_would(estimates, data):
    scores = pbkn.score(estimates, data)
    xr.testing.assert_allclose(scores.drop_dims("rotation"), pbkn.score(*PLAIN))
    assert float(scores["rms_angle"].sel(rotation="q")) == pytest.approx(ANGLE)
    assert scores["rms_angle_interval"][0] < ANGLE < scores["rms_angle_interval"][1]


def test_the_parts_need_not_be_neighbours_and_batches_score_as_the_whole():
    parts = [{"trajectory": slice(7)}, {"trajectory": slice(7, None)}]
    batches = ([whole.isel(p) for p in parts] for whole in (ESTIMATES, DATA.isel(state=SHUFFLED)))
    assert float(pbkn.score(*batches)["nll"]) == pytest.approx(float(pbkn.score(*PLAIN)["nll"]))


@pytest.mark.parametrize("degrees", [1e-6, 90, 179.999, 180])
def test_the_angle_is_exact_up_to_half_a_turn(degrees):
    errors = np.zeros((2, 40, 6))
    errors[..., 1:4] = np.radians(degrees) * np.array([2, -1, 2]) / 3
    scores = pbkn.score(*tumble(2, 40, errors=errors)[:2])
    assert np.degrees(scores["rms_angle"].item()) == pytest.approx(degrees, rel=1e-6)
    expected = np.abs(errors[0, 0, 1:4])
    np.testing.assert_allclose(scores["rmse_by_state"][1:4], expected, rtol=1e-6)


def test_what_is_missing_stays_missing_and_spreads_no_further():
    estimates, data, plain = tumble()
    data["truth"][0, ::2, 2] = plain[1]["truth"][0, ::2, 1:4] = np.nan
    for each in (estimates, plain[0]):
        each["estimate"][1, :5] = each["estimate"][2, 50:] = np.nan
        each["covariance"][..., -1] = each["covariance"][..., -1, :] = np.nan
    estimates["estimate"][3, 9, 1:5], plain[0]["estimate"][3, 9, 1:4] = 0, np.nan
    with pytest.warns(pbkn.PbknWarning, match="10 of 1,195 rows lost"):
        found, expected = pbkn.score(estimates, data), pbkn.score(*plain)
    xr.testing.assert_allclose(found.drop_dims("rotation"), expected)


def test_an_unlabelled_rotation_is_not_scored():
    data = DATA.copy(deep=True)
    data["truth"][..., 1:5] = np.nan
    xr.testing.assert_allclose(
        pbkn.score(ESTIMATES, data), pbkn.score(PLAIN[0], PLAIN[1].sel(state=["x", "y"]))
    )


@pytest.mark.parametrize(
    ("parts", "expected"),
    [
        (["q0", "q1", "q2", "q3", "p.w", "p.x", "p.y", "p.z"], ["q", "p"]),
        (["q_w", "q_x", "q_y", "q_z", "qa", "qb", "qc", "qd"], ["q_rotation", "q_rotation2"]),
        (list("wxyzabcd"), ["rotation", "rotation2"]),
    ],
)
def test_each_rotation_gets_names_of_its_own(parts, expected):
    coords = {"state": parts, "quaternion_part": ("state", np.arange(8))}
    estimates = xr.Dataset({"estimate": (VECTOR, [[[1, 0, 0, 0] * 2]])}, coords)
    truth = [np.cos(0.1), np.sin(0.1), 0, 0, np.cos(0.3), 0, 0, np.sin(0.3)]
    scores = pbkn.score(estimates, xr.Dataset({"truth": (VECTOR, [[truth]])}, coords))
    assert scores["state"].values.tolist() == [f"{q}_{axis}" for q in expected for axis in "xyz"]
    np.testing.assert_allclose(scores["rmse_by_state"], [0.2, 0, 0, 0, 0, 0.6], atol=1e-12)


def test_regions_count_a_quaternion_as_three():
    regions = Regions.from_estimates(ESTIMATES, DATA, ["x", *QUATERNION])
    distances = np.einsum(
        "nti,ij,ntj->nt", *[ERRORS[..., :4], np.linalg.inv(S[:4, :4])], ERRORS[..., :4]
    )
    np.testing.assert_allclose(regions.radii, np.sort(np.sqrt(distances), None), rtol=1e-6)
    own = ESTIMATES.assign(radius=2.5).assign_coords(is_labelled=("state", np.arange(7) < 5))
    scores = pbkn.score(own.assign_attrs(level=0.9), DATA)
    assert scores["radius_coverage"] == (distances <= 2.5**2).mean()
    assert float(scores["radius_ratio"]) == pytest.approx(2.5 / stats.chi.ppf(0.9, 4))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: pbkn.score(ESTIMATES, DATA.sel(state=["x", "qw", "qz"])), "'qw', 'qz' are not"),
        (lambda: pbkn.plots.errors(ESTIMATES, DATA, states=["qz"]), "only 'qz' of .* 'q_z'"),
        (lambda: Regions.from_estimates(ESTIMATES, DATA, QUATERNION[1:]), "Name all four"),
        (lambda: pbkn.score(ESTIMATES, DATA * 0), "far from unit length in 1,200 rows"),
        (
            lambda: pbkn.score(
                ESTIMATES, DATA.assign_coords(quaternion_part=("state", [-1, 1, 2, 3, 0, -1, -1]))
            ),
            "disagree",
        ),
    ],
)
def test_what_is_no_rotation_is_refused(call, message):
    with pytest.raises(pbkn.PbknError, match=message):
        call()


@pytest.mark.parametrize("rate", [(0, 0.2, 0), (0.1, -0.2, 0.3)])
def test_the_track_of_a_steady_turn_is_a_straight_line(rate):
    # Two or three whole turns: through ±90° of pitch, 180° and every change of sign.
    estimates, data, (_, errors) = tumble(1, 60, rate=rate)
    figure = pbkn.plots.track(estimates, data, states=QUATERNION)
    for axis, axes in enumerate(figure.axes):
        truth = rate[axis] * np.arange(60)
        np.testing.assert_allclose(drawn(axes, "truth")[:, 1], truth, atol=1e-9)
        error = errors["truth"][0, :, 1 + axis]
        np.testing.assert_allclose(drawn(axes, "estimate")[:, 1], truth - error, atol=1e-9)
    assert len(figure.axes) == 3
    assert len(pbkn.plots.track(estimates, data).axes) == 4  # x against y comes first


def test_arviz_gets_turns_from_the_mean_of_the_draws():
    rng = np.random.default_rng(0)
    turns = 0.1 * rng.normal(size=(1, 50, 20, 60, 3))
    turns = np.concatenate([turns, -turns], 1)  # so that their mean is exactly the estimate
    draws = np.tile(ESTIMATES["estimate"].values, (1, 100, 1, 1, 1))
    draws[..., 1:5] = turned(turns, draws[..., 1:5]) * rng.choice([-1, 1], (1, 100, 20, 60, 1))
    draws[..., 0, 0, :] = np.nan
    ensemble = xr.Dataset({"state_draw": (("chain", "draw", *VECTOR), draws)}, COORDS)
    container = pbkn.to_arviz(ensemble, DATA.drop_vars("quaternion_part"))
    assert list(container.observed_data.data_vars) == AXES[:5]
    np.testing.assert_allclose(container.observed_data["q_y"], ERRORS[..., 2].ravel()[1:])
    expected = turns[..., 1].reshape(1, 100, -1)[..., 1:]
    np.testing.assert_allclose(container.posterior_predictive["q_y"], expected, atol=1e-12)


def test_the_angle_is_shown_in_degrees(tmp_path):
    scores, degrees = pbkn.score(ESTIMATES, DATA), np.degrees(ANGLE)
    assert f"RMS angle of q (degrees) {degrees:.4g}" in " ".join(as_text({"f": scores}).split())
    found = json.loads(as_json(scores))
    assert (found["rotations"], found["rms_angle_degrees"]) == (["q"], [pytest.approx(degrees)])
    page = Page(pbkn.report({"f": ESTIMATES}, DATA, tmp_path / "r.html", states=STATES[1:5]))
    assert f"{degrees:.2f}°" in page.text
    assert sum("turn since the start, rad" in plot for plot in page.plots) == 3
