"""The plots of the calibration report, as matplotlib figures.

Every function takes the same first arguments, and returns a `matplotlib.figure.Figure`.

estimates : xarray.Dataset, list of them, or dict
    One filter's estimates as `pbkn.score` takes them, or several filters' by name.
data : xarray.Dataset or list of them
    The data with its `truth`.
figure : matplotlib.figure.Figure, optional
    An empty figure to draw on, such as `plt.figure()` for a window. By default a new one that
    pyplot does not know of: keep it with its `savefig`.

Examples
--------
>>> import numpy as np, pbkn
>>> ss = pbkn.StateSpace.linear(np.eye(2), np.eye(2), Q=np.eye(2), R=np.eye(2))
>>> data = pbkn.simulate(ss, trajectories=20, steps=20)
>>> estimates = pbkn.fit(ss, data, method="ekf", progress=False).predict(data)
>>> len(pbkn.plots.errors({"ekf": estimates}, data).axes)  # a panel for each state
2
"""

from collections.abc import Callable, Sequence

from matplotlib.figure import Figure

from pbkn.calibration import overall_panels, track_panels
from pbkn.calibration.canvas import Panel, compose
from pbkn.calibration.checks import check
from pbkn.calibration.comparison import Filters, chosen, each_filter
from pbkn.calibration.matching import Batches
from pbkn.calibration.rows import Rows
from pbkn.common.errors import PbknError

__all__ = ["apec_eec", "errors", "pit", "reliability", "shares", "track"]


def _plot(
    estimates: Filters, data: Batches, figure: Figure | None, panels: Callable[[Rows], list[Panel]]
) -> Figure:
    named = [(name, panel) for name, rows in each_filter(estimates, data) for panel in panels(rows)]
    return compose(named, figure)


def reliability(estimates: Filters, data: Batches, *, figure: Figure | None = None) -> Figure:
    """How often the Gaussian region of each level holds the truth: a panel for each filter.

    Below the diagonal is overconfident. The band is ArviZ's simultaneous 95% band for the thinned
    rows. `pbkn.plots` describes the arguments.
    """
    return _plot(
        estimates, data, figure, lambda rows: overall_panels.reliability(rows, check(rows))
    )


def pit(
    estimates: Filters,
    data: Batches,
    *,
    states: Sequence[str] | None = None,
    figure: Figure | None = None,
) -> Figure:
    """The ECDF of each state's PIT on thinned rows, minus the uniform, in its simultaneous band.

    `states` names the curves: by default all labelled states. `pbkn.plots` describes the rest.
    """
    return _plot(
        estimates,
        data,
        figure,
        lambda rows: overall_panels.pit(rows, check(rows), chosen(rows, states)),
    )


def apec_eec(
    estimates: Filters,
    data: Batches,
    *,
    states: Sequence[str] | None = None,
    figure: Figure | None = None,
) -> Figure:
    """The claimed variance and the actual squared error by step, averaged over trajectories.

    Each of `states` gets a panel: by default all labelled states. `pbkn.plots` describes the rest.
    """
    return _plot(
        estimates, data, figure, lambda rows: overall_panels.apec_eec(rows, chosen(rows, states))
    )


def track(
    estimates: Filters,
    data: Batches,
    *,
    trajectory: object = None,
    states: Sequence[str] | None = None,
    figure: Figure | None = None,
) -> Figure:
    """One trajectory's estimate and truth, with 95% ellipses and the gaps in its observations.

    `trajectory` is a name: by default the one with the most labels. Two `states` are drawn
    against each other, and one against time: by default the first two that are labelled.
    `pbkn.plots` describes the rest.
    """

    def panels(rows: Rows) -> list[Panel]:
        indices = chosen(rows, states, labelled=states is None)
        if states is not None and len(indices) > 2:
            raise PbknError(f"A track shows one or two states, not {len(indices)}. Name fewer.")
        return track_panels.track(rows, track_panels.select(rows, trajectory), indices[:2])

    return _plot(estimates, data, figure, panels)


def errors(
    estimates: Filters,
    data: Batches,
    *,
    trajectory: object = None,
    states: Sequence[str] | None = None,
    figure: Figure | None = None,
) -> Figure:
    """One trajectory's errors against time, inside their 95% bands.

    `trajectory` is a name: by default the one with the most labels. Each of `states` gets a
    panel: by default all labelled states. `pbkn.plots` describes the rest.
    """

    def panels(rows: Rows) -> list[Panel]:
        shown = track_panels.select(rows, trajectory)
        return track_panels.errors(rows, shown, chosen(rows, states))

    return _plot(estimates, data, figure, panels)


def shares(
    estimates: Filters,
    data: Batches,
    *,
    states: Sequence[str] | None = None,
    figure: Figure | None = None,
) -> Figure:
    """The epistemic and aleatoric shares of each state's variance: a panel for each filter.

    `states` names the bars: by default all states. `pbkn.plots` describes the rest.
    """
    return _plot(
        estimates,
        data,
        figure,
        lambda rows: overall_panels.shares(rows, chosen(rows, states, labelled=False)),
    )
