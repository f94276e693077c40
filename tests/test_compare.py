"""`compare`, and ArviZ's own comparison."""

import arviz
import numpy as np
import pytest
from scipy.stats import multivariate_normal

import pbkn

NOISE = {"Q": 0.01, "R": 4.0}
RIGHT, WRONG = (pbkn.models.constant_velocity(["x"], **own) for own in (NOISE, {"Q": 1, "R": 0.1}))
DATA = pbkn.simulate(RIGHT, trajectories=12, steps=50)


def own(ss):
    return pbkn.fit(ss, DATA, method="ekf")


def test_it_tells_a_real_difference_from_chance():
    methods = {"mine": own(WRONG), "informed": own(RIGHT), "tuned": "ekf_tuned"}
    table = pbkn.compare(WRONG, DATA, methods, progress=False)
    assert table.method.values.tolist() == list(methods)
    assert table.rmse[1] == pytest.approx(float(pbkn.score(own(RIGHT).predict(DATA), DATA).rmse))
    low, high = table.rmse_difference_interval.values.T
    assert low[0] > 0
    assert (low[1:] < 0.01).all() and (high >= 0).all()
    assert table.seconds.values[0] == 0 < table.seconds.values[2]
    assert "mine" in table.attrs["summary"]


@pytest.mark.parametrize("data", [DATA.isel(trajectory=[0]), DATA.drop_vars("truth")])
def test_one_recording_or_no_truth(data):
    table = pbkn.compare(WRONG, data, ["ekf", "ekf_tuned"], progress=False)
    assert table.nll.idxmin() == "ekf_tuned"


def test_with_test_data_it_fits_once_on_all_of_the_data():
    test = pbkn.simulate(RIGHT, trajectories=5, steps=50, seed=1)
    wanted = pbkn.score(pbkn.fit(RIGHT, DATA, method="ekf_tuned").predict(test), test)
    table = pbkn.compare(RIGHT, DATA, ["ekf_tuned"], test, progress=False)
    for name in ("rmse", "nll", "coverage"):
        assert table[name].item() == pytest.approx(float(wanted[name]))


@pytest.mark.parametrize("methods", ["bkn", [], iter([]), ["ekf_tuned", "ukf"]])
def test_bad_methods(methods):
    with pytest.raises(pbkn.PbknError, match="method"):
        pbkn.compare(RIGHT, DATA, methods)


def test_a_setting_goes_to_the_methods_that_have_it():
    methods, settings = ["ekf", "ekf_tuned", "ekf_robust"], {"without": ["delay"], "loss": "nll"}
    table = pbkn.compare(RIGHT, DATA, methods, DATA, progress=False, steps=0, **settings)
    assert np.isfinite(table.rmse).all()


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"method": "ekf"}, "methods="),
        ({"sed": 1}, "no argument 'sed'"),
        ({"test": []}, "list of Datasets is empty"),
        ({"data": DATA.isel(trajectory=[0], step=[0, 1])}, "too short"),
    ],
)
def test_bad_arguments(given, message):
    with pytest.raises(pbkn.PbknError, match=message):
        pbkn.compare(RIGHT, methods=["ekf"], progress=False, **{"data": DATA} | given)


@pytest.mark.filterwarnings("ignore::UserWarning", "ignore::RuntimeWarning")
@pytest.mark.parametrize("data", [DATA, DATA.drop_vars("truth")], ids=["labels", "observations"])
def test_arviz_compares_by_the_log_likelihood(data, robot_filter, robot_data):
    found = {"right": own(RIGHT), "wrong": own(WRONG)}
    found = {name: pbkn.to_arviz(filt.sample(data, draws=4), data) for name, filt in found.items()}
    right, wrong = (next(iter(each["log_likelihood"].values())) for each in found.values())
    assert right.mean() > wrong.mean()
    if "truth" in data:
        row = own(RIGHT).predict(data).isel(trajectory=0, step=3)
        wanted = multivariate_normal(row.estimate, row.covariance).logpdf(data.truth[0, 3])
        assert right[0, 0, 3] == pytest.approx(wanted)
    data = robot_data if "truth" in data else robot_data.drop_vars("truth")
    ensembles = {
        k: robot_filter("bkn", k).sample(data, draws=50) for k in ("mc_dropout", "gaussian")
    }
    table = arviz.compare({name: pbkn.to_arviz(each, data) for name, each in ensembles.items()})
    assert np.isfinite(table.filter(like="elpd")).all(axis=None)
