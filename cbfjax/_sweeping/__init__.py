"""Bounds on the clearance of points that move along the way to a stop."""
