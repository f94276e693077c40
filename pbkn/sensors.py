"""The sensors of a `pbkn.rig`, and the base of a sensor of your own.

Each takes `source`, `fields` and `accuracy`, and where they mean something `lever_arm` and
`mounting`. `Sensor` describes them.
"""

from pbkn.statespace.rigs.body import Body
from pbkn.statespace.rigs.sensor import Sensor
from pbkn.statespace.rigs.sensors.barometer import Barometer
from pbkn.statespace.rigs.sensors.custom import Custom
from pbkn.statespace.rigs.sensors.gps import GPS
from pbkn.statespace.rigs.sensors.imu import IMU
from pbkn.statespace.rigs.sensors.magnetometer import Magnetometer
from pbkn.statespace.rigs.sensors.pose import Pose
from pbkn.statespace.rigs.sensors.ranges import Ranges
from pbkn.statespace.rigs.sensors.rolling import Rolling
from pbkn.statespace.rigs.sensors.wheels import Wheels

barometer, custom, gps, imu, magnetometer = Barometer, Custom, GPS, IMU, Magnetometer
pose, ranges, rolling, wheels = Pose, Ranges, Rolling, Wheels

__all__ = [
    "Body",
    "Sensor",
    "barometer",
    "custom",
    "gps",
    "imu",
    "magnetometer",
    "pose",
    "ranges",
    "rolling",
    "wheels",
]
