"""Sizes past which pbkn refuses at once, instead of running out of memory or time."""

from pbkn.common.errors import PbknError

STATES = 64
TRAINED_STATES = 40  # in a fit with the default steps
CHANNELS = 256  # observations, inputs and context features, each
MEMBERS = 10_000  # also draws
FOLDS = 100
SUBSTEPS = 100  # of one long step; more would change its variance by under 2%
ARRAY_BYTES = 4 * 2**30  # one padded Dataset, or one result
FILTER_BYTES = 2**30  # a saved filter


def check_memory(what: str, values: float, way_out: str) -> None:
    """Refuse to allocate more than `ARRAY_BYTES` of float64 values."""
    if 8 * values > ARRAY_BYTES:
        raise PbknError(
            f"{what} would take {8 * values / 2**30:,.1f} GB, above the limit of "
            f"{ARRAY_BYTES / 2**30:.0f} GB. {way_out}"
        )
