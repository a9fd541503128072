"""Build a filter whose backup is a policy: its integrator, its stand-offs and its reserve."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._arrays import cast, duration, positive
from .._barriers.base import Constraint
from .._barriers.timed import TimedConstraint
from .._certify.rollout import MOST_ERROR, are_safe, check_world, hostile_calls, integration_error
from .._filter import SafetyFilter
from .._geometry import Region
from .._limits import Box, Limits, check_limits
from .._rollout.conditions import ABSENT, check_constraints, conditions_of
from .._rollout.course import Course
from .._rollout.flow import Chord, Flow
from .._rollout.linearity import is_affine
from .._rollout.policy import BackupPolicy
from .._rollout.rollout import Rollout
from .._rollout.task import PROBES, BackupDesign, Task, least_margins
from .._safe_set import SafeSet
from .._sides import Sides
from .._solvers.extent import bounding_box
from .._stopping.bounds import UncertaintyBounds
from .._systems.base import System
from .._uncertainty import Uncertainty

_RATE = 0.2  # γ·dt: the share of its room that a margin may lose in a hold
_STAND_OFF = 0.005  # of what the backup uses of each margin
_RESERVE = 2.0  # times the disturbance
_WIDENINGS = 1, 2, 4, 8  # of what a disturbance adds to the stand-offs, tried against hostile runs
_MOST_SUBSTEPS = 64


def design_for_policies(
    system: System,
    region: Region,
    inputs: Limits | None,
    velocity: Limits | None,
    dt: float | None,
    stand_off: float | None,
    constraints: tuple[Constraint, ...],
    world: Uncertainty | None,
    backups: Sequence[BackupDesign],
    options: dict[str, Any],
) -> SafetyFilter:
    if dt is None:
        raise ValueError("A backup policy is followed a hold at a time: give design a dt.")
    dt, stand_off = duration("dt", dt), stand_off and float(positive("stand_off", stand_off))
    task = _task(system, region, inputs, velocity, dt, constraints, world)
    policies = tuple(policy for one in backups for policy in one.policies(task))
    if (box := task.extent(functools.partial(task.keep, policies))) is None:
        raise ValueError(_NOTHING_IS_SAFE)
    xs = task.calmer(np.random.default_rng(2), box)
    course, zeros = task.course, jnp.zeros(system.m, task.dtype)
    delay = 0 if world is None else round(world.delay / dt)
    push = course.reserve / _RESERVE
    own = [_stand_offs(course, one, xs, stand_off) for one in policies]
    course = _finer(course, policies, own, xs)
    added = [0 * each for each in own]
    if is_pushed := bool(np.any(push)):
        added = [(delay + 2) * _pushed_by(course, one, xs, push) for one in policies]
        width = _moved_by(course, xs[task.keep(policies, xs)][:64], push, delay + 1)
        course = dataclasses.replace(course, width=1.5 * width)
    bounds = None
    if world is not None:
        none = jnp.zeros(region.dim, task.dtype)
        bounds = UncertaintyBounds(none, none, none, none, None, world, delay, dt)

    def build(widening: float) -> SafetyFilter:
        each = [a + widening * b for a, b in zip(own, added, strict=True)]
        least = min(one[: course.kinds()[0]].min() for one in each)
        backup = Rollout(
            course.flow,
            policies,
            tuple(jnp.asarray(one / least, task.dtype) for one in each),
            cast(Box(*box), task.dtype),
            inputs,
            course.centre,
            push + zeros,
            course.reserve,
            course.width,
            delay,
        )
        gamma = _RATE / dt
        parts = gamma, gamma * least, velocity, None, constraints
        safe_set = SafeSet(region, *parts, _bounds=bounds, _backup=backup)
        return SafetyFilter(system, safe_set, inputs, dt, **options)

    if not is_pushed:
        if not any(are_safe(course, *pair, xs).any() for pair in zip(policies, own, strict=True)):
            raise ValueError(_NOTHING_IS_SAFE)
        return build(0)
    for widening in _WIDENINGS:
        runs = hostile_calls(filt := build(widening), world, jax.random.key(0))
        if not runs.calls:
            break
        if not runs.failed:
            return filt
    raise ValueError(
        f"The disturbance is too large for this backup. {runs.text} Lower the disturbance or the "
        "delay, or widen the input limits."
    )


_NOTHING_IS_SAFE = (
    "No state was found from which the backup keeps every limit and reaches the inside of its "
    "terminal set. Lengthen its horizon, widen the limits, or lower stand_off."
)


def _task(
    system: System,
    region: Region,
    inputs: Limits | None,
    velocity: Limits | None,
    dt: float,
    constraints: tuple[Constraint, ...],
    world: Uncertainty | None,
) -> Task:
    if not isinstance(system, System) or not isinstance(region, Region):
        raise ValueError("design takes a system from cbfjax.systems, and then a Region.")
    layout, dtype = system.layout, region.offsets.dtype
    if layout.dim != region.dim:
        raise ValueError(
            f"The region has dimension {region.dim}, but the system has {layout.dim} positions."
            + " Give it a floor and a ceiling with region.extrude." * (layout.dim == region.dim + 1)
        )
    if not np.isfinite(region.bounds).all():
        raise ValueError("The region is unbounded. Intersect it with a box.")
    check_limits("inputs", inputs, system.m)
    check_limits("velocity", velocity, layout.n)
    if wrong := [one for one in constraints if not isinstance(one, Constraint)]:
        raise ValueError(f"constraints must come from cbfjax.constraints, got {wrong[0]!r}.")
    timed = [one for one in constraints if isinstance(one, TimedConstraint)]
    untimed = [one for one in constraints if not isinstance(one, TimedConstraint)]
    check_constraints(system, untimed, timed)
    fitted = [one._fitted(region, world is not None) for one in (*untimed, *timed)]
    push = np.zeros(system.m)
    if world is not None:
        check_world(world, system, dt)
        push = push + (0 if world.disturbance is None else np.asarray(world.disturbance, float))
    centre = _middle(inputs, system.m, _RESERVE * push)
    x, u = jnp.zeros(layout.size, dtype), jnp.asarray(centre, dtype)
    flow = Flow(system, dt, 1, is_affine(cast(system, dtype)._field, x, u))
    conditions = conditions_of(system, region, velocity, fitted)
    course = Course(flow, conditions, inputs, u, jnp.asarray(_RESERVE * push, dtype), x)
    task = Task(cast(course, dtype), region, velocity)
    flow = dataclasses.replace(task.course.flow, substeps=_substeps(task))
    return dataclasses.replace(task, course=dataclasses.replace(task.course, flow=flow))


def _middle(inputs: Limits | None, m: int, reserve: np.ndarray) -> np.ndarray:
    """An input that is inside the limits with the reserve to spare, and 0 if that is one."""
    from scipy.optimize import minimize

    sides = Sides.of(inputs, m)
    left = sides.less(sides.taken_by(reserve))

    def spare(u: np.ndarray) -> np.ndarray:
        return np.asarray(left.available - left.used(u))

    if inputs is None or np.all(spare(np.zeros(m)) > 0):
        return np.zeros(m)
    lower, upper = (np.asarray(side, float) for side in bounding_box(inputs, m))
    lower = np.where(np.isfinite(lower), lower, np.minimum(upper, 0) - 1 - 2 * reserve)
    upper = np.where(np.isfinite(upper), upper, np.maximum(lower, 0) + 1 + 2 * reserve)
    if not np.all(spare(u := (lower + upper) / 2) > 0):
        deepest = {"type": "ineq", "fun": lambda z: spare(z[:-1]) - z[-1]}
        bounds = [*zip(lower, upper, strict=True), (None, None)]
        u = minimize(lambda z: -z[-1], [*u, 0], bounds=bounds, constraints=deepest).x[:-1]
    if not np.all(spare(u) > 0):
        raise ValueError(
            f"The input limits must have an inside, with {_RESERVE:g} times any disturbance to "
            "spare. Widen them."
        )
    return np.asarray(u)


def _substeps(task: Task) -> int:
    """So that no step spans more than half of the quickest time constant of a calm state."""
    flow = task.course.flow
    xs = task.states(np.random.default_rng(0), np.tile(task.anchor, (8, 1)))
    slopes = np.asarray(_state_slopes(task.course, xs), float)
    slopes = slopes[np.isfinite(slopes).all(axis=(1, 2))]
    quickest = np.abs(np.linalg.eigvals(np.abs(slopes) if flow.is_linear else slopes))
    return _checked_substeps(max(1, int(np.ceil(2 * flow.dt * quickest.max(initial=0)))), flow)


def _checked_substeps(count: int, flow: Flow) -> int:
    if count > _MOST_SUBSTEPS:
        raise ValueError(
            f"A hold of {flow.dt:g} s takes over {_MOST_SUBSTEPS} steps to integrate: the system "
            "is stiff, or not smooth. Lower dt, or leave its quickest states and its jumps out."
        )
    return count


@jax.jit
def _state_slopes(course: Course, xs: Array) -> Array:
    return jax.vmap(jax.jacfwd(course.flow.system._field), (0, None))(xs, course.centre)


def _finer(
    course: Course, policies: Sequence[BackupPolicy], stand_offs: Sequence[np.ndarray], xs: Array
) -> Course:
    """With steps so short that their error takes little of any stand-off."""
    while not course.flow.is_linear:
        pairs = zip(policies, stand_offs, strict=True)
        if max(integration_error(course, *pair, xs) for pair in pairs) <= MOST_ERROR / 2:
            break
        substeps = _checked_substeps(2 * course.flow.substeps, course.flow)
        course = dataclasses.replace(
            course, flow=dataclasses.replace(course.flow, substeps=substeps)
        )
    return course


def _usual(values: np.ndarray) -> np.ndarray:
    """A high value of each column, leaving out what is not there. 0 if nothing is."""
    columns = (column[np.abs(column) < ABSENT / 4] for column in np.asarray(values, float).T)
    return np.array([np.quantile(column, 0.95) if len(column) else 0 for column in columns])


def _stand_offs(
    course: Course, policy: BackupPolicy, xs: Array, stand_off: float | None
) -> np.ndarray:
    """For each margin and each terminal level, in its own units."""
    least = np.asarray(least_margins(course, policy, xs), float)
    is_safe, kinds = np.all(least >= 0, axis=1), course.kinds()
    least, heights = least[is_safe], np.asarray(_heights(course, xs), float)[is_safe]
    rooms, levels = _usual(heights), _usual(least[:, sum(kinds) :])
    used = np.maximum(
        _usual(np.where(heights < ABSENT / 4, heights - least[:, : sum(kinds)], ABSENT)),
        1e-3 * rooms,
    )
    found = _STAND_OFF * np.minimum(used, rooms)
    if stand_off is not None:
        found[np.repeat([one.is_length for one in course.conditions], kinds)] = stand_off
    # What no sample met, such as an obstacle that is yet to be seen, is kept off as a wall is.
    walls = found[: kinds[0]]
    usual = np.median(walls[walls > 0]) if np.any(walls > 0) else 1.0
    is_new = np.repeat([one.is_length for one in course.conditions], kinds) & (
        rooms > 1e3 * np.max(rooms[: kinds[0]])
    )
    found = np.where(is_new, usual, found)
    return np.where((found := np.hstack([found, _STAND_OFF * levels])) > 0, found, usual)


@jax.jit
def _heights(course: Course, xs: Array) -> Array:
    return jax.vmap(lambda x: course.margins(Chord(x, x, jnp.zeros_like(x))))(xs)


def _pushed_by(course: Course, policy: BackupPolicy, xs: Array, push: Array) -> np.ndarray:
    """What the disturbance of one hold takes from each margin."""
    least, taken = map(np.asarray, _sensitivities(course, policy, xs[: PROBES // 2], push))
    return _usual(taken[np.all(least >= 0, axis=1)])


@jax.jit
def _sensitivities(course: Course, policy: BackupPolicy, xs: Array, push: Array) -> tuple:
    def at(x: Array) -> tuple[Array, Array]:
        def least(u: Array) -> tuple[Array, Array]:
            return (found := course.follow(policy, x, u).least), found

        slopes, values = jax.jacfwd(least, has_aux=True)(course.input(policy, x))
        return values, jnp.abs(slopes) @ push

    return jax.vmap(at)(xs)


@jax.jit(static_argnames="holds")
def _moved_by(course: Course, xs: Array, push: Array, holds: int) -> Array:
    """The most that the disturbance moves the state by the end of any of so many holds."""
    hold = course.flow.hold(xs.dtype)

    def path(x: Array, inputs: Array) -> Array:
        return jax.lax.scan(lambda x, u: (hold(x, u).end,) * 2, x, inputs)[1]

    inputs = jnp.tile(course.centre, (holds, 1))
    slopes = jax.vmap(jax.jacfwd(path, 1), (0, None))(xs, inputs)
    return jnp.max(jnp.sum(jnp.abs(slopes) @ push, axis=-1), axis=(0, 1), initial=0)
