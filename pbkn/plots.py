"""The plots of the calibration report, as matplotlib figures.

Every function takes the same first arguments, and returns a `matplotlib.figure.Figure`.

estimates : xarray.Dataset, list of them, or dict
    One filter's estimates as `pbkn.score` takes them, or several filters' by name.
data : xarray.Dataset or list of them
    The data. If it has no `truth`, the plots show the observations beside their predictions, and
    `states` names observations.
figure : matplotlib.figure.Figure, optional
    An empty figure to draw on, such as `plt.figure()` for a window. By default a new one that
    pyplot does not know of: keep it with its `savefig`.

A rotation is shown as three angles about the world's axes, such as `q_x`, `q_y` and `q_z`. `states`
takes these, or the quaternion's own four names.

Examples
--------
>>> import numpy as np, pbkn
>>> ss = pbkn.StateSpace.linear(np.eye(2), np.eye(2), Q=np.eye(2), R=np.eye(2))
>>> data = pbkn.simulate(ss, trajectories=20, steps=20)
>>> estimates = pbkn.fit(ss, data, method="ekf", progress=False).predict(data)
>>> len(pbkn.plots.errors({"ekf": estimates}, data).axes)  # a panel for each state
2
"""

from collections.abc import Callable, Iterable, Sequence

from matplotlib.figure import Figure

from pbkn.calibration.checks import check
from pbkn.calibration.matching import Batches
from pbkn.calibration.rows import Rows, gather_states
from pbkn.reporting import overall_panels, track_panels
from pbkn.reporting.canvas import Panel, compose
from pbkn.reporting.comparison import Filters, each_filter, leading, state_indices

__all__ = ["apec_eec", "errors", "pit", "reliability", "shares", "track"]


def _plot(
    filters: Iterable[tuple[str, Rows]],
    figure: Figure | None,
    panels: Callable[[Rows], list[Panel]],
) -> Figure:
    return compose([(name, panel) for name, rows in filters for panel in panels(rows)], figure)


def reliability(estimates: Filters, data: Batches, *, figure: Figure | None = None) -> Figure:
    """How often the Gaussian region of each level holds the truth: a panel for each filter.

    Below the diagonal is overconfident. The band is ArviZ's simultaneous 95% band for the thinned
    rows. `pbkn.plots` describes the arguments.
    """
    filters = each_filter(estimates, data)
    return _plot(filters, figure, lambda rows: overall_panels.reliability(rows, check(rows)))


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

    def panels(rows: Rows) -> list[Panel]:
        return overall_panels.pit(rows, check(rows), state_indices(rows, states))

    return _plot(each_filter(estimates, data), figure, panels)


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

    def panels(rows: Rows) -> list[Panel]:
        return overall_panels.apec_eec(rows, state_indices(rows, states))

    return _plot(each_filter(estimates, data), figure, panels)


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
    against each other, and one against time: by default the first two that are labelled. Each
    axis of a rotation, by default of the first, gets a panel with the turn since the start.
    `pbkn.plots` describes the rest.
    """

    def panels(rows: Rows) -> list[Panel]:
        indices = state_indices(rows, states, labelled=states is None)
        indices = leading(rows, indices, 2) if states is None else indices
        return track_panels.track(rows, track_panels.select(rows, trajectory), indices)

    return _plot(each_filter(estimates, data), figure, panels)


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
        return track_panels.errors(rows, shown, state_indices(rows, states))

    return _plot(each_filter(estimates, data), figure, panels)


def shares(
    estimates: Filters,
    data: Batches,
    *,
    states: Sequence[str] | None = None,
    figure: Figure | None = None,
) -> Figure:
    """The epistemic and aleatoric shares of each state's variance: a panel for each filter.

    `states` names the bars: by default all states. This plot needs no truth, and always shows
    states. `pbkn.plots` describes the rest.
    """

    def panels(rows: Rows) -> list[Panel]:
        return overall_panels.shares(rows, state_indices(rows, states, labelled=False))

    return _plot(each_filter(estimates, data, gather_states), figure, panels)
