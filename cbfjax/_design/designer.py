"""Build a filter from a system's limits."""

import dataclasses
import math
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._arrays import Scalar, is_traced, positive
from .._backups import backup_for
from .._barriers.base import Constraint
from .._certify.actuation import holding_problem
from .._certify.errors import check_bounded, errors_of
from .._certify.hold import hostile_runs
from .._certify.shape import corners, resting_margin, top_speeds
from .._constraints.avoid import allowing_for
from .._filter import SafetyFilter
from .._filter.filter import check_guardable, with_safe_set
from .._geometry import Region, widest_margin
from .._limits import Limits
from .._memo import remembered
from .._refusals import Refusal
from .._rollout.task import BackupDesign
from .._safe_set import SafeSet
from .._safe_set.rest import check_rest
from .._sides import Sides
from .._systems.base import System
from .._uncertainty import Uncertainty, with_own_lag
from .._waiting import announcing, waiting
from .backups import backups_for
from .bounded import Plan, Unmet, plan_for, stand_offs, with_fixed_gains
from .leaning import leaning_of
from .paper_rule import design_for_paper_brake
from .rollout import design_for_policies
from .wheels import safe_set_on_wheels

# An arm's stand-off is in radians, and its constraints read it as metres. This is a usual distance
# from a joint to the hand: more keeps the body farther off, and less lets a hold's drift through.
_ARM_LEVER = 0.65
# In metres. A robot from a file with a short axis has a gripper, which must come close to things.
# Where nothing drifts, this is the most that its constraints keep, whatever its joints do.
_GRIPPER_STAND_OFF = 0.005
_WIDENINGS = (1, 2, 4, 8)  # of the stand-off, tried in turn against hostile runs
_SPEED_RESERVE = 0.9  # against drift in a hold; it costs at most 5% of the speed limit


def design(
    system: System,
    region: Region,
    *,
    inputs: Limits | None = None,
    velocity: Limits | None = None,
    dt: float | None = None,
    epsilon: float | None = None,
    rule: str | None = None,
    stand_off: float | None = None,
    constraints: Iterable[Constraint] = (),
    uncertainty: Uncertainty | None = None,
    backup: BackupDesign | Iterable[BackupDesign] | None = None,
    **options: Any,
) -> SafetyFilter:
    """A filter that gives up as little as the limits allow.

    Args:
        inputs: limits on u.
        velocity: limits on v. Where speed itself takes input, as in an arm, the bounded rule may
            cut their corners; it lowers them only if the inputs leave no choice.
        dt: how long each input is held.
        rule: "bounded" brakes as hard as the inputs allow, and needs `dt`. "brake" takes the
            paper's gentler brake with the largest γ that passes, and "paper" the γ of its Theorem
            4.2. The default is "brake", or "bounded" with `constraints`, `uncertainty` or wheels.
        stand_off: ε/γ, how near a wall or an obstacle the robot may rest. The bounded rule takes
            1% of the stopping distance, and at most 1% of the narrowest cell or passage. The
            others take 2% of that cell, and more if a held input's drift needs it. A robot's
            short axis, such as a finger, gets a stand-off of its own. `Body.with_stand_off` sets
            one for each link, and `safe_set.stand_offs` lists them all.
        epsilon: keep this ε, in place of `stand_off`.
        constraints: more conditions, from `cbfjax.constraints`.
        uncertainty: a world to be safe in. One that is too rough is refused, with the largest
            that can be met.
        backup: for a robot that cannot brake straight to rest, its way to safety, from
            `cbfjax.backups`. Of a list, each call uses the one that changes the input least. It
            needs `dt`, and `velocity` then limits all of the state that is not the position.
        **options: `union`, `solver`, `cost` and `speed_reserve`, as in `SafetyFilter`. The
            reserve is 0.9 by default if the acceleration drifts during a hold.

    ```python
    import cbfjax as cj

    field = cj.Region.box([0, 0], [1000, 1000])
    drone, limits = cj.systems.DoubleIntegrator(2), dict(inputs=cj.Ball(5), velocity=cj.Ball(15))
    filt = cj.design(drone, field, **limits, dt=0.05, rule="bounded")
    assert filt.safe_set.barrier([975, 500, 15, 0]) >= 0  # at top speed, 25 m from the wall
    ```
    """
    # Under jit, known arrays give traced results.
    if is_traced(
        system, region, inputs, velocity, dt, epsilon, stand_off, uncertainty, jnp.arange(2)
    ):
        raise ValueError(
            "design searches in NumPy, so call it outside of jit, vmap and grad. To differentiate "
            "by a limit or a gain, design once, and then take the gradient by the filter itself, "
            "which is a pytree, or put traced values into it with equinox.tree_at. "
            "tune(learn=...) does that for you."
        )
    constraints = tuple(constraints) if isinstance(constraints, Iterable) else (constraints,)
    stated = inputs, velocity, dt, epsilon, rule, stand_off, constraints, uncertainty, backup
    with announcing(), waiting():
        return remembered(_designed, system, region, *stated, options)


def _designed(
    system: System,
    region: Region,
    inputs: Limits | None,
    velocity: Limits | None,
    dt: float | None,
    epsilon: float | None,
    rule: str | None,
    stand_off: float | None,
    constraints: tuple[Constraint, ...],
    uncertainty: Uncertainty | None,
    backup: BackupDesign | Iterable[BackupDesign] | None,
    options: dict[str, Any],
) -> SafetyFilter:
    uncertainty = with_own_lag(uncertainty, system)
    if (chosen := backups_for(system, backup, inputs, velocity)) is not None:
        if rule is not None or epsilon is not None:
            raise ValueError("rule and epsilon are for a brake. With a backup, give stand_off.")
        limits = chosen.inputs, chosen.velocity, dt, stand_off
        return design_for_policies(
            system, region, *limits, constraints, uncertainty, chosen.backups, options
        )
    is_curved = not backup_for(system).is_straight
    extended = bool(constraints) or uncertainty is not None or is_curved
    rule = ("bounded" if extended else "brake") if rule is None else rule
    if rule not in ("bounded", "brake", "paper"):
        raise ValueError(f'rule must be "bounded", "brake" or "paper", got {rule!r}.')
    if epsilon is not None and stand_off is not None:
        raise ValueError("stand_off is epsilon/gamma, so give only one of the two.")
    epsilon = None if epsilon is None else float(positive("epsilon", epsilon))
    stand_off = None if stand_off is None else float(positive("stand_off", stand_off))
    if is_curved:
        if rule != "bounded":
            raise Refusal.WHEELS_PAPER.error()
        stated = inputs, velocity, dt, epsilon, stand_off
        safe_set = safe_set_on_wheels(system, region, *stated, constraints, uncertainty)
        _check_room(safe_set)
        return with_fixed_gains(SafetyFilter(system, safe_set, inputs, dt, **options))
    base = SafetyFilter(system, SafeSet(region, 1e-9, 1e-9, velocity), inputs, dt, **options)
    limited = velocity is not None or rule == "bounded"
    if base._drifts and limited and "speed_reserve" not in options:
        base = dataclasses.replace(base, speed_reserve=jnp.asarray(_SPEED_RESERVE))
    if not np.isfinite(region.bounds).all():
        raise ValueError("The region is unbounded. Intersect it with a box.")
    if stand_off is not None and not corners(
        with_safe_set(base, gamma=1, epsilon=stand_off).safe_set
    ):
        raise ValueError(f"No cell is deeper than stand_off = {stand_off:g}. Lower it.")
    if rule != "bounded" and not extended:
        if inputs is None or (leaning := leaning_of(base, None)) is None:
            return design_for_paper_brake(base, rule, epsilon, stand_off)
        diving = dataclasses.replace(base, inputs=leaning.left_of(inputs))
        filt = design_for_paper_brake(diving, rule, epsilon, stand_off)
        return dataclasses.replace(filt, inputs=inputs)
    check_guardable(base, "The bounded brake, constraints and uncertainty")
    if uncertainty is not None:
        check_bounded(uncertainty, base)
        if uncertainty.obstacle_error is not None:
            constraints = allowing_for(constraints, uncertainty.obstacle_error)
        uncertainty = None if uncertainty._is_only_in_obstacles else uncertainty
    leaning = leaning_of(base, uncertainty)

    def build(share: float) -> SafetyFilter:
        spread = closer = None
        if rule == "bounded":
            # No constraint bears on this or on the runs, so they are kept across an edit of one.
            plan = remembered(plan_for, base, uncertainty, share)
            own = epsilon or plan.gamma * (stand_off or 0.0)
            if not own:
                each = stand_offs(base, plan, _ARM_LEVER if constraints and base._drifts else 1.0)
                own, spread = plan.gamma * each.min(), each / each.min() if np.ptp(each) else None
                is_wide = spread is not None and each.max() > _GRIPPER_STAND_OFF
                if is_wide and constraints and not base._drifts:
                    closer = _GRIPPER_STAND_OFF / each.min()
        else:
            plan, own = _plan_for_paper_brake(base, rule, epsilon, stand_off, uncertainty, share)
        bounds = None if plan.errors is None else plan.errors.as_bounds(uncertainty, dt)  # type: ignore[arg-type]
        if leaning is not None and dt is not None:
            weaker, bounds = leaning.weakened(plan), leaning.added_to(bounds, dt)
            plan, own = weaker, epsilon or own * weaker.gamma / plan.gamma
        safe_set = SafeSet(
            *(region, plan.gamma, own, plan.velocity, plan.braking),
            _bounds=bounds,
            _spread=spread,
            _constraint_spread=closer,
        )
        _check_room(safe_set)
        return dataclasses.replace(base, safe_set=safe_set)

    try:
        filt = build(1.0)
    except Unmet as error:
        raise ValueError(_why_not(base, build, uncertainty, error)) from None
    filt = with_fixed_gains(filt)
    if rule == "bounded" and filt._drifts and uncertainty is None:
        factor = remembered(_widening_for_drift, filt, may_widen=not (epsilon or stand_off))
        filt = with_safe_set(filt, epsilon=factor * filt.safe_set.epsilon)
    filt = with_safe_set(filt, constraints=constraints)
    check_rest(filt.safe_set, "Loosen that constraint, or lower stand_off.")
    return filt


def _widening_for_drift(filt: SafetyFilter, may_widen: bool) -> int:
    """Only runs can tell whether the stand-off absorbs the drift of the acceleration in a hold."""
    for factor in _WIDENINGS if may_widen else (1,):
        wider = with_safe_set(filt, epsilon=factor * filt.safe_set.epsilon)
        if not (runs := hostile_runs(wider, jax.random.key(0))).unsafe:
            return factor
    fix = "raise speed_reserve" if runs.too_fast else "raise stand_off"
    is_single = filt.safe_set.gamma.dtype == np.float32
    raise ValueError(
        f"dt = {filt.dt:g} is too long for this system. {runs.text} Lower dt, or {fix}."
        + " In float32 the solver can also stall on a long arm, so try float64 first." * is_single
    )


def _plan_for_paper_brake(
    base: SafetyFilter,
    rule: str,
    epsilon: float | None,
    stand_off: float | None,
    world: Uncertainty | None,
    share: float,
) -> tuple[Plan, float]:
    """Design for the inputs that the uncertainty leaves."""
    assert base.dt is not None
    safe_set, errors = design_for_paper_brake(base, rule, epsilon, stand_off).safe_set, None
    if world is not None:
        gamma, inputs = float(safe_set.gamma), Sides.of(base.inputs, base.system.m)
        widths = top_speeds(base.safe_set, None, gamma)
        errors = errors_of(world, base, widths, gamma * widths).times(share)
        most = min(
            gamma, 0.5 / (base.dt * errors.holds if errors.is_exact else errors.horizon(base.dt))
        )
        taken = inputs.taken_by(errors.reserve(most, base.dt)) + 0.05 * np.abs(inputs.available)
        try:
            left = None if base.inputs is None else inputs.less(taken).as_limits()
            weaker = dataclasses.replace(base, inputs=left)
            safe_set = design_for_paper_brake(weaker, rule, epsilon, stand_off, most).safe_set
        except ValueError:
            raise Unmet(
                "What the uncertainty leaves of the inputs cannot stop the system."
            ) from None
    return Plan(None, safe_set.velocity, float(safe_set.gamma), errors), float(safe_set.epsilon)


def _check_room(safe_set: SafeSet) -> None:
    """Refuse margins that leave no place to rest, or no speed to move at."""
    bounds, margin = safe_set._bounds, resting_margin(safe_set)
    if bounds is None:
        return
    roomy = dataclasses.replace(safe_set, gamma=jnp.ones(()), epsilon=jnp.asarray(margin))
    if margin > widest_margin(safe_set.region) and not corners(roomy):
        raise Unmet(f"The uncertainty needs a margin of {margin:.3g}, and no cell is that deep.")
    speeds = Sides.of(safe_set.velocity, safe_set._layout.n)
    if np.any(speeds.taken_by(np.asarray(bounds.in_speed)) > 0.75 * speeds.available):
        raise Unmet("The uncertainty takes over three quarters of the speed limit.")


def _why_not(
    base: SafetyFilter, build: Callable[[float], object], world: Uncertainty | None, error: Unmet
) -> str:
    def is_met(share: float) -> bool:
        try:
            build(share)
        except Unmet:
            return False
        return True

    low, high = 0.0, 1.0
    if world is None or not is_met(low):
        slow = with_safe_set(base, gamma=1e-3, epsilon=1e-12)
        problem = holding_problem(slow, jax.random.key(0))
        return f"{error} {problem or 'Raise the limits: 5% of each is kept spare.'}"
    while high - low > (0.1 if base.system._point_mass is None else 0.01) * high and high > 1e-6:
        middle = (low + high) / 2
        low, high = (middle, high) if is_met(middle) else (low, middle)
    stated: dict[str, Any] = {
        "disturbance": world.disturbance,
        "noise": world.noise,
        **world.spread,
    }
    largest = [
        f"{name} = {_floored(low * np.max(v))}" for name, v in stated.items() if v is not None
    ]
    return (
        f"{error} The largest uncertainty that can be met is {_floored(100 * low)}% of this one"
        f"{': ' * bool(largest)}{', '.join(largest)}. Lower it, or raise the limits."
        + " A narrower range of lags, or smoothing, takes less."
        * bool(world.lag)
    )


def _floored(value: Scalar) -> str:
    """Three digits that do not round up, so that the number shown can itself be met."""
    step = 10.0 ** (math.floor(math.log10(max(float(value), 1e-300))) - 2)
    return f"{math.floor(float(value) / step) * step:.3g}"
