"""Which backup policies a design uses, and within which limits."""

from collections.abc import Iterable
from typing import NamedTuple

from .._filter.filter import NO_BRAKE
from .._limits import Box, Limits, check_limits
from .._rollout.loiter import Loiters
from .._rollout.task import BackupDesign
from .._systems.base import System
from .._systems.fixed_wing import FixedWing
from .._systems.wheels import Wheeled


class Choice(NamedTuple):
    backups: tuple[BackupDesign, ...]
    inputs: Limits | None
    velocity: Limits | None


def backups_for(
    system: System,
    backup: BackupDesign | Iterable[BackupDesign] | None,
    inputs: Limits | None,
    velocity: Limits | None,
) -> Choice | None:
    """Those that were asked for, or the system's own. None stands for a brake."""
    if isinstance(system, FixedWing):
        check_limits("inputs", inputs, system.m)
        check_limits("velocity", velocity, system.layout.n)
        inputs = system.inputs if inputs is None else system.inputs & inputs
        velocity = system.velocity if velocity is None else system.velocity & velocity
        backup = Loiters() if backup is None else backup
    if backup is None:
        if isinstance(system, System) and not system._has_brake:
            raise ValueError(NO_BRAKE)
        return None
    listed = tuple(backup) if isinstance(backup, Iterable) else (backup,)
    if not listed or not all(isinstance(one, BackupDesign) for one in listed):
        raise ValueError(f"backup must be like cbfjax.backups.LQR(), or a list; got {backup!r}.")
    if isinstance(system, Wheeled):
        velocity = system._speed_limits(Box(None, None) if velocity is None else velocity)
    return Choice(listed, inputs, velocity)
