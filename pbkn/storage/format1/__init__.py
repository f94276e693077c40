"""The steps that files of format 1 need and today's methods no longer take.

These files must give the same numbers for ever: change no arithmetic here, nor in what it imports.
"""

from pbkn.filters.base import Method
from pbkn.storage.format1.bkn import BKN
from pbkn.storage.format1.ekf_tuned import TunedEKF

METHODS: dict[str, type[Method]] = {"bkn": BKN, "ekf_tuned": TunedEKF}
