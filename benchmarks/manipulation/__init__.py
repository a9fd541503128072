"""A pick-and-place in MuJoCo. Only `guards` knows of the filter: the rest is plant and judge."""
