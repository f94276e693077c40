"""Fits with a stated accuracy in place of the truth: docs/reports/without_truth.md."""

from functools import partial

import numpy as np
import torch
import xarray as xr
from support import pages, runner, tasks
from support.measures import scores
from support.pages import number
from support.runner import Result, Settings
from support.scenarios import SCENARIOS

import pbkn

REAL = ("nclt_gps", "nclt_odometry", "mot17", "labyrinth")


def data_sheet(ss: pbkn.StateSpace, train: xr.Dataset) -> dict[str, float]:
    """Each channel's RMS error in the training part. These models' h reads only labelled states."""
    x = torch.tensor(train.truth.fillna(0).values)
    expected = (
        ss.h(x, torch.tensor(train.controls.values)) if "range" in ss.observations else ss.h(x)
    )
    errors = (train.observed - expected.numpy()).where(train.truth.notnull().any("state"))
    rms = np.sqrt((errors**2).mean(["trajectory", "step"]))
    return dict(zip(ss.observations, rms.values.tolist(), strict=True))


def real(name: str, variant: str, factor: float, how: Settings) -> Result:
    ss, train, test = tasks.load(name, how)
    accuracy = {channel: factor * value for channel, value in data_sheet(ss, train).items()}
    filt = how.fit(ss, train.drop_vars("truth"), variant, 0, accuracy=accuracy)
    return scores(filt.predict(test), test)


def simulated(how: Settings) -> Result:
    scenario = SCENARIOS["navigation"]
    train, test = (scenario.simulate([0], how.size(300, 9), 50, seed) for seed in (0, 1))
    filt = how.fit(scenario.model(), train.drop_vars("truth"), "bkn", 0, accuracy={"x": 1, "y": 1})
    ours, best = scores(filt.predict(test), test), scores(scenario.informed(0, test), test)
    return ours | {"excess": ours["mse_db"] - best["mse_db"]}


def main() -> None:
    how = runner.settings(__doc__, recordings=True)
    jobs = {"simulated": partial(simulated, how)}
    cases = [(name, "bkn", 1.0) for name in REAL] + [("nclt_gps", "ekf_tuned", 1.0)]
    cases += [("nclt_gps", "bkn", 0.5)]
    cases = cases[: how.size(len(cases), 1)] if how.recordings else []
    jobs |= {"/".join(map(str, case)): partial(real, *case, how) for case in cases}
    results = runner.run("without_truth", jobs, how)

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
    if cases:
        rows = (
            [name, f"`{v}`", f"× {k:g}", *cells(results[f"{name}/{v}/{k}"])] for name, v, k in cases
        )
        tables["real"] = pages.table(["Task", "Method", "Accuracy", *header], rows)
    pages.fill("without_truth.md", tables, how)


if __name__ == "__main__":
    main()
