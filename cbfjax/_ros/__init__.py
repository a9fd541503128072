"""A ROS 2 node. Only `node` and the links know of ROS: the monitors take numbers and times."""
