"""LeRobot's arms and data sets. Only `step` imports LeRobot itself."""
