"""Conditions on the stopping segment, one file for each kind, and the brake that they rest on."""
