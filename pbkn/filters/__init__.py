"""Each method is a pure step: state in, state out."""

from pbkn.filters.base import Method
from pbkn.filters.bayesian.method import BKN
from pbkn.filters.ekf import EKF
from pbkn.filters.published.bkn_published import PublishedBKN
from pbkn.filters.published.kalmannet import KalmanNet1, KalmanNet2
from pbkn.filters.published.recursive_kalmannet import RecursiveKalmanNet
from pbkn.filters.published.rkn import RKN
from pbkn.filters.published.split_kalmannet import SplitKalmanNet
from pbkn.filters.robust.step import RobustEKF, TunedEKF

METHODS: dict[str, type[Method]] = {
    "bkn": BKN,
    "bkn_published": PublishedBKN,
    "kalmannet1": KalmanNet1,
    "kalmannet2": KalmanNet2,
    "split_kalmannet": SplitKalmanNet,
    "rkn": RKN,
    "recursive_kalmannet": RecursiveKalmanNet,
    "ekf": EKF,
    "ekf_tuned": TunedEKF,
    "ekf_robust": RobustEKF,
}
