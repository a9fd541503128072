"""The public set-point filter."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._arrays import Jittable, cast, is_traced, non_negative, shaped
from .._filter import SafetyFilter
from .._filter.call import call_filter
from .._filter.filter import check_obstacles
from .._limits import scaled, surrounds_zero
from .._stopping.bounds import UncertaintyBounds
from .._systems.obstacles import Obstacles
from .motion import to_position, to_velocity
from .room import check_room
from .target import nearest_rest


class SetpointOutput(NamedTuple):
    """`x` is the next set-point, which the held acceleration `u` leads to."""

    x: Float[Array, " 2n"]
    u: Float[Array, " n"]
    ok: Bool[Array, ""]
    status: Int[Array, ""]


class SetpointFilter(Jittable):
    """Turns a wanted position or velocity into the next safe set-point.

    The set-point x = (q, v) is the state of a double integrator that `filt` keeps safe. Pass the
    last set-point back in, never the measured state. `guard.filter` is that filter with the
    tracking error as a margin: give it to `certify`, `simulate`, `evaluate` and `tune`.

    Args:
        filt: a filter with a `dt` on a `DoubleIntegrator`, whose inputs limit the acceleration.
        tracking_error: the most by which the robot's position differs from the set-point's: one
            number, or one for each axis. Walls, constraints and obstacles all keep this margin.

    ```python
    import jax.numpy as jnp
    import cbfjax as cj

    rail, limits = cj.Region.box([0], [1]), dict(inputs=cj.Box(-4, 4), velocity=cj.Box(-1, 1))
    filt = cj.design(cj.systems.DoubleIntegrator(1), rail, **limits, dt=0.02, rule="bounded")
    guard, x = cj.SetpointFilter(filt, tracking_error=0.01), jnp.array([0.5, 0.0])
    for _ in range(100):
        x = guard(x, position=[3.0]).x
    assert 0.98 < x[0] < 0.99
    ```
    """

    filter: SafetyFilter

    def __init__(self, filt: SafetyFilter, tracking_error: Any = 0.0) -> None:
        _check_filter(filt)
        error, n = non_negative("tracking_error", tracking_error), filt.system.n
        if error.shape not in ((), (n,)):
            raise ValueError(f"tracking_error must be one number or {n}, got shape {error.shape}.")
        if is_traced(tracking_error) or np.any(tracking_error):
            filt = _with_margin(filt, jnp.broadcast_to(error, (n,)))
        self.filter = filt

    @property
    def tracking_error(self) -> Float[Array, " n"]:
        """The one that it covers, along each axis."""
        bounds = self.filter.safe_set._bounds
        return jnp.zeros(self.filter.system.n) if bounds is None else bounds.offset

    def __call__(
        self,
        x: Any,
        *,
        velocity: Any = None,
        position: Any = None,
        obstacles: Obstacles | None = None,
    ) -> SetpointOutput:
        """The set-point one hold after `x`, for a wanted `velocity` or a wanted `position`.

        Returns:
            `.x`, `.u`, `.ok` and `.status`. A command that is not finite brakes, and is reported.
        """
        check_obstacles(self.filter, obstacles)
        return _step(self.filter, *self._checked(x, velocity, position), obstacles)

    def nominal(self, x: Any, *, velocity: Any = None, position: Any = None) -> Float[Array, " n"]:
        """The input that a call would hand to `guard.filter`: a policy for `simulate`."""
        return _nominal(self.filter, *self._checked(x, velocity, position))

    def _checked(self, x: Any, velocity: Any, position: Any) -> tuple[Array, Any, Any]:
        if (velocity is None) == (position is None):
            raise ValueError("Give one of the two: guard(x, velocity=v) or guard(x, position=q).")
        n = self.filter.system.n
        x = self.filter.system.layout.checked(x)
        if position is None:
            return x, shaped("velocity", velocity, (n,)).astype(x.dtype), None
        return x, None, shaped("position", position, (n,)).astype(x.dtype)

    def __repr__(self) -> str:
        return f"SetpointFilter({self.filter!r})"


@jax.jit
def _nominal(filt: Any, x: Array, velocity: Array | None, position: Array | None) -> Array:
    filt = cast(filt, x.dtype)
    (q, v), mass, speeds = filt.system.layout.split(x), _mass(filt, x), filt.safe_set.velocity
    limits, command = scaled(filt.inputs, 1 / mass), velocity if position is None else position
    assert command is not None
    sound = jnp.all(jnp.isfinite(command))
    command = jnp.where(sound, command, 0)
    if position is None:
        wanted = to_velocity(command, v, limits, speeds, filt.dt)
    else:
        wanted = to_position(nearest_rest(filt.safe_set, command), q, v, limits, speeds, filt.dt)
    return jnp.where(sound, mass * wanted, jnp.nan)


@jax.jit
def _step(
    filt: Any, x: Array, velocity: Array | None, position: Array | None, obstacles: Any
) -> SetpointOutput:
    out = call_filter(filt, x, _nominal(filt, x, velocity, position), obstacles)
    (q, v), change = filt.system.layout.split(x), filt.dt * out.u / _mass(filt, x)
    after = jnp.concatenate([q + filt.dt * (v + change / 2), v + change])
    return SetpointOutput(after, out.u, out.ok, out.status)


def _mass(filt: Any, x: Array) -> Array:
    return jnp.asarray(filt.system._point_mass, x.dtype)


def _check_filter(filt: Any) -> None:
    if not isinstance(filt, SafetyFilter):
        raise ValueError(f"filt must be a SafetyFilter, got {type(filt).__name__}.")
    if filt.system._point_mass is None:
        raise ValueError(
            "A set-point has no dynamics of its own, so its filter must be on a DoubleIntegrator. "
            "For a robot: design(DoubleIntegrator(robot.n), robot.region, inputs=the acceleration "
            "limits, velocity=robot.velocity, dt=...), with constraints on robot.body."
        )
    if filt.dt is None:
        raise ValueError("Set-points come at a fixed rate: give the filter a dt.")
    if filt.inputs is None or not surrounds_zero(filt.inputs, filt.system.n):
        raise ValueError("Give the filter acceleration limits as its inputs, with 0 inside them.")
    if filt._delay:
        raise ValueError(
            "Each set-point follows from the last, however late the robot acts on it. Design "
            "without a delay, and count the lag that it causes in tracking_error."
        )


def _with_margin(filt: SafetyFilter, error: Array) -> SafetyFilter:
    assert filt.dt is not None
    bounds = filt.safe_set._bounds
    if bounds is None:
        bounds = UncertaintyBounds.of_offset(error, filt.dt)
    else:
        bounds = dataclasses.replace(bounds, offset=bounds.offset + error)
    safe_set = dataclasses.replace(filt.safe_set, _bounds=bounds)
    if not is_traced(safe_set, safe_set.gamma + 0):  # Under jit, known arrays give traced results.
        check_room(safe_set)
    return dataclasses.replace(filt, safe_set=safe_set)
