"""The hunt for the ROS node: faults of sensors and of timing, between a base and its monitor."""
