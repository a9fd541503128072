"""The public set-point filter."""

from typing import Any, overload

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._arrays import Numeric, SameArray, Scalar, as_float, is_traced, non_negative, shaped
from .._constraints.state import told
from .._filter import SafetyFilter
from .._filter.filter import check_obstacles
from .._filter.kernel import as_kernel
from .._limits import surrounds_zero
from .._obstacles.obstacles import Obstacles
from .._refusals import Refusal
from .._robots.robot import Robot
from .._sweeping.swept import any_limits_speed
from .._uncertainty import Uncertainty
from .base import BaseGuard
from .command import Command, Feed, nominal
from .lag import lagged_step
from .margins import corner_cut, inside_limits, keeps_jerk, offset_of, window_for, with_offset
from .outputs import SetpointOutput, SmoothedOutput, VelocityOutput
from .smoothing import Window, window_around
from .step import step

_ENDLESS = 1e3  # rad: a joint with this much range has no stops


class SetpointFilter(BaseGuard):
    """Turns a wanted position or velocity into the next safe set-point.

    The set-point x = (q, v) is the state of a double integrator that `filt` keeps safe. Begin with
    `guard.start(x)`, and then pass the last `.state` back in, never the measured state. Without
    `jerk`, the state is x itself. `guard.filter` is `filt` with the margins that it now needs.

    A wheeled robot is the exception: its x is the measured pose, then the last velocity sent.

    Args:
        filt: a filter with a `dt` on a `DoubleIntegrator`, or on a robot read with
            `dynamics=False`. Its inputs limit the acceleration.
        tracking_error: the most by which the robot's position differs from the set-point's: one
            number, or one for each axis. Walls, constraints and obstacles all keep this margin.
        jerk: a limit on jerk: one number, or one for each axis. It delays the set-points by
            `guard.delay`, which is at most the acceleration limit over the jerk.
        slide: if false, all axes keep to one straight line, and slow down for what is in the way.
        continuous: for each axis, whether it is an angle that goes the short way round to a wanted
            position. By default these are the continuous joints, if `filt` is on a robot.

    ```python
    import cbfjax as cj

    rail, limits = cj.Region.box([0], [1]), dict(inputs=cj.Box(-4, 4), velocity=cj.Box(-1, 1))
    filt = cj.design(cj.systems.DoubleIntegrator(1), rail, **limits, dt=0.02, rule="bounded")
    guard = cj.SetpointFilter(filt, tracking_error=0.01, jerk=100.0)
    state = guard.start([0.5, 0.0])
    for _ in range(100):
        out = guard(state, position=[3.0])
        state = out.state
    assert 0.98 < out.x[0] < 0.99
    ```
    """

    def __init__(
        self,
        filt: SafetyFilter,
        tracking_error: Numeric = 0.0,
        *,
        jerk: Numeric | None = None,
        slide: bool = True,
        continuous: Numeric | None = None,
        _has_margins: bool = False,
    ) -> None:
        if isinstance(filt, SafetyFilter) and not filt.safe_set._backup.brakes:
            raise Refusal.POLICY_WRAPPER.error()
        _check_filter(filt, slide)
        n = filt.system.n
        if jerk is not None and not filt.safe_set._backup.is_straight:
            raise Refusal.WHEELS_JERK.error()
        limits_speed = any_limits_speed(filt.safe_set.constraints)
        if jerk is not None and (filt.safe_set._timed or limits_speed):
            raise Refusal.TIMED_JERK.error()
        error = filt.safe_set._backup.tracking_box(non_negative("tracking_error", tracking_error))
        error = _per_axis("tracking_error", error, n)
        if not isinstance(slide, bool | np.bool_):
            raise ValueError(f"slide must be True or False, got {slide!r}.")
        self.jerk, self.slide, self._window = _checked_jerk(jerk, n), bool(slide), 1
        if continuous is None:
            continuous = _continuous_joints(filt)
        if np.asarray(continuous).dtype != bool:
            raise ValueError(f"continuous must be True or False for each axis, got {continuous!r}.")
        self.continuous = tuple(_per_axis("continuous", np.asarray(continuous), n).tolist())
        if is_traced(tracking_error) or np.any(np.asarray(tracking_error)):
            filt = with_offset(filt, error, "tracking_error")
        if self.jerk is not None:
            check_undisturbed(filt.uncertainty)
            filt = filt if _has_margins else inside_limits(filt)
            self._window = window_for(filt, self.jerk)
        if (cut := corner_cut(filt, self._window)).any() and not _has_margins:
            filt = with_offset(filt, jnp.asarray(cut), f"guard needs a margin of {cut}, which")
        self.filter = filt
        if _has_margins and not keeps_jerk(self):
            raise ValueError("The filter lacks the margin that this jerk needs.")

    @property
    def tracking_error(self) -> Float[Array, " n"]:
        """The one that it covers, along each axis."""
        return jnp.maximum(offset_of(self.filter) - corner_cut(self.filter, self._window), 0)

    def start(self, x: Numeric) -> Float[Array, " size"]:
        """The first state, for a robot at `x` that does not accelerate."""
        x = self._layout.checked(x)
        return x if self._window == 1 else window_around(self, x).ravel()

    @overload
    def __call__(
        self,
        x: Numeric,
        *,
        velocity: Numeric | None = None,
        position: Numeric | None = None,
        speed: Scalar | None = None,
        obstacles: Obstacles | None = None,
        acting: None = None,
        given: PyTree = None,
    ) -> SetpointOutput | SmoothedOutput: ...

    @overload
    def __call__(
        self,
        x: Numeric,
        *,
        velocity: Numeric,
        speed: Scalar | None = None,
        obstacles: Obstacles | None = None,
        acting: Numeric,
        given: PyTree = None,
    ) -> VelocityOutput: ...

    def __call__(
        self,
        x: Numeric,
        *,
        velocity: Numeric | None = None,
        position: Numeric | None = None,
        speed: Scalar | None = None,
        obstacles: Obstacles | None = None,
        acting: Numeric | None = None,
        given: PyTree = None,
    ) -> SetpointOutput | SmoothedOutput | VelocityOutput:
        """The set-point one hold after the state `x`, for a wanted `velocity` or `position`.

        Args:
            velocity: with a `position`, the velocity that this target has. The set-point then
                joins it by the quickest way. With 0 it takes each target as a step.
            speed: the share of the speed limits to use, from 0 to 1. It may change at any call.
            acting: under a filter designed for a lag, the robot's velocity at the start, and then
                the last `.acting`. Then `x` is the measured state, and `.velocity` is what to send.

        Returns:
            `.x` to send, `.state` to pass back, `.u`, `.ok` and `.status`. A command that is not
            finite brakes, and is reported. By name only, there are also `.clearance` and `.nearest`
            as for a filter, `.change` for what is sent less what was wanted, and `.intervened`.
        """
        check_obstacles(self.filter, obstacles)
        window = self._as_window(x)
        command, n = self._command(window, velocity, position, speed), self.filter.system.n
        if self.filter._lag is None and acting is None:
            return as_kernel(step, told(self, given), window, command, obstacles)
        if self.filter._lag is None or acting is None or position is not None:
            raise ValueError(
                "A filter designed for a lag, and no other, is called as guard(measured, "
                "velocity=v, acting=...): the robot's velocity at first, and then the last .acting."
            )
        acting = _checked_acting(acting, n).astype(window.dtype)
        return as_kernel(lagged_step, told(self, given), window[0], command, acting, obstacles)

    def nominal(
        self,
        x: Numeric,
        *,
        velocity: Numeric | None = None,
        position: Numeric | None = None,
        speed: Scalar | None = None,
    ) -> Float[Array, " n"]:
        """The input that a call at x = (q, v) would filter: a policy for `simulate`."""
        x = self._layout.checked(x)
        return nominal(self, x, self._command(x, velocity, position, speed))

    def _as_window(self, state: Numeric) -> Window:
        if self._window == 1:
            return self._layout.checked(state)[None]
        advice = ": under a limit on jerk, pass guard.start(x) and then the last out.state"
        size = self._window * self._layout.size
        return shaped("The state", state, (size,), advice).reshape(self._window, -1)

    def _command(
        self, like: Array, velocity: Numeric | None, position: Numeric | None, speed: Scalar | None
    ) -> Command:
        if velocity is None and position is None:
            raise ValueError("Give a command: guard(x, position=q), guard(x, velocity=v), or both.")
        if position is not None and not self.filter.safe_set._backup.is_straight:
            raise Refusal.WHEELS_POSITION.error()
        if speed is not None:
            if self.filter.safe_set.velocity is None:
                raise ValueError("speed is a share of the speed limits: design with velocity=.")
            share = shaped("speed", speed, ())
            if not is_traced(speed) and (speed < 0 or speed > 1):
                raise ValueError(f"speed is a share of the speed limits, from 0 to 1; got {speed}.")
            speed = share.astype(like.dtype)

        def checked(name: str, wanted: Numeric | None) -> Array | None:
            shape = (self.filter.system.n,)
            return None if wanted is None else shaped(name, wanted, shape).astype(like.dtype)

        velocity, feeds = velocity if isinstance(velocity, Feed) else (velocity, None)
        return Command(checked("velocity", velocity), checked("position", position), speed, feeds)

    def __repr__(self) -> str:
        options = [] if self.jerk is None else [f"jerk={self.jerk}"]
        options += [] if self.slide else ["slide=False"]
        return f"SetpointFilter({', '.join([repr(self.filter), *options])})"


def check_undisturbed(uncertainty: Uncertainty | None) -> None:
    if uncertainty is None or uncertainty._is_only_in_obstacles:
        return
    if not eqx.tree_equal(uncertainty, Uncertainty()):
        raise Refusal.JERK_UNCERTAINTY.error()


def _continuous_joints(filt: SafetyFilter) -> np.ndarray:
    """The revolute joints to which the region sets no stops."""
    if not isinstance(system := filt.system, Robot):
        return np.zeros(system.n, bool)
    if is_traced(filt.safe_set.region):
        raise ValueError("A traced region does not tell which joints have stops: give continuous=.")
    lower, upper = filt.safe_set.region.bounds
    return (np.array(system.joint_units) == "rad") & (upper - lower > _ENDLESS)


def _per_axis(name: str, values: SameArray, n: int) -> SameArray:
    if values.shape not in ((), (n,)):
        raise ValueError(f"{name} must be one number or {n}, got shape {values.shape}.")
    return values if values.shape else values.repeat(n)


def _checked_jerk(jerk: Numeric | None, n: int) -> tuple[float, ...] | None:
    if jerk is None:
        return None
    if is_traced(jerk):
        raise ValueError("jerk fixes the size of the state: pass plain numbers, not traced ones.")
    as_float("jerk", jerk)
    limits = _per_axis("jerk", np.asarray(jerk, float), n)
    if not np.all(limits > 0):
        raise ValueError(f"jerk must be positive, got {jerk!r}.")
    return tuple(limits.tolist())


def _checked_acting(acting: Any, n: int) -> Array:
    acting = jnp.stack([shaped("acting", acting, (n,))] * 2) if np.ndim(acting) == 1 else acting
    return shaped("acting", acting, (2, n))


def _is_positive(values: Array) -> bool:
    return is_traced(values) or bool(np.all(np.asarray(values) > 0))


def _check_filter(filt: object, slide: bool) -> None:
    if not isinstance(filt, SafetyFilter):
        raise ValueError(f"filt must be a SafetyFilter, got {type(filt).__name__}.")
    if filt.system._point_mass is None:
        raise Refusal.SETPOINTS_DYNAMICS.error()
    if filt.dt is None:
        raise ValueError("Set-points come at a fixed rate: give the filter a dt.")
    if filt.inputs is None or not surrounds_zero(filt.inputs, filt.system.n):
        raise ValueError("Give the filter acceleration limits as its inputs, with 0 inside them.")
    if (lag := filt._lag) and not (slide and lag.smoothing is None and _is_positive(lag.times)):
        raise Refusal.SETPOINTS_SMOOTHING.error()
    if filt._delay or filt._missed:
        raise Refusal.SETPOINTS_DELAY.error()
