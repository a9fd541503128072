"""The public chunk filter."""

import re
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float, PyTree

from .._arrays import (
    AnyArray,
    Numeric,
    Scalar,
    as_float,
    duration,
    is_traced,
    non_negative,
    shaped,
    whole_number,
)
from .._barriers.given import told
from .._constraints.state import states_in
from .._filter import SafetyFilter
from .._filter.filter import check_obstacles
from .._obstacles.obstacles import Obstacles
from .._refusals import Refusal
from .._robots.robot import Robot
from .._setpoint import SetpointFilter
from .._setpoint.margins import with_offset
from .._uncertainty import Uncertainty
from .base import BaseFollower
from .check import ChunkCheck, checked
from .playback import Playback, longest_in
from .splice import started, submitted
from .step import ChunkOutput, step

_FEWEST_POINTS, _MOST_POINTS = 16, 2**16
_GRIPPER = re.compile("gripper|finger|jaw", re.IGNORECASE)


class ChunkFilter(BaseFollower):
    """Plays chunks of positions along their own path, and only ever slows or stops.

    The path is the cubic B-spline of the points. Begin with `start`, `submit` each chunk when it
    comes, and call the filter once in every hold. When the points run out, the robot brakes on the
    path. After an obstacle has left, it goes on.

    Args:
        filt: a filter as for `SetpointFilter`, or a `SetpointFilter`. Its `dt` is the hold.
        rate: the points in a second of a chunk. It need not be 1/dt.
        tracking_error: the most by which the robot's position differs from the set-point's: one
            number, or one for each axis.
        clip: for each axis, whether a target past the end of its range is moved to that end. On
            any other axis, the robot stops before it. By default these are a robot's joints that
            have "gripper", "finger" or "jaw" in their names.
        longest: the most points in a chunk. A longer one makes the state larger, so that the
            filter compiles again.

    ```python
    import numpy as np
    import cbfjax as cj

    rail, limits = cj.Region.box([0], [1]), dict(inputs=cj.Box(-4, 4), velocity=cj.Box(-1, 1))
    filt = cj.design(cj.systems.DoubleIntegrator(1), rail, **limits, dt=0.02, rule="bounded")
    follower = cj.ChunkFilter(filt, rate=30.0)
    state = follower.submit(follower.start([0.5, 0.0]), np.linspace(0.5, 1.5, 30)[:, None])
    for _ in range(100):
        out = follower(state)
        state = out.state
    assert out.ok and 0.98 < out.x[0] < 1
    ```
    """

    def __init__(
        self,
        filt: SafetyFilter | SetpointFilter,
        rate: float = 30.0,
        tracking_error: Numeric = 0.0,
        *,
        clip: Numeric | None = None,
        longest: int = 128,
    ) -> None:
        guard = SetpointFilter(filt) if isinstance(filt, SafetyFilter) else filt
        if not isinstance(guard, SetpointFilter):
            raise ValueError(f"filt must be a SafetyFilter, got {type(filt).__name__}.")
        own, n = _suitable(guard), guard.filter.system.n
        self.rate, self.clip = duration("rate", rate), _clipped_axes(own, clip)
        bounds = own.safe_set.region.bounds if any(self.clip) else ()
        self.ranges = tuple(tuple(np.asarray(side, float).tolist()) for side in bounds)
        self.longest = _checked_length("longest", whole_number("longest", longest, _FEWEST_POINTS))
        error = non_negative("tracking_error", tracking_error)
        if error.shape not in ((), (n,)):
            raise ValueError(f"tracking_error must be one number or {n}, got shape {error.shape}.")
        # Even an error of 0 has the constraints work out how far an error in q moves them.
        self.filter = with_offset(own, jnp.broadcast_to(error, (n,)), "tracking_error")

    def start(self, x: Numeric) -> Float[Array, " size"]:
        """The first state, for a robot at x = (q, v). Until a chunk comes, it brakes and waits."""
        return started(self, self.filter.system.layout.checked(x))

    def submit(self, state: Numeric, chunk: Numeric, age: Scalar = 0.0) -> Float[Array, " size"]:
        """The state with `chunk`, of shape (points, n), in place of what was still to be played.

        The chunk may overlap the last one, follow it, or lie elsewhere. One that is not finite
        is refused: the robot brakes, and calls report `NOT_FINITE` until the next chunk.

        Args:
            age: the seconds since its first point was due, if it comes late.
        """
        state, n = self._checked_state(state), self.filter.system.n
        points = as_points(chunk, n, state.dtype)
        if (room := longest_in(len(state), n)) < len(points):
            room = 2 ** (len(points) - 1).bit_length()
            state = Playback.of(state, n).with_room(room).flat()
        age = shaped("age", non_negative("age", age), ()).astype(state.dtype)
        filled = points[np.minimum(np.arange(room), len(points) - 1)]
        return submitted(self, state, filled, np.asarray(len(points), state.dtype), age)

    def __call__(
        self, state: Numeric, obstacles: Obstacles | None = None, *, given: PyTree = None
    ) -> ChunkOutput:
        """The set-point one hold later. Pass the last `.state` back in, never the measured one.

        Returns:
            `.x` to send, `.state` to pass back, `.u`, `.ok`, `.status`, `.clearance` and
            `.nearest`. `.speed` is the share of the chunk's own pace at which it plays, and
            `.remaining` the seconds of it that are left.
        """
        check_obstacles(None, obstacles)
        return step(told(self, given), self._checked_state(state), obstacles)

    def check(
        self,
        chunks: Numeric,
        x: Numeric | None = None,
        obstacles: Obstacles | None = None,
        *,
        given: PyTree = None,
    ) -> ChunkCheck:
        """The margins of whole chunks, of shape (..., points, n), with a gradient.

        Obstacles count where they are now. Limits on speed do not count, as they only slow a chunk.

        Args:
            x: the robot's state (q, v), if the way from there to the first point is to count.

        Returns:
            For each chunk `.margin`, `.margins` with one for each point, `.nearest` and `.ok`.
        """
        chunks, layout = as_float("chunks", chunks), self.filter.system.layout
        if chunks.ndim < 2 or chunks.shape[-1] != layout.dim or not chunks.shape[-2]:
            raise ValueError(
                f"chunks must have shape (..., points, {layout.dim}), got {chunks.shape}."
            )
        _checked_length("A chunk's length", chunks.shape[-2])
        start = None if x is None else layout.split(layout.checked(x))[0]
        check_obstacles(None, obstacles)
        found = checked(told(self, given), chunks.reshape(-1, *chunks.shape[-2:]), start, obstacles)
        return jax.tree.map(lambda one: one.reshape(chunks.shape[:-2] + one.shape[1:]), found)

    def _around(self, filt: SafetyFilter | None) -> Self:
        """The same options, on a changed copy of `filter` that has the same margins."""
        return eqx.tree_at(lambda one: one.filter, self, filt, is_leaf=lambda one: one is None)

    def _checked_state(self, state: Numeric) -> Array:
        state = as_float("state", state)
        if state.ndim != 1 or longest_in(len(state), self.filter.system.n) < _FEWEST_POINTS:
            raise ValueError(
                "state must come from follower.start(x), follower.submit or the last out.state; "
                f"got shape {state.shape}."
            )
        return state

    def __repr__(self) -> str:
        return f"ChunkFilter({self.filter!r}, rate={self.rate:g})"


def as_points(chunk: Numeric, n: int, dtype: DTypeLike) -> AnyArray:
    """In NumPy where that can be, so that a new length compiles nothing."""
    try:
        points = jnp.asarray(chunk, dtype) if is_traced(chunk) else np.asarray(chunk, dtype)
    except (TypeError, ValueError) as error:
        raise ValueError(f"chunk must be made of numbers, got {chunk!r:.80}.") from error
    if points.ndim != 2 or points.shape[1] != n or not len(points):
        raise ValueError(f"chunk must have shape (points, {n}), got {points.shape}.")
    _checked_length("A chunk's length", len(points))
    return points


def _checked_length(name: str, length: int) -> int:
    if length > _MOST_POINTS:
        raise ValueError(
            f"{name} may be {_MOST_POINTS:,} at most, got {length:,}. Send it in parts."
        )
    return length


def _suitable(guard: SetpointFilter) -> SafetyFilter:
    filt, world = guard.filter, guard.filter.uncertainty
    if not filt.safe_set._backup.is_straight:
        raise Refusal.CHUNKS_WHEELS.error()
    if guard.jerk is not None:
        raise Refusal.CHUNKS_JERK.error()
    if states_in(filt):
        raise Refusal.CHUNKS_STATE.error()
    check_exact(world)
    return filt


def check_exact(world: Uncertainty | None) -> None:
    if not (world is None or world._is_only_in_obstacles or eqx.tree_equal(world, Uncertainty())):
        raise Refusal.CHUNKS_UNCERTAINTY.error()


def _clipped_axes(filt: SafetyFilter, clip: Numeric | None) -> tuple[bool, ...]:
    n = filt.system.n
    if clip is None:
        names = filt.system.joint_names if isinstance(filt.system, Robot) else [""] * n
        return tuple(bool(_GRIPPER.search(name)) for name in names)
    flags = np.asarray(clip)
    if flags.dtype != bool or flags.shape not in ((), (n,)):
        raise ValueError(f"clip must be True or False, for all axes or for each; got {clip!r}.")
    return tuple(np.broadcast_to(flags, n).tolist())
