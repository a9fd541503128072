"""On the host: make a brake and its swerves for a robot, and find how long they take."""

import dataclasses
import itertools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._arrays import Numeric, as_float
from .._limits import surrounds_zero
from .._sides import Sides
from .._solvers.extent import bounding_box
from .._systems.wheels import Car, Wheeled
from .flow import Flow
from .policy import MOST_HOLDS
from .task import BackupDesign, Task
from .veering import Halting, Steer, Veer, rows_of

_TURN, _STEERING = 0.35, 0.9  # the default shares, of a right angle and of what a car can steer
_USED = 0.999  # of the input limits, so that rounding stays inside them
_GRID = 9  # velocities along each axis, from which the horizon is found
_SPARE = 2  # holds after the slowest of those stops


class Swerve(BackupDesign):
    """Brake to rest, either straight or in a swerve to one side: three backups in all.

    The robot may then come at a corner or an obstacle faster than it could stop before it. This is
    for a point mass in two or three dimensions, where it swerves level, and for wheeled robots.

    Args:
        turn: how sharply it swerves, between 0 and 1. For a car it is a share of the steering
            angle that its lock and its grip allow, by default 0.9. For any other robot it is the
            angle between the input and the straight brake's, in right angles, by default 0.35.
            Each number of a list adds a swerve to either side.

    ```python
    import cbfjax as cj

    hall = cj.Region.box([0, 0], [4, 1]) | cj.Region.box([3, 0], [4, 4])
    limits = dict(inputs=cj.Box(-1, 1), velocity=cj.Box(-2, 2), dt=0.1)
    filt = cj.design(cj.systems.DoubleIntegrator(2), hall, **limits, backup=cj.backups.Swerve())
    assert filt.safe_set.barrier([1, 0.7, 1.8, 0.5]) > 0  # A straight stop ends in the wall.
    ```
    """

    turn: tuple[float, ...] | None = eqx.field(static=True)

    def __init__(self, turn: Numeric | None = None) -> None:
        shares = None if turn is None else np.atleast_1d(np.asarray(as_float("turn", turn), float))
        if shares is not None and not (
            shares.ndim == 1 and len(shares) and np.all((shares > 0) & (shares < 1))
        ):
            raise ValueError(
                f"turn must be a number strictly between 0 and 1, or a list of them; got {turn!r}."
            )
        self.turn = None if shares is None else tuple(shares.tolist())

    def policies(self, task: Task) -> list[Halting]:
        system = task.course.flow.system
        _check(task)
        speeds, is_car = _speeds(task), isinstance(system, Car)
        rows = [jnp.asarray(one / _USED, task.dtype) for one in _unreserved(task)]
        turns = self.turn or (_STEERING if is_car else _TURN,)
        found: list[Halting] = []
        for side, share in (0, 0.0), *((side, one) for one in turns for side in (1, -1)):
            own = task.bounds[side > 0][1] * side if is_car else _aside(task)
            turn, last = (jnp.asarray(one, task.dtype) for one in (side * share, own))
            one = (Steer if is_car else Veer)(rows[0], rows[1], turn, side, MOST_HOLDS, last)
            found.append(dataclasses.replace(one, holds=_horizon(task, one, speeds)))
        return found


def _check(task: Task) -> None:
    system = task.course.flow.system
    rolls = isinstance(system, Wheeled)
    if system._point_mass is None:
        raise ValueError(
            "Swerve is for a DoubleIntegrator or a wheeled robot, whose input is the rate of its "
            f"velocity, and not for {type(system).__name__.lstrip('_')}. Use backups.LQR, or write "
            "a backups.Policy."
        )
    if not rolls and system.n not in (2, 3):
        raise ValueError(f"A swerve needs 2 or 3 dimensions, and this point has {system.n}.")
    if not np.isfinite(_input_bounds(task)).all():
        raise ValueError("Swerve needs limits on each input, which size its brake: give inputs=.")
    if rolls and not np.isfinite(task.bounds).all():
        raise ValueError("A wheeled robot needs limits on each component of its velocity.")
    is_pushed = bool(np.any(task.course.reserve))
    if not surrounds_zero(task.velocity, system.n, strictly=is_pushed or not rolls):
        raise ValueError(
            "velocity must have 0 strictly inside it, or the robot cannot stop."
            + " A disturbance could push one that has no reverse backward." * (rolls and is_pushed)
        )


def _input_bounds(task: Task) -> np.ndarray:
    inputs, m = task.course.inputs, task.course.flow.system.m
    return np.full((2, m), np.inf) if inputs is None else np.array(bounding_box(inputs, m), float)


def _unreserved(task: Task) -> tuple[np.ndarray, np.ndarray]:
    course = task.course
    sides = Sides.of(course.inputs, len(course.reserve))
    if (rows := rows_of(sides.less(sides.taken_by(np.asarray(course.reserve, float))))) is None:
        raise ValueError(
            "inputs must have 0 strictly inside them, with room for any disturbance, or the robot "
            "cannot stop."
        )
    return rows


def _aside(task: Task) -> np.ndarray:
    """From a velocity to the change that turns it to the left, or that spins a drive that way."""
    system = task.course.flow.system
    aside, most = np.zeros((system.n, system.n)), np.abs(_input_bounds(task)).min(axis=0)
    if isinstance(system, Wheeled) and system.n == 2:
        aside[1, 0] = most[1] / most[0]
    else:
        aside[1, 0], aside[0, 1] = 1, -1
    return aside


def _speeds(task: Task) -> np.ndarray:
    """A grid over the velocities from which the robot could stop in the region."""
    system, (lower, upper) = task.course.flow.system, task.bounds
    if not isinstance(system, Wheeled):
        assert system._point_mass is not None
        room = 2 * np.ptp(task.region.bounds, axis=0) / float(system._point_mass)
        backward, forward = np.sqrt(np.abs(_input_bounds(task))[::-1] * room)
        lower, upper = np.maximum(lower, -backward), np.minimum(upper, forward)
    grid = np.array(list(itertools.product(*np.linspace(lower, upper, _GRID).T)))
    sides = Sides.of(task.velocity, system.n)
    shares = sides.used(grid) / np.where(sides.available > 0, sides.available, np.inf)
    return np.asarray(grid / np.max(shares, axis=1, initial=1, keepdims=True))


def _horizon(task: Task, policy: Halting, speeds: np.ndarray) -> int:
    flow = task.course.flow
    holds = int(np.max(_holds_to_rest(flow, policy, jnp.asarray(speeds, task.dtype)))) + _SPARE
    if holds > MOST_HOLDS:
        raise ValueError(
            f"From top speed, {policy.name} takes over {MOST_HOLDS:,} holds to stop. Raise dt, "
            "lower the limits on velocity, or lower turn."
        )
    return holds


@jax.jit
def _holds_to_rest(flow: Flow, policy: Halting, speeds: Array) -> Array:
    """The pose does not matter to these policies, so only v is stepped."""
    system = flow.system
    pose = jnp.zeros(system.layout.size - system.n, speeds.dtype)

    def is_moving(state: tuple[Array, Array]) -> Array:
        levels = policy.ending(system.layout.join(pose, state[0]), flow).levels
        return (levels[0] < 0) & (state[1] < MOST_HOLDS)

    def step(state: tuple[Array, Array]) -> tuple[Array, Array]:
        x = system.layout.join(pose, state[0])
        rate = system.layout.split(system._field(x, policy.input(x, flow)))[1]
        return state[0] + flow.dt * rate, state[1] + 1

    return jax.vmap(lambda v: lax.while_loop(is_moving, step, (v, jnp.int32(0)))[1])(speeds)
