"""The published methods, by their names in a file."""

from pbkn.legacy.shared.base import Method
from pbkn.legacy.shared.published.bkn_published import PublishedBKN
from pbkn.legacy.shared.published.kalmannet import KalmanNet1, KalmanNet2
from pbkn.legacy.shared.published.recursive_kalmannet import RecursiveKalmanNet
from pbkn.legacy.shared.published.rkn import RKN
from pbkn.legacy.shared.published.split_kalmannet import SplitKalmanNet

PUBLISHED: dict[str, type[Method]] = {
    "bkn_published": PublishedBKN,
    "kalmannet1": KalmanNet1,
    "kalmannet2": KalmanNet2,
    "split_kalmannet": SplitKalmanNet,
    "rkn": RKN,
    "recursive_kalmannet": RecursiveKalmanNet,
}
