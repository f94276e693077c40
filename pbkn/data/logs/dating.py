"""The day of each NMEA sentence. All carry a time of day, some a date, and the two may disagree."""

import numpy as np
import pandas as pd

from pbkn.common.errors import warn
from pbkn.common.packing import Floats

DAY = 86_400.0
_UNBROKEN = 60.0  # seconds: a step of the clock within this, either way, is no break in the log
_NEAR = 2.0  # seconds: around midnight, and between a ZDA sentence and its fix
_ROLLOVER = 1000  # days: a jump of the date this large is a receiver's wrong count of weeks


def dated(source: str, clock: pd.Series, midnight: pd.Series, is_fix: pd.Series) -> Floats:
    """Unix time; without any date, seconds from the first midnight.

    The file's order rules: a time of day that goes far back belongs to the next day. A receiver
    without a fix makes its time up, so only the sentences at or beside a fix count.
    """
    steps = (clock[is_fix].diff().fillna(0.0) + _UNBROKEN) % DAY - _UNBROKEN
    running = (clock[is_fix].iloc[0] + steps.cumsum()).reindex(clock.index)
    stretch = (steps.abs() > _UNBROKEN).cumsum().reindex(clock.index)
    before, after = running.ffill().bfill(), running.bfill().ffill()
    back, ahead = (_around(clock - side) for side in (before, after))
    is_after = ahead.abs() < back.abs()
    running = (before + back).mask(is_after, after + ahead)
    running = clock + DAY * np.round((running - clock) / DAY)  # without the sum's rounding
    stretch = stretch.ffill().bfill().mask(is_after, stretch.bfill().ffill())

    days = np.round((midnight + clock - running) / DAY)
    stated = days.where(is_fix)
    if stated.isna().all():
        stated = days.where(np.minimum(back.abs(), ahead.abs()) <= _NEAR)
    at_midnight = _around(clock).abs() <= _NEAR
    agreed = pd.concat(_agreed(source, own, at_midnight) for _, own in stated.groupby(stretch))
    agreed = agreed.sort_index().ffill().bfill().fillna(0.0)
    time = running + DAY * agreed
    if (time[is_fix].diff() < -_UNBROKEN).any():
        warn(f"{source}: the dates put later lines before earlier ones. They are sorted by time.")
    return time.to_numpy()


def _around(seconds: pd.Series) -> pd.Series:
    """The short way round the clock."""
    return (seconds + DAY / 2) % DAY - DAY / 2


def _agreed(source: str, days: pd.Series, at_midnight: pd.Series) -> pd.Series:
    """What the dates add to the running time, over a stretch in which the clock is unbroken."""
    # Some receivers turn the date a moment before or after the time.
    sure = days.mask(at_midnight[days.index])
    sure = sure if sure.notna().any() else days
    jumps = sure.dropna().diff()
    if ((jumps < 0) | (jumps > _ROLLOVER)).any():
        usual = sure.mode().max()
        warn(
            f"{source}: the date jumps while the time of day runs on. "
            f"{(sure.dropna() != usual).sum():,} sentences get the date of those around them."
        )
        return pd.Series(usual, days.index)
    return sure.ffill().bfill()
