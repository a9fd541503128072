"""Choose the brake and the stand-off of a wheeled robot."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np

from .._backups.arc import MOST_PIECES, Arc, offsets_in
from .._barriers.base import Constraint
from .._certify.errors import check_bounded, errors_of
from .._certify.extents import extents
from .._certify.wheels import stand_in
from .._constraints.avoid import allowing_for
from .._geometry import Region, widest_margin
from .._limits import Limits, check_limits
from .._safe_set import SafeSet
from .._stopping.arcs import extremes
from .._stopping.brake import Brake
from .._systems.base import System
from .._systems.wheels import Wheeled
from .._uncertainty import Uncertainty, check_uncertainty
from .bounded import STAND_OFF, plan_for

_HOLD_SPARE = 1.5  # the stand-off, over the most that a hold's path can sag
# Of the narrowest cell or passage. With less than that sag, the guard only slows the hardest turns.
_MOST_SHARE = 0.02


def safe_set_on_wheels(
    system: System,
    region: Region,
    inputs: Limits | None,
    velocity: Limits | None,
    dt: float | None,
    epsilon: float | None,
    stand_off: float | None,
    constraints: Sequence[Constraint],
    world: Uncertainty | None,
) -> SafeSet:
    assert isinstance(system, Wheeled)
    if inputs is None or velocity is None or dt is None:
        raise ValueError("A wheeled robot needs inputs=, velocity= and dt=, which size its brake.")
    check_limits("inputs", inputs, system.n)
    velocity, most = system._speed_limits(velocity), extents(inputs, system.n)
    check_limits("velocity", velocity, system.n)
    if not np.isfinite(most).all():
        raise ValueError("A wheeled robot needs limits on each of its inputs.")
    if world is not None:
        check_uncertainty(world, system, dt)
        if world.obstacle_error is not None:
            constraints = allowing_for(constraints, world.obstacle_error)
        world = None if world._is_only_in_obstacles else world
    point, seen = stand_in(system, velocity, inputs, dt, world)
    bounds = None
    if world is not None and seen is not None:
        check_bounded(seen, point)
        errors = errors_of(seen, point, most, most)
        bounds, dt = errors.as_bounds(world, dt), dt * (world.missed + 1)
        # A delay alone needs no margin, and so no round braking set.
        seen = seen if errors.push.any() or errors.noise.any() or world.missed else None
    plan = plan_for(point, seen)
    if epsilon is None and stand_off is None:
        assert plan.braking is not None
        brake = Brake(jnp.asarray(plan.gamma), system._braking_limits(plan.braking))
        sizes = extremes(
            system, brake, velocity, offsets_in(constraints), most * dt, jnp.asarray(dt)
        )
        width, longest, sag, hold_sag = widest_margin(region), *map(float, sizes[2:])
        wanted = min(_HOLD_SPARE * hold_sag, max(_MOST_SHARE * width, sag / MOST_PIECES**2))
        stand_off = max(STAND_OFF * min(longest, width), wanted)
        if bounds is not None and bounds.lag is not None:
            # After the brake begins, the input that acted dies away within about a lag.
            sideslip = Arc(system).sideslip(jnp.asarray(extents(velocity, system.n)), bounds.lag)
            stand_off = max(stand_off, float(sideslip * (bounds.lag.times.max() + dt)))
    own = epsilon or plan.gamma * (stand_off or 0)
    return SafeSet(
        region,
        plan.gamma,
        own,
        velocity,
        plan.braking,
        constraints,
        _bounds=bounds,
        _backup=Arc(system),
    )
