"""One self-contained HTML page that compares filters."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jinja2
import numpy as np
import xarray as xr

from pbkn.calibration.checks import Checks, check
from pbkn.calibration.counts import omissions
from pbkn.calibration.faults import Episode, sentence
from pbkn.calibration.matching import Batches, batches
from pbkn.calibration.rows import Rows
from pbkn.calibration.scores import score_rows
from pbkn.calibration.summary import CANNOT_BE_CHECKED, has_own_radius, remarks, subject
from pbkn.calibration.verdicts import judge, three_digits
from pbkn.common.axes import share_a_unit
from pbkn.common.files import PathLike, check_writable, replacing
from pbkn.reporting import overall_panels, overview, track_panels
from pbkn.reporting.canvas import Panel, image, title_of
from pbkn.reporting.comparison import each_filter, leading, state_indices

# These bound the size of the file, whatever the size of the data.
_STATES_PLOTTED = 4
_ROWS_OF_THE_SAMPLE = 1000


class _Entry(NamedTuple):
    """All that the page says of one filter."""

    name: str
    subject: str
    has_truth: bool
    has_own_radius: bool
    scores: dict[str, Any]
    states: list[dict[str, Any]]
    rotations: list[dict[str, Any]]
    plotted: list[str]
    reason: str
    remarks: list[str]
    accuracy_note: str
    resampled: str
    omissions: list[str]
    episodes: list[Episode]
    faults: str
    images: dict[str, list[tuple[str, str]]]  # by section: titles and data URLs


def _as_python(scores: xr.Dataset) -> dict[str, Any]:
    return {str(name): value.values.tolist() for name, value in scores.variables.items()}


def _along(scores: xr.Dataset, dim: str) -> list[dict[str, Any]]:
    return [_as_python(scores.isel({dim: index})) for index in range(scores.sizes.get(dim, 0))]


def _panels(
    rows: Rows, checks: Checks, plotted: list[int], trajectory: object
) -> dict[str, list[Panel]]:
    """By section."""
    sections = {"reliability": overall_panels.reliability(rows, checks)}
    if not plotted:
        return sections
    shown = track_panels.select(rows, trajectory, _ROWS_OF_THE_SAMPLE)
    # Axes that the user named one by one are no whole rotation.
    tracked = leading(rows, plotted, 2) or plotted
    has_epistemic = (rows.epistemic_share[:, rows.labelled] > 0).any()
    return sections | {
        "pit": overall_panels.pit(rows, checks, plotted),
        "apec_eec": overall_panels.apec_eec(rows, plotted),
        "track": track_panels.track(rows, shown, tracked),
        "errors": track_panels.errors(rows, shown, plotted),
        "shares": overall_panels.shares(rows, plotted) if has_epistemic else [],
    }


def _overview(estimates: Batches, data: Batches, rows: Rows, trajectory: object) -> list[Panel]:
    """A forecast would only repeat its filter's."""
    is_forecast = batches(estimates, "estimates")[0].attrs.get("ahead", 0)
    if is_forecast or (rows.checked == "states" and not rows.episodes):
        return []
    return overview.panels(estimates, data, rows.episodes, trajectory)


def _entry(
    name: str, rows: Rows, opening: list[Panel], trajectory: object, states: Sequence[str] | None
) -> _Entry:
    checks = check(rows)
    scores = score_rows(rows, checks).drop_dims(["step", "trajectory", "state_bis"])
    plotted = [] if rows.checked == "nis" else state_indices(rows, states)
    if states is None:
        plotted = leading(rows, plotted, _STATES_PLOTTED)
    sections = {"overview": opening} | _panels(rows, checks, plotted, trajectory)
    return _Entry(
        name=name,
        subject=subject(rows),
        has_truth=rows.checked == "states",
        has_own_radius=has_own_radius(scores),
        scores=_as_python(scores.drop_dims(["state", "rotation"], errors="ignore")),
        states=_along(scores, "state"),
        rotations=_along(scores, "rotation"),
        plotted=[rows.states[index] for index in plotted],
        reason=judge(scores, rows.covariance_note).reason,
        remarks=remarks(scores, rows),
        accuracy_note=rows.accuracy_note,
        resampled=scores.attrs["resampled"],
        omissions=omissions(scores),
        episodes=rows.episodes,
        faults=sentence(rows.episodes) if rows.episodes else "",
        images={
            section: [(title_of(name, panel), image(name, panel)) for panel in panels]
            for section, panels in sections.items()
        },
    )


def _fixed(value: float) -> str:
    text = f"{value:z.2f}" if abs(value) < 100 else three_digits(value)
    return text.replace("-", "−")


def _template() -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("pbkn.reporting", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.tests["of_one_unit"] = share_a_unit
    environment.tests["known"] = lambda value: not np.isnan(value).any()
    environment.filters.update(
        three_digits=three_digits,
        degrees=lambda value: three_digits(np.degrees(value)) + "°",
        fixed=_fixed,
        percent=lambda value: "–" if np.isnan(value) else f"{value:.1%}",
        count=lambda value: f"{value:,}",
    )
    return environment.get_template("report.html.jinja")


def report(
    estimates: Mapping[str, Batches],
    data: Batches,
    path: PathLike,
    *,
    trajectory: object = None,
    states: Sequence[str] | None = None,
) -> Path:
    """Write one HTML file that says, for each filter, whether its error bars can be trusted.

    The file holds its own plots and has no scripts, so it can be mailed or archived.

    Parameters
    ----------
    estimates : dict
        Each filter's name, and its estimates as `score` takes them.
    data : xarray.Dataset or list of them
        The data. If it has no `truth`, the page checks the predictions of the observations.
    path : str or path
        Where to write the page. An earlier file is replaced only once the new one is whole.
    trajectory : optional
        The name of the sample track. By default, the one with the most labels.
    states : list of str, optional
        The states to plot; by default the first four that are labelled, and the first rotation.
        Without truth these are observations. The tables cover all.

    Returns
    -------
    pathlib.Path
        The page's path.

    Examples
    --------
    >>> import tempfile, numpy as np, pbkn
    >>> ss = pbkn.StateSpace.linear(np.eye(1), np.eye(1), Q=np.eye(1), R=np.eye(1))
    >>> data = pbkn.simulate(ss, trajectories=20, steps=20)
    >>> estimates = pbkn.fit(ss, data, method="ekf", progress=False).predict(data)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     pbkn.report({"ekf": estimates}, data, f"{folder}/report.html").name
    'report.html'
    """
    check_writable(path)
    named = isinstance(estimates, Mapping) and not isinstance(estimates, xr.Dataset)
    each: Any = estimates.values() if named else [estimates]
    entries = []
    for (name, rows), own in zip(each_filter(estimates, data), each, strict=True):
        opening = _overview(own, data, rows, trajectory)
        entries.append(_entry(name or "estimates", rows, opening, trajectory, states))
    page = _template().render(
        filters=entries, sample_rows=_ROWS_OF_THE_SAMPLE, cannot_be_checked=CANNOT_BE_CHECKED
    )
    with replacing(path) as scratch:
        scratch.write_text(page, encoding="utf-8", errors="replace")
    return Path(path).expanduser()
