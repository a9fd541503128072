"""A ROS 2 node. Only `node` knows of ROS: `base` and `arm` take numbers and times."""
