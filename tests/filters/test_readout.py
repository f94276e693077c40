"""The readout, on a state that no sensor shows and that the model knows nothing of."""

import numpy as np
import pytest
import torch
from scipy.signal import lfilter

import pbkn
from tests.systems import assert_same, coverage, errors, quick_fit, rows_of, values_of, with_layers

SS = pbkn.StateSpace(
    lambda x, u: x * torch.tensor([0.9, 0.0], dtype=torch.float64) + u * torch.tensor([0.1, 0.0]),
    lambda x: x[..., :1],
    states=["speed", "slip"],
    observations=["speed"],
    inputs=["throttle"],
)


def logs(seed, size=1.0, count=16):
    """The slip follows the throttle of the last few dozen rows."""
    rng = np.random.default_rng(seed)
    throttle, shocks, noise, rest = rng.normal(size=(4, count, 150, 1))
    throttle *= size
    speed = lfilter([1], [1, -0.9], 0.1 * throttle + 0.05 * shocks, axis=1)
    slip = lfilter([0.04], [1, -0.96], throttle, axis=1) + 0.02 * rest
    given = {"observed": speed + 0.1 * noise, "truth": np.dstack([speed, slip])}
    return pbkn.dataset(SS, **given, controls=throttle)


@pytest.fixture(scope="module")
def filters():
    """With the readout, and without."""
    filt = quick_fit(SS, logs(0), 60, folds=2)
    return filt, with_layers(filt, filt._fitted.method.used - {"readout"})


def test_it_finds_the_pattern_and_its_error_bars_hold(filters):
    data = logs(1)
    ours, plain = (filt.predict(data) for filt in filters)
    assert errors(ours, data, "slip").std() < 0.7 * errors(plain, data, "slip").std()
    assert errors(ours, data, "speed").std() < 1.02 * errors(plain, data, "speed").std()
    assert 0.9 < coverage(ours, data, "slip") < 0.995


@pytest.mark.filterwarnings("ignore::pbkn.PbknWarning")
def test_it_fades_outside_what_it_was_trained_on(filters):
    def shift(data):
        ours, plain = (filt.predict(data).estimate.sel(state="slip") for filt in filters)
        return float(abs(ours - plain)[:, 20:].median())

    assert shift(logs(1, size=30)) < 0.1 * shift(logs(1))


def test_it_runs_in_torch_in_a_stream_and_from_a_file(filters, tmp_path):
    filt, data = filters[0], logs(1, count=1).isel(step=slice(20))
    wanted = filt.predict(data)
    assert_same(filt.predict(data, backend="torch"), wanted)
    filt.save(tmp_path / "filter")
    tracker = pbkn.load(tmp_path / "filter").stream()
    last = [tracker.step(**row) for row in rows_of(data, 0)[0]][-1]
    assert_same(values_of(last), wanted.isel(trajectory=0, step=-1))


def test_smoothing_does_not_mend_again_what_it_has_mended():
    """The model wrongly says that the slip drives the speed, which misleads the smoother."""
    F, B = torch.tensor([[0.9, 0.3], [0.0, 0.9]]).double(), torch.tensor([0.1, 0.0])
    ss = pbkn.StateSpace(
        lambda x, u: x @ F.T + u * B,
        lambda x: x[..., :1],
        states=["speed", "slip"],
        observations=["speed"],
        inputs=["throttle"],
    )
    filt, data = quick_fit(ss, logs(0), 60, folds=2), logs(1)
    forward, smoothed = filt.predict(data), filt.smooth(data)
    for name in ss.states:
        assert errors(smoothed, data, name).std() < 1.02 * errors(forward, data, name).std()
        assert 0.9 < coverage(smoothed, data, name) < 0.995
    filt._fitted.method.hindsight.fill_(1.0)
    whole = pbkn.Filter(filt._fitted).smooth(data)
    assert errors(whole, data, "slip").std() > 1.2 * errors(forward, data, "slip").std()
