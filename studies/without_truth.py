"""Fits with a stated accuracy in place of the truth: docs/reports/without_truth.md."""

import time

import numpy as np
import statsmodels.api as sm
import torch
import xarray as xr
from scipy.linalg import block_diag
from support import pages, runner, tasks
from support.measures import medians, scores
from support.pages import number
from support.runner import Result, Settings
from support.scenarios import SCENARIOS

import pbkn

REAL = ("nclt_gps", "nclt_odometry", "mot17", "labyrinth")
FORECASTERS, WEEKS_IN_A_YEAR = ("statsmodels", "ekf_tuned", "ekf_robust", "bkn"), 365.25 / 7


def data_sheet(ss: pbkn.StateSpace, train: xr.Dataset) -> dict[str, float]:
    """Each channel's RMS error in the training part. These models' h reads only labelled states."""
    x = torch.tensor(train.truth.fillna(0).values)
    expected = (
        ss.h(x, torch.tensor(train.controls.values)) if "range" in ss.observations else ss.h(x)
    )
    errors = (train.observed - expected.numpy()).where(train.truth.notnull().any("state"))
    rms = np.sqrt((errors**2).mean(["trajectory", "step"]))
    return dict(zip(ss.observations, rms.values.tolist(), strict=True))


def real(name: str, variant: str, factor: float, seed: int, how: Settings) -> Result:
    ss, train, test = tasks.load(name, how)
    accuracy = {channel: factor * value for channel, value in data_sheet(ss, train).items()}
    filt = how.fit(ss, train.drop_vars("truth"), variant, seed, accuracy=accuracy)
    return scores(filt.predict(test), test)


def simulated(seed: int, how: Settings) -> Result:
    scenario = SCENARIOS["navigation"]
    train, test = (scenario.simulate([0], how.size(300, 9), 50, own) for own in (seed, 100))
    filt = how.fit(
        scenario.model(), train.drop_vars("truth"), "bkn", seed, accuracy={"x": 1, "y": 1}
    )
    ours, best = scores(filt.predict(test), test), scores(scenario.informed(0, test), test)
    return ours | {"excess": ours["mse_db"] - best["mse_db"]}


def carbon_dioxide(method: str, seed: int, how: Settings) -> Result:
    """A trend with two harmonics of the year. It forecasts a year ahead over the last ten years."""
    series = sm.datasets.co2.load_pandas().data.co2.to_numpy()[: how.size(10_000, 700)]
    first, weeks, began = len(series) - how.size(520, 60), 52, time.process_time()
    if method == "statsmodels":
        seasons = [{"period": WEEKS_IN_A_YEAR, "harmonics": 2}]
        model = sm.tsa.UnobservedComponents(series[:first], "lltrend", freq_seasonal=seasons)
        fitted = model.fit(disp=False, maxiter=500)
        seconds, ends = time.process_time() - began, range(first - weeks, len(series) - weeks)
        whole = fitted.apply(series)
        found = [whole.get_prediction(end + 1, end + weeks, dynamic=True) for end in ends]
        mean, variance = np.array(
            [[own.predicted_mean[-1], own.var_pred_mean[-1]] for own in found]
        ).T
    else:
        turns = (2 * np.pi * k / WEEKS_IN_A_YEAR for k in (1, 2))
        F = block_diag(
            [[1, 1], [0, 1]], *([[np.cos(a), np.sin(a)], [-np.sin(a), np.cos(a)]] for a in turns)
        )
        ss = pbkn.StateSpace.linear(F, [[1, 0, 1, 0, 1, 0]])
        data = pbkn.dataset(ss, observed=series[:, None])
        filt = how.fit(ss, data.isel(step=slice(first)), method, seed)
        seconds, own = time.process_time() - began, filt.forecast(data, ahead=weeks)
        mean, variance = (
            each.values[0, first:, 0]
            for each in (own.predicted_observation, own.innovation_variance)
        )
    error = mean - series[first:]
    inside = (np.abs(error) < 1.96 * np.sqrt(variance))[np.isfinite(error)]
    return {"rmse": np.sqrt(np.nanmean(error**2)), "inside": inside.mean(), "seconds": seconds}


def main() -> None:
    how = runner.settings(__doc__, recordings=True)
    jobs = how.seeded("simulated", "bkn", simulated)
    forecasters = FORECASTERS[: how.size(4, 2)]
    for method in forecasters:
        jobs |= how.seeded(f"co2/{method}", method, carbon_dioxide, method)
    cases = [(name, "bkn", 1.0) for name in REAL] + [("nclt_gps", "ekf_tuned", 1.0)]
    cases += [("nclt_gps", "bkn", 0.5)]
    cases = cases[: how.size(len(cases), 1)] if how.recordings else []
    for case in cases:
        jobs |= how.seeded("/".join(map(str, case)), case[1], real, *case)
    results = medians(runner.run("without_truth", jobs, how))

    def cells(found: Result) -> list[str]:
        return [
            number(found["rmse"], ".3g"),
            number(found["nll"]),
            number(found["radius_coverage"], ".1%"),
        ]

    header = ["RMSE", "NLL", "Inside the 95% radius"]
    found = results["simulated"]
    tables = {
        "simulated": pages.table(
            ["Over the informed filter", *header],
            [[f"{number(found['excess'], '+.2f')} dB", *cells(found)]],
        )
    }
    forms = {"rmse": ".2f", "inside": ".1%", "seconds": ".1f"}
    tables["co2"] = pages.table(
        ["Method", "RMSE (ppm)", "Inside the 95% interval", "Fit (s)"],
        (
            [f"`{own}`", *(number(results[f"co2/{own}"][key], form) for key, form in forms.items())]
            for own in forecasters
        ),
    )
    if cases:
        rows = (
            [name, f"`{v}`", f"× {k:g}", *cells(results[f"{name}/{v}/{k}"])] for name, v, k in cases
        )
        tables["real"] = pages.table(["Task", "Method", "Accuracy", *header], rows)
    pages.fill("without_truth.md", tables, how)


if __name__ == "__main__":
    main()
