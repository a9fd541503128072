"""Scenarios: a filter, a policy and a world, in one TOML file."""

from .scenario import Scenario, load_scenario

__all__ = ["Scenario", "load_scenario"]
