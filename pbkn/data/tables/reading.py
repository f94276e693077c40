"""The two public ways to read a table."""

from collections.abc import Mapping, Sequence

import pandas as pd
import xarray as xr

from pbkn.common.files import PathLike
from pbkn.data.layout import feature_names
from pbkn.data.tables.building import build
from pbkn.data.tables.naming import Naming
from pbkn.data.tables.sources import open_source
from pbkn.data.tables.table import Table
from pbkn.statespace.model import StateSpace, check_is_model


def read_table(
    path_or_dataframe: PathLike | pd.DataFrame,
    ss: StateSpace,
    *,
    context: Sequence[str] = (),
    columns: Mapping[str, str] | None = None,
) -> xr.Dataset:
    """Read a table with a row for each time step.

    The columns are ``obs_<observation>`` and ``u_<input>``, and optionally ``track``, ``time``,
    ``true_<state>`` and ``sequence``. Others are ignored. A track's rows are sorted by time, and
    those at the same time are merged.

    Parameters
    ----------
    path_or_dataframe
        A DataFrame, or a file: delimited text (gzipped or not), Excel, Parquet or netCDF.
    ss
        The model, which says what columns to look for.
    context
        Columns to give the network as side information, such as a detector's score.
    columns
        The table's own name for any column, as in ``{"obs_x": "gps_east"}``.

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
    return _read(path_or_dataframe, ss, context, columns).whole(
        "Use pbkn.read_batches, which puts tracks of similar length together."
    )


def read_batches(
    path_or_dataframe: PathLike | pd.DataFrame,
    ss: StateSpace,
    *,
    context: Sequence[str] = (),
    columns: Mapping[str, str] | None = None,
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
    return _read(path_or_dataframe, ss, context, columns).datasets()


def _read(
    source: PathLike | pd.DataFrame,
    ss: StateSpace,
    context: Sequence[str],
    columns: Mapping[str, str] | None,
) -> Table:
    check_is_model(ss)
    naming = Naming(feature_names(context, 0), columns)
    return build(open_source(source, naming), ss, naming)
