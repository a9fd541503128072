"""Conditions on the stopping segment, one file for each kind."""
