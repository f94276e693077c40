"""The steps that files of format 1 need and today's methods no longer take."""

from pbkn.legacy.format1.bkn import BKN
from pbkn.legacy.format1.ekf_tuned import TunedEKF
from pbkn.legacy.shared.base import Method

METHODS: dict[str, type[Method]] = {"bkn": BKN, "ekf_tuned": TunedEKF}
