"""A safety filter as a step in LeRobot's pipelines. It needs the `lerobot` extra."""

from ._lerobot.step import SafetyStep

__all__ = ["SafetyStep"]
