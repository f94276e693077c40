"""The two public ways to read a table or a log."""

from collections.abc import Mapping, Sequence

import xarray as xr

from pbkn.common.errors import PbknError, check_flag
from pbkn.data.geodetic import Origin
from pbkn.data.layout import feature_names
from pbkn.data.sources import Source, open_all, read_all
from pbkn.data.tables.naming import Naming
from pbkn.data.tables.request import Request
from pbkn.data.tables.table import Table
from pbkn.statespace.model import StateSpace, check_is_model, system_of


def read_table(
    source: Source | None = None,
    ss: StateSpace | None = None,
    *,
    context: Sequence[str] = (),
    columns: Mapping[str, str] | None = None,
    align_truth: bool = False,
    origin: Sequence[float] | None = None,
    path_or_dataframe: Source | None = None,
) -> xr.Dataset:
    """Read a table with a row for each time step, or bring a log's streams to such rows.

    The columns are ``obs_<observation>`` and ``u_<input>``, and optionally ``track``, ``time``,
    ``true_<state>``, ``start_<state>``, ``var_<observation>`` and ``sequence``. Others are ignored.
    A track's rows are sorted by time, and those at the same time are merged.

    A log gets a row at each observation, and more in between so that no step is longer than
    ``ss.dt``. Inputs are means over a step, context is the latest value, and truth is interpolated.

    Parameters
    ----------
    source
        A DataFrame, or a file: delimited text (gzipped or not), Excel, Parquet, netCDF, or any
        log that `read_log` takes. Or a dict of names to those, for one recording whose sensors
        were logged apart. Or a list of any of these, one for each recording.
    ss
        The model, which says what columns to look for.
    context
        Columns of side information on the noise, such as a detector's score.
    columns
        The table's own name for any column, as in ``{"obs_x": "gps_east"}``; in a log or a dict,
        ``stream:field``. Latitude and longitude can be read as ``east`` and ``north``. A rig's
        sensors need none if they have a `source`.
    align_truth
        Move the truth into the frame, and onto the clock, of the observed positions.
    origin
        Latitude, longitude and altitude of the point from which ``east``, ``north`` and ``up``
        are measured. The default is the first fix. The Dataset's ``attrs`` keep it.
    path_or_dataframe
        Another name for `source`.

    Returns
    -------
    xarray.Dataset
        A trajectory for each track, padded with NaN to the longest.

    Raises
    ------
    PbknError
        For anything that could be read in two ways, with its line and column. Also if the tracks
        are so unequal that the padding would be too large: `read_batches` reads such a table.

    Examples
    --------
    >>> import pandas as pd, pbkn
    >>> log = pd.DataFrame({"track": ["a", "a", "b"], "time": [2, 1, 1], "east": [0.7, 0.5, 3.0]})
    >>> ss = pbkn.models.constant_velocity(["x"])
    >>> data = pbkn.read_table(log, ss, columns={"obs_x": "east"})
    >>> data["observed"].sel(trajectory="a", observation="x").values
    array([0.5, 0.7])
    """
    table = _read((source, path_or_dataframe), ss, context, columns, align_truth, origin)
    return table.whole("Use pbkn.read_batches, which puts tracks of similar length together.")


def read_batches(
    source: Source | None = None,
    ss: StateSpace | None = None,
    *,
    context: Sequence[str] = (),
    columns: Mapping[str, str] | None = None,
    align_truth: bool = False,
    origin: Sequence[float] | None = None,
    path_or_dataframe: Source | None = None,
) -> list[xr.Dataset]:
    """Read a table as `read_table` does, into Datasets of tracks of similar length.

    Padding is less than half of each Dataset, so memory follows the number of rows. A track is
    never divided. `fit`, `score` and `report` take the list as it is.

    Returns
    -------
    list of xarray.Dataset
        Those with the longest tracks first.

    Examples
    --------
    >>> import pandas as pd, pbkn
    >>> log = pd.DataFrame({"track": ["long"] * 50 + ["a", "b"], "obs_x": range(52)})
    >>> batches = pbkn.read_batches(log, pbkn.models.constant_velocity(["x"]))
    >>> [batch["time"].shape for batch in batches]
    [(1, 50), (2, 1)]
    """
    return _read((source, path_or_dataframe), ss, context, columns, align_truth, origin).datasets()


def _read(
    sources: tuple[Source | None, Source | None],
    ss: StateSpace | None,
    context: Sequence[str],
    columns: Mapping[str, str] | None,
    align_truth: bool,
    origin: Sequence[float] | None,
) -> Table:
    given = [source for source in sources if source is not None]
    if len(given) != 1:
        raise PbknError("Give one source: a path or a pandas DataFrame, or a dict or list of them.")
    check_is_model(ss)
    assert ss is not None
    check_flag("align_truth", align_truth)
    naming = Naming(feature_names(context, 0), columns, system_of(ss).columns)
    request = Request(ss, naming, align_truth=align_truth, origin=Origin.given(origin))
    return read_all(open_all(given[0], naming), request)
