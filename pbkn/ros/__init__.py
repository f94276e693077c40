"""The ROS 2 node. Only `node` and `transform` import ROS; the rest takes any such messages."""
