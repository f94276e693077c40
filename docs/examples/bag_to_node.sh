#!/bin/sh
# From a ROS bag to a running node: sh bag_to_node.sh drive.bag
set -e
pbkn inspect "$1" -o robot.yaml                           # the sensors that it found; edit at will
pbkn fit "$1" --model robot.yaml -o robot.safetensors
pbkn faults robot.safetensors "$1"                        # which failures this robot survives
pbkn ros robot.safetensors                                # needs ROS 2
