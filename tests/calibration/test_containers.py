import warnings

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from scipy import stats

import pbkn
from tests.calibration.kalman import VECTOR, run

with warnings.catch_warnings():
    warnings.simplefilter("ignore", FutureWarning)  # 0.23 announces version 1
    import arviz

OLD = arviz.__version__.startswith("0.")
SAMPLED = ("chain", "draw", *VECTOR)


@pytest.fixture
def sampled():
    """Draws from an exact Kalman filter, with rows that lack a label or an estimate."""
    estimates, data = run(8, 10)
    root = np.linalg.cholesky(estimates["covariance"].values)
    noise = np.random.default_rng(0).normal(size=(1, 400, 8, 10, 2, 1))
    members = np.broadcast_to(estimates["estimate"].values, noise.shape[:-1])
    draws = members + (root @ noise)[..., 0]
    draws[:, :, 0, :2] = np.nan
    data["truth"][1, 5:, 1] = np.nan
    ensemble = {"state_draw": (SAMPLED, draws), "member_estimate": (SAMPLED, members)}
    return xr.Dataset(ensemble, data.coords), data, estimates


def test_each_draw_sits_beside_its_own_truth(sampled):
    ensemble, data, estimates = sampled
    container = pbkn.to_arviz(ensemble.isel(trajectory=slice(None, None, -1)), data)
    observed, drawn = container.observed_data["v"], container.posterior_predictive["v"]
    assert isinstance(container, arviz.InferenceData if OLD else xr.DataTree)
    assert (container.observed_data["x"].size, observed.size) == (78, 73)
    own = estimates.sel(
        trajectory=container.constant_data["v_trajectory"], state="v", state_bis="v"
    )
    own = own.isel(step=container.constant_data["v_step"])
    pit = stats.norm.cdf(observed, own["estimate"], own["covariance"] ** 0.5)
    np.testing.assert_allclose((drawn <= observed).mean(("chain", "draw")), pit, atol=0.1)


@pytest.mark.filterwarnings("ignore::matplotlib.MatplotlibDeprecationWarning")  # ArviZ's own
def test_arviz_draws_its_posterior_predictive_plots(sampled):
    container = pbkn.to_arviz(*sampled[:2])
    tools = ["plot_ppc", "plot_bpv"] if OLD else ["plot_ppc_dist", "plot_ppc_pit", "plot_ppc_tstat"]
    options = {"num_pp_samples": 5} if OLD else {}
    for tool in tools:
        getattr(arviz, tool)(container, **(options if tool == "plot_ppc" else {}))
        panels = [axes for axes in plt.gcf().axes if axes.lines]
        plt.close("all")
        assert len(panels) == 2
        assert all(np.isfinite(axes.dataLim.bounds).all() for axes in panels)


def test_arviz_summarises_it_and_reads_it_back(sampled, tmp_path):
    container = pbkn.to_arviz(*sampled[:2])
    table = arviz.summary(container, group="posterior_predictive", kind="stats", round_to=6)
    means = container.posterior_predictive["x"].mean(("chain", "draw"))
    np.testing.assert_allclose(table["mean"][:78], means, atol=1e-4)
    container.to_netcdf(str(tmp_path / "ensemble.nc"))
    back = arviz.from_netcdf(str(tmp_path / "ensemble.nc"))
    xr.testing.assert_equal(back.posterior_predictive["v"], container.posterior_predictive["v"])


def test_angles_are_drawn_on_the_same_turn_as_the_truth():
    draws = np.array([3.0, 3.1, -3.1, -3.0]).reshape(1, 4, 1, 1, 1)
    coords = {"state": ["heading"], "is_angle": ("state", [True])}
    data = xr.Dataset({"truth": (VECTOR, [[[3.05]]])}, coords)
    container = pbkn.to_arviz(xr.Dataset({"state_draw": (SAMPLED, draws)}), data)
    expected = [3.0, 3.1, 2 * np.pi - 3.1, 2 * np.pi - 3.0]
    np.testing.assert_allclose(container.posterior_predictive["heading"].values.ravel(), expected)


def test_state_names_that_clash_or_that_netcdf_forbids_are_changed(sampled):
    ensemble, data = (part.assign_coords(state=["draw", "m/s"]) for part in sampled[:2])
    assert list(pbkn.to_arviz(ensemble, data).observed_data.data_vars) == ["draw_", "m_s"]


def test_what_is_not_a_labelled_ensemble_is_explained(sampled):
    ensemble, data, estimates = sampled
    with pytest.raises(pbkn.PbknError, match=r"filt\.sample"):
        pbkn.to_arviz(estimates, data)
    with pytest.raises(pbkn.PbknError, match="No row has both"):
        pbkn.to_arviz(ensemble, data * np.nan)
