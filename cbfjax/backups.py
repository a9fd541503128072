"""Ways to safety for a robot that cannot brake straight to rest: `design(..., backup=...)`."""

from ._rollout.lqr import LQR
from ._rollout.swerve import Swerve
from ._rollout.user_policy import Policy

__all__ = ["LQR", "Policy", "Swerve"]
