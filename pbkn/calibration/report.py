"""One self-contained HTML page that compares filters."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jinja2
import numpy as np
import xarray as xr

from pbkn.calibration import overall_panels, track_panels
from pbkn.calibration.canvas import image, title_of
from pbkn.calibration.checks import check
from pbkn.calibration.comparison import chosen, each_filter
from pbkn.calibration.matching import Batches
from pbkn.calibration.rows import Rows
from pbkn.calibration.scores import omissions, score_rows
from pbkn.calibration.verdicts import figure, judge
from pbkn.common.files import PathLike, check_writable, replacing

# These bound the size of the file, whatever the size of the data.
_STATES_PLOTTED = 4
_ROWS_OF_THE_SAMPLE = 1000


class _Entry(NamedTuple):
    """All that the page says of one filter."""

    name: str
    scores: dict[str, Any]
    states: list[dict[str, Any]]
    plotted: list[str]
    reason: str
    resampled: str
    omissions: list[str]
    images: dict[str, list[tuple[str, str]]]  # by section: titles and data URLs


def _as_python(scores: xr.Dataset) -> dict[str, Any]:
    return {str(name): value.values.tolist() for name, value in scores.variables.items()}


def _entry(name: str, rows: Rows, trajectory: object, states: Sequence[str] | None) -> _Entry:
    checks = check(rows)
    scores = score_rows(rows, checks).drop_dims(["step", "trajectory", "state_bis"])
    plotted = chosen(rows, states)[: _STATES_PLOTTED if states is None else None]
    shown = track_panels.select(rows, trajectory, _ROWS_OF_THE_SAMPLE)
    has_epistemic = scores["epistemic_share"] > 0
    sections = {
        "reliability": overall_panels.reliability(rows, checks),
        "pit": overall_panels.pit(rows, checks, plotted),
        "apec_eec": overall_panels.apec_eec(rows, plotted),
        "track": track_panels.track(rows, shown, plotted[:2]),
        "errors": track_panels.errors(rows, shown, plotted),
        "shares": overall_panels.shares(rows, plotted) if has_epistemic else [],
    }
    return _Entry(
        name=name,
        scores=_as_python(scores.drop_dims("state")),
        states=[_as_python(scores.isel(state=index)) for index in range(scores.sizes["state"])],
        plotted=[rows.states[index] for index in plotted],
        reason=judge(scores, rows.covariance_note).reason,
        resampled=scores.attrs["resampled"],
        omissions=omissions(scores),
        images={
            section: [(title_of(name, panel), image(name, panel)) for panel in panels]
            for section, panels in sections.items()
        },
    )


def _template() -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("pbkn.calibration", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.tests["known"] = lambda value: not np.isnan(value).any()
    environment.filters.update(
        figure=figure,
        fixed=lambda value: (f"{value:.2f}" if abs(value) < 100 else figure(value)).replace(
            "-", "−"
        ),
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
        The data with its `truth`.
    path : str or path
        Where to write the page. An earlier file is replaced only once the new one is whole.
    trajectory : optional
        The name of the sample track. By default, the one with the most labels.
    states : list of str, optional
        The states to plot; by default the first four that are labelled. The tables cover all.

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
    entries = [
        _entry(name or "estimates", rows, trajectory, states)
        for name, rows in each_filter(estimates, data)
    ]
    page = _template().render(filters=entries, sample_rows=_ROWS_OF_THE_SAMPLE)
    with replacing(path) as scratch:
        scratch.write_text(page, encoding="utf-8", errors="replace")
    return Path(path).expanduser()
