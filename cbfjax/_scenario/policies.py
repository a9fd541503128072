"""The [policy] table."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arrays import as_float, non_negative, positive, shaped
from .._backups import backup_for
from .._chunks import ChunkFilter
from .._refusals import Refusal
from .._setpoint import SetpointFilter
from .._simulate.chunks import Chunks, first_playing
from .._simulate.go_to import GoTo, check_steerable
from .._simulate.policy import PolicyLike, as_policy
from .._simulate.stock import Hostile, Track, Waypoints
from .._systems.base import System
from .._systems.ode import Ode
from .sources import Sources
from .table import Table
from .users import tracing

_KEYS = {
    "track": ("centre", "amplitude", "frequency", "kp", "kd"),
    "hostile": ("acceleration", "period"),
    "waypoints": ("points", "radius", "kp", "kd"),
    "go_to": ("goal", "speed", "acceleration", "turn"),
    "setpoints": ("positions", "velocities", "period", "speed"),
    "chunks": ("function", "every"),
    "python": ("function",),
}


class Commands(eqx.Module):
    """Wanted positions or velocities, each held for `period`, and the last for ever."""

    guard: SetpointFilter
    values: Float[Array, "count n"]
    period: Float[Array, ""]
    speed: Float[Array, ""] | None
    mode: str = eqx.field(static=True)

    def __call__(self, t: Array, x: Array) -> Array:
        turn = jnp.minimum(t / self.period, len(self.values) - 1).astype(jnp.int32)
        return self.guard.nominal(x, **{self.mode: self.values[turn]}, speed=self.speed)


def read_policy(
    table: Table,
    system: System,
    sources: Sources,
    guard: SetpointFilter | ChunkFilter | None,
    starts: np.ndarray | None,
) -> PolicyLike:
    """`starts` are those of a fleet, if there is one."""
    kind = table.kind(_KEYS)
    if (kind == "chunks") != isinstance(guard, ChunkFilter):
        raise ValueError('policy.kind = "chunks" and filter.chunk_rate go together. Give both.')
    if isinstance(guard, ChunkFilter):
        with table.blamed():
            return _chunks(table, guard, sources)
    if kind == "setpoints" and starts is not None:
        raise ValueError('policy.kind = "setpoints" commands one robot. For a fleet, use "go_to".')

    def vector(key: str) -> Array:
        return shaped(key, table.numbers(key, np.zeros(system.n)), (system.n,))

    with table.blamed():
        gains = [non_negative(key, table.get(key, float, 1.0)) for key in ("kp", "kd")]
        period = positive("period", table.get("period", float, 1.0))
        if kind == "track" and not backup_for(system).is_straight:
            raise Refusal.WHEELS_TRACK.error()
        if kind in ("track", "waypoints"):
            check_steerable(system)
        if kind == "track" and isinstance(system, Ode):
            raise ValueError('"track" would stop an aircraft. Use "waypoints" or "go_to".')
        if kind == "track":
            return Track(system, vector("centre"), vector("amplitude"), vector("frequency"), *gains)
        if kind == "hostile":
            return Hostile(
                system, positive("acceleration", table.get("acceleration", float)), period
            )
        if kind == "waypoints":
            points = _points(table, "points", system.layout.dim)
            return Waypoints(system, points, positive("radius", table.get("radius", float)), *gains)
        if kind == "go_to":
            options = table.given(float, "speed", "acceleration", "turn")
            return GoTo(system, _goal(table, system.layout.dim, starts), **options)
        if kind == "setpoints":
            return _commands(table, guard, period)
        reference = table.get("function", str)
        robots = () if starts is None else starts.shape[-2:-1]
        return _tried(reference, sources.function(reference), system, robots)


def _points(table: Table, key: str, n: int) -> Array:
    points = table.numbers(key)
    if points.ndim != 2 or points.shape[1] != n or not np.isfinite(points).all():
        raise ValueError(f"{key} must be a list of points of {n} finite numbers each.")
    return as_float(key, points)


def _goal(table: Table, n: int, starts: np.ndarray | None) -> np.ndarray:
    if isinstance(table.data.get("goal"), str):
        table.choice("goal", ["opposite"])
        if starts is None or starts.ndim != 2:
            raise ValueError('goal = "opposite" needs a fleet with one set of starts.')
        return 2 * starts[:, :n].mean(axis=0) - starts[:, :n]
    goal, each = table.numbers("goal"), [] if starts is None else [(starts.shape[-2], n)]
    if goal.shape not in ((n,), *each) or not np.isfinite(goal).all():
        raise ValueError(f"goal must be {n} finite numbers, or those for each robot of a fleet.")
    return goal


def _commands(table: Table, guard: SetpointFilter | None, period: Array) -> Commands:
    if guard is None:
        raise ValueError("Set-points need a set-point robot: give a tracking_error in [filter].")
    if ("positions" in table) == ("velocities" in table):
        raise ValueError("Give one of the two: positions or velocities.")
    key, mode = ("positions", "position") if "positions" in table else ("velocities", "velocity")
    values, speed = _points(table, key, guard.filter.system.n), table.get("speed", float, None)
    command = guard._command(values, values[0], None, speed)
    return Commands(guard, values, period, command.speed, mode)


def _chunks(table: Table, follower: ChunkFilter, sources: Sources) -> Chunks:
    reference = table.get("function", str)
    policy = Chunks(sources.function(reference), **table.given(float, "every"))
    x, key = jnp.zeros(follower.filter.system.layout.size), jax.random.key(0)
    with tracing(reference):
        jax.eval_shape(lambda: first_playing(follower, policy, policy._start(key, x), x))
    return policy


def _tried(
    reference: str, function: PolicyLike, system: System, robots: tuple[int, ...]
) -> PolicyLike:
    """The user's policy, once it has been traced without an error."""
    policy = as_policy(function)

    def first_input() -> Array:
        x, key = jnp.zeros((*robots, system.layout.size)), jax.random.key(0)
        return jnp.asarray(policy._act(jnp.zeros(()), x, policy._start(key, x), key)[0])

    with tracing(reference):
        shape = jax.eval_shape(first_input).shape
    if shape != (*robots, system.m):
        raise ValueError(f"{reference} must return shape {(*robots, system.m)}, got {shape}.")
    return function
