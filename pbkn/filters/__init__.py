"""One file a method, each a pure step: state in, state out."""

from pbkn.filters.base import Method
from pbkn.filters.bkn import BKN
from pbkn.filters.ekf import EKF
from pbkn.filters.ekf_tuned import TunedEKF

METHODS: dict[str, type[Method]] = {
    "bkn": BKN,
    "ekf": EKF,
    "ekf_tuned": TunedEKF,
}
