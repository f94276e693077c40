import base64
import re
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pytest
from scipy import stats

import pbkn
from pbkn.cli.scores import as_text
from tests.calibration.kalman import from_errors, run, scaled

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")


class Page(HTMLParser):
    """A report's tags, its text, and the text in each of its plots."""

    def __init__(self, path):
        super().__init__()
        self.tags, self.parts, self.links, self.plots = set(), [], [], []
        self.feed(path.read_text(encoding="utf-8"))
        self.text = " ".join(" ".join(self.parts).split())

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.links += [value for name, value in attrs if name in ("src", "href")]
        if tag == "img":
            svg = ElementTree.fromstring(base64.b64decode(dict(attrs)["src"].split(",")[1]))
            self.plots.append([node.text for node in svg.findall(".//{*}text")])

    def handle_data(self, data):
        self.parts.append(data)


def test_it_opens_with_a_verdict_for_each_filter_and_needs_no_other_file(tmp_path):
    estimates, data = run(gap=slice(5, 9))
    data = data.sel(state=["x"])
    broken = scaled(estimates, 1 / 9).assign(epistemic=estimates["covariance"] / 90)
    broken["covariance"][0, :3] = 0
    filters = {"exact": estimates, "tight": broken, "bare": estimates.drop_vars("covariance")}
    page = Page(pbkn.report(filters, data, tmp_path / "report.html"))
    rmse = np.sqrt(((data["truth"] - estimates["estimate"]) ** 2).mean())
    opening = page.text[: page.text.index("Reliability")]
    assert f"exact calibrated {rmse:.3f}" in opening
    assert "tight overconfident The error bars should be" in opening
    assert "3 of 1,200 rows have a singular" in opening
    assert "bare no covariance" in opening
    assert len(page.plots) == 3 * 5 + 1  # only one filter has an epistemic part
    assert all(link.startswith("data:") for link in page.links)
    assert not page.tags & {"script", "link"}


def test_names_from_users_stay_text(tmp_path):
    name, states, track = '"><b>$\\f{$', ["<i>$\\x{$", "速度&\x00{{1}}"], "</svg><u>$^$"
    estimates, data = run(1, 200)
    coords = {"state": states, "trajectory": [track]}
    estimates = estimates.assign_coords(coords | {"state_bis": states})
    estimates["epistemic"] = estimates["covariance"] / 2
    page = Page(pbkn.report({name: estimates}, data.assign_coords(coords), tmp_path / "r.html"))
    assert not page.tags & {"b", "i", "u", "svg"}
    assert name in page.text and all(state in page.text for state in states)
    assert all(any(text.startswith(name) for text in plot) for plot in page.plots)
    in_plots = " ".join(text for plot in page.plots for text in plot)
    assert states[0] in in_plots and track in in_plots and "速度& {{1}}" in in_plots


@pytest.mark.parametrize("shape", [(1, 200_000, 1), (50_000, 4, 1), (20, 20, 12)])
def test_the_file_stays_small_however_large_the_data(tmp_path, shape):
    estimates, data = from_errors(np.random.default_rng(0).normal(size=shape))
    path = pbkn.report({"large": estimates}, data, tmp_path / "report.html")
    assert path.stat().st_size < 500_000
    assert "large calibrated" in Page(path).text


@pytest.mark.parametrize(("error", "variance"), [(1, 1), (0, 0)])
def test_a_single_row_still_gets_a_report(tmp_path, error, variance):
    estimates, data = from_errors(np.full((1, 1, 2), float(error)), variance * np.eye(2))
    page = Page(pbkn.report({"one": [estimates]}, [data], tmp_path / "report.html"))
    assert ("one inconclusive" if variance else "one overconfident") in page.text
    assert "nan" not in page.text.lower().split()


def test_a_filter_that_diverges_is_reported_in_readable_numbers(tmp_path):
    estimates, data = from_errors(np.ones((1, 300, 1)))
    estimates["estimate"][0, :, 0] = 10.0 ** np.arange(300)
    page = Page(pbkn.report({"wild": estimates}, data, tmp_path / "report.html"))
    assert "wild overconfident rows left out" in page.text
    assert not re.search(r"[\d,]{20}", page.text)


def test_a_failure_names_the_filter_and_leaves_the_earlier_file(tmp_path):
    estimates, data = run()
    path = tmp_path / "report.html"
    path.write_text("earlier")
    with pytest.raises(pbkn.PbknError, match="Filter 'short'"):
        pbkn.report({"short": estimates.isel(step=slice(3))}, data, path)
    assert path.read_text() == "earlier"
    with pytest.raises(pbkn.PbknError, match="folder does not exist"):
        pbkn.report({"exact": estimates}, data, tmp_path / "absent" / "report.html")


@pytest.mark.parametrize("ratio", [1, 1.3])
def test_a_radius_that_is_not_the_gaussian_one_is_shown_beside_the_coverage(tmp_path, ratio):
    errors, note = np.random.default_rng(0).standard_t(5, (20, 50, 1)), "It rests on s0 = 2."
    estimates, data = from_errors(errors)
    radius = ratio * stats.norm.ppf(0.975)
    estimates = estimates.assign(radius=radius).assign_attrs(level=0.95, accuracy_note=note)
    held, scores = f"{(abs(errors) <= radius).mean():.1%}", pbkn.score(estimates, data)
    text = " ".join(as_text({"f": scores}).split())
    page = Page(pbkn.report({"f": estimates}, data, tmp_path / "report.html"))
    assert (f"Own radius holds (ideal 95%) {held}" in text) == (ratio != 1)
    assert ("Own radius" in page.text) == (ratio != 1)
    for shown in (text, page.text):
        assert (f"1.30 times the Gaussian one, holds {held}" in shown) == (ratio != 1)
        assert note in shown
