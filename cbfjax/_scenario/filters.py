"""The [filter] table, which puts the system, region, limits and constraints together."""

import dataclasses
from typing import Any

import numpy as np

from .._arrays import positive
from .._barriers.base import Constraint
from .._chunks import ChunkFilter
from .._design import design
from .._design.bounded import Plan, fitting_stand_off, with_fixed_gains
from .._design.paper_rule import fitting_shrink
from .._filter import Gains, SafetyFilter
from .._filter.filter import with_safe_set
from .._geometry import Region
from .._limits import Limits
from .._refusals import Refusal
from .._robots.robot import DynamicRobot
from .._safe_set import SafeSet
from .._setpoint import SetpointFilter
from .._simulate.experiment import AnyFilter
from .._store import load_filter
from .._store.kinds import SOLVERS, arguments
from .._systems.base import System
from .._systems.fixed_wing import FixedWing
from .._uncertainty import Uncertainty
from .backups import read_backups
from .constraints import read_constraints
from .limits import read_limits
from .regions import read_region
from .sources import Sources
from .table import Table

_GAINS = arguments(Gains)
_BRAKE = "rule", "gamma", "epsilon", "stand_off", "braking"
_SETTINGS = "dt", "union", "cost", "solver", "max_iterations", "speed_reserve"
_SETPOINTS = "tracking_error", "jerk", "slide", "continuous"
_CHUNKS = "chunk_rate", "clip", "longest"


def read_filter(
    top: Table, system: System | None, world: Uncertainty, sources: Sources
) -> AnyFilter:
    """`system` is None only beside a saved filter."""
    keys = "file", "backup", *_BRAKE, *_SETTINGS, *_SETPOINTS, *_CHUNKS, *_GAINS
    table = top.table("filter", {}).allow(*keys)
    designs = top.table("uncertainty", {}).get("design", bool, False)
    if designs and ("file" in table or "gamma" in table):
        raise ValueError("uncertainty.design chooses gamma. Leave filter.gamma or filter.file out.")
    if "file" in table:
        return _saved(top, table, system, world, sources)
    assert system is not None
    region = read_region(top.table("region"), system, sources)
    limits = top.table("limits", {}).allow("inputs", "velocity")
    options: dict[str, Any] = {key: read_limits(limits, key, system) for key in limits.data}
    sees = bool(top.tables("obstacles"))
    options["constraints"] = read_constraints(top, system, sources, sees, region.frame)
    with table.blamed():
        solver = SOLVERS[table.choice("solver", SOLVERS, "active_set")]
        options["solver"] = solver(**table.given(int, "max_iterations"))
        options |= table.given(float, "dt", "speed_reserve", "epsilon", "stand_off")
        options |= table.given(str, "union", "cost")
        guard = table.given(np.ndarray, "tracking_error", "jerk") | table.given(bool, "slide")
        if "continuous" in table:
            guard["continuous"] = table.data["continuous"]
        if guard and isinstance(system, DynamicRobot):
            key = table.path(next(iter(guard)))
            raise ValueError(f"{key} is for set-points: set system.dynamics = false.")
        backups = read_backups(table, sources)
        if backups or not system._has_brake:
            _check_no_brake(table, is_wrapped=bool(guard) or "fleet" in top)
            if not (backups or isinstance(system, FixedWing)):
                raise ValueError('This system has no brake. Give it a backup, as backup = "lqr".')
            options["backup"] = backups
        if "gamma" in table:
            filt = _stated(table, system, region, **options)
        elif "braking" in table:
            raise ValueError('filter.braking needs gamma too. rule = "bounded" chooses both.')
        else:
            options |= table.given(str, "rule")
            stated = world if designs else None
            filt = design(system, region, uncertainty=stated, **options)
        gains = dataclasses.replace(filt.gains, **table.given(float, *_GAINS))
        filt = dataclasses.replace(filt, gains=gains)
        wrapped = SetpointFilter(filt, **guard) if guard else filt
        if not any(key in table for key in _CHUNKS):
            return wrapped
        more: dict[str, Any] = table.given(int, "longest") | {"clip": table.data.get("clip")}
        return ChunkFilter(wrapped, table.get("chunk_rate", float), **more)


def _check_no_brake(table: Table, is_wrapped: bool) -> None:
    """Before the design, which takes seconds."""
    if is_wrapped:
        raise Refusal.POLICY_WRAPPER.error()
    for key in "gamma", "braking", "union", "speed_reserve", *_GAINS:
        if key in table:
            raise ValueError(
                f"{table.path(key)} is for a brake, and a backup policy has none. Leave it out."
            )


def _stated(
    table: Table,
    system: System,
    region: Region,
    constraints: list[Constraint],
    velocity: Limits | None = None,
    epsilon: float | None = None,
    stand_off: float | None = None,
    **options: Any,
) -> SafetyFilter:
    if "rule" in table:
        raise ValueError("filter.rule chooses gamma, so give only one of the two.")
    if epsilon is not None and stand_off is not None:
        raise ValueError("filter.stand_off is epsilon/gamma, so give only one of the two.")
    gamma, braking = table.get("gamma", float), read_limits(table, "braking", system)
    safe_set = SafeSet(region, gamma, 1 if epsilon is None else epsilon, velocity, braking)
    filt = SafetyFilter(system, safe_set, **options)
    if epsilon is None:
        if stand_off is None and braking is not None:
            stand_off = fitting_stand_off(filt, Plan(braking, velocity, gamma))
        length = fitting_shrink(safe_set) if stand_off is None else positive("stand_off", stand_off)
        filt = with_safe_set(filt, epsilon=safe_set.gamma * length)
    filt = with_safe_set(filt, constraints=constraints)
    return with_fixed_gains(filt) if filt.safe_set._is_guarded else filt


def _saved(
    top: Table, table: Table, system: System | None, world: Uncertainty, sources: Sources
) -> AnyFilter:
    if table.data.keys() - {"file", "backup"} or "region" in top or "limits" in top:
        raise ValueError("filter.file holds the region, limits and settings. Leave those out.")
    constraints = None
    if "constraints" in top or "body" in top:
        if system is None:
            raise ValueError("[[constraints]] and [body] need the table [system] too.")
        constraints = read_constraints(top, system, sources, sees=False)
    path = sources.file(table.get("file", str))
    own: dict[str, Any] = {
        "constraints": constraints,
        "plant": world.plant,
        "backup": read_backups(table, sources),
    }
    return load_filter(path, system=system, **own)
