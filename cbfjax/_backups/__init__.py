"""The ways to safety: one file for each, behind the contract in `base`."""

from .._systems.base import System
from .._systems.wheels import Wheeled
from .arc import Arc
from .base import Backup, States
from .line import Line

__all__ = ["Backup", "Line", "States", "backup_for"]


def backup_for(system: System, known: Backup | None = None) -> Backup:
    """The backup that this system can follow. It keeps the sizes of a `known` one of its kind."""
    if known is not None and isinstance(system, System) and known.suits(system):
        return known.on(system)
    if known is not None and not known.brakes:
        raise ValueError("The safe set's backup is for another kind of system. Design it again.")
    return Arc(system) if isinstance(system, Wheeled) else Line()
