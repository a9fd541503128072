"""A safety filter as a Gymnasium action wrapper. It needs the `gym` extra."""

from ._gym import SafetyWrapper

__all__ = ["SafetyWrapper"]
