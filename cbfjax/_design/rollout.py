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
from .._filter.rolled import HARSHER
from .._geometry import Region
from .._limits import Box, Limits, check_limits
from .._rollout.conditions import check_constraints, conditions_of
from .._rollout.course import Course
from .._rollout.flow import Flow
from .._rollout.linearity import is_affine
from .._rollout.policy import BackupPolicy
from .._rollout.rollout import Rollout
from .._rollout.task import BackupDesign, Task
from .._safe_set import SafeSet
from .._sides import Sides
from .._solvers.extent import bounding_box
from .._stopping.bounds import UncertaintyBounds
from .._systems.base import System
from .._uncertainty import Uncertainty
from .stand_offs import moved_by, stand_offs_for, taken_by

_RATE = 0.2  # γ·dt: the share of its room that a margin may lose in a hold
_RESERVE = 2.0  # times the disturbance
_WIDENINGS = 2.0 ** np.arange(-3, 4)  # of what a disturbance adds to the stand-offs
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
    dt = duration("dt", dt)
    stand_off = None if stand_off is None else float(positive("stand_off", stand_off))
    task = _task(system, region, inputs, velocity, dt, constraints, world)
    policies = tuple(policy for one in backups for policy in one.policies(task))
    if (box := task.extent(functools.partial(task.keep, policies))) is None:
        raise ValueError(_NOTHING_IS_SAFE)
    xs = task.calmer(np.random.default_rng(2), box)
    course = task.course
    delay = 0 if world is None else round(world.delay / dt)
    push = course.reserve / _RESERVE
    own = [stand_offs_for(course, one, xs, stand_off) for one in policies]
    course = _finer(course, policies, own, xs)
    added = [0 * each for each in own]
    if is_pushed := bool(np.any(push)):
        added = [(1 + delay / 2) * taken_by(course, one, xs, push) for one in policies]
        width = moved_by(course, xs[task.keep(policies, xs)][:64], push, delay + 1)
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
            push,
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
    passed = None  # Runs are few, so the first width that passes them is doubled, if that passes.
    for widening in _WIDENINGS:
        runs = hostile_calls(filt := build(widening), HARSHER * push, jax.random.key(0))
        if passed is not None:
            return filt if runs.calls and not runs.failed else passed
        if not runs.calls:
            break
        passed = None if runs.failed else filt
    if passed is not None:
        return passed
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
