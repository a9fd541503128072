"""The robot's own shape, as spheres."""
