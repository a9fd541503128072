"""The claims that differ for a wheeled robot."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from .._backups.arc import Arc
from .._filter import SafetyFilter
from .._geometry import Region
from .._limits import Box, Limits
from .._refusals import Refusal
from .._safe_set import SafeSet
from .._systems.builtin import DoubleIntegrator
from .._systems.wheels import Wheeled
from .._uncertainty import Uncertainty
from .certificate import ESTIMATED, PROVED, REFUTED, Claim
from .errors import errors_of
from .extents import extents
from .hold import hostile_runs
from .robustness import has_margins, kinds_of, sensing_claim

_OPEN_SPACE = 1e4


def stand_in(
    system: Wheeled, velocity: Limits, inputs: Limits | None, dt: float, world: Uncertainty | None
) -> tuple[SafetyFilter, Uncertainty | None]:
    """The point mass that the integral of v is, and the world as it bears on that."""
    n = system.n
    widths, space = extents(velocity, n), Region.box([-_OPEN_SPACE] * n, [_OPEN_SPACE] * n)
    if not np.isfinite(widths).all():
        raise ValueError("A wheeled robot needs limits on each component of its velocity.")
    safe_set = SafeSet(space, 1e-9, 1e-9, Box(-widths, widths))
    if world is not None and world._has_wrong_model:
        raise Refusal.WHEELS_WRONG_MODEL.error()
    if world is not None and world.smoothing:
        raise Refusal.WHEELS_SMOOTHING.error()
    if world is not None and world.lag:
        # Two unlike lags would change the curvature as it brakes, so both get the whole range.
        ends = jnp.min(world.lag[0]), jnp.max(world.lag[1])
        world = eqx.tree_at(lambda one: one.lag, world, ends)
    if world is not None and world.noise is not None:
        x, y, heading, *v = np.broadcast_to(world.noise, system.layout.size)
        turned = heading / system._turn_slopes(jnp.asarray(widths[0]))[1]
        moved = [np.hypot(x, y) / np.sqrt(n - 1)] * (n - 1)
        world = eqx.tree_at(lambda one: one.noise, world, jnp.array([*moved, turned, *v]))
    return SafetyFilter(DoubleIntegrator(n), safe_set, inputs, dt), world


def rolling_claims(filt: SafetyFilter, world: Uncertainty | None, key: PRNGKeyArray) -> list[Claim]:
    safe_set, arcs, dt = filt.safe_set, filt.safe_set._backup, filt.dt
    assert isinstance(arcs, Arc) and dt is not None and safe_set.velocity is not None
    assert arcs.fastest is not None and arcs.longest is not None
    figures = {"max_speed": float(arcs.fastest), "longest_stop": float(arcs.longest)}
    text = "The robot is no faster than {max_speed:.4g}, and stops within about {longest_stop:.3g}."
    hold = (
        f"dt = {dt:g} is covered, between samples too: the guard bounds the path of each hold, "
        "and the brake stays on the arc that was tested."
    )
    claims = [
        Claim("speed", PROVED, text.format(**figures), False, figures=figures),
        Claim("hold", PROVED, hold),
    ]
    if world is not None and world.obstacle_error is not None:
        claims.append(sensing_claim(filt, world.obstacle_error))
    if world is None or (world._is_only_in_obstacles and not has_margins(filt)):
        return claims
    point, seen = stand_in(arcs.system, safe_set.velocity, filt.inputs, dt, world)
    assert seen is not None
    ones = np.ones(arcs.system.n)
    errors, bounds = errors_of(seen, point, ones, ones), safe_set._bounds
    # The filter counts on its delay and its lag, so a world without them is another world too.
    counted = {"delay": filt._delay > 0, "lag": filt._lag is not None}
    kinds = list(kinds_of(world, errors))
    kinds += [name for name, there in counted.items() if there and name not in kinds]
    if not kinds:
        return claims
    status, text, state = REFUTED, "It was not designed for this. Use design(uncertainty=).", None
    if bounds is not None and bounds.source is not None and errors.steps == bounds.steps:
        designed = np.stack([bounds.push, bounds.position_noise, bounds.velocity_noise])
        lags = [0.0 if one is None else np.max(one.times) for one in (errors.lag, bounds.lag)]
        covered = np.all(np.vstack([errors.push, errors.noise]) <= 1.000001 * designed)
        if covered and errors.missed <= bounds.missed and np.isclose(lags[0], lags[1], rtol=1e-5):
            tried = hostile_runs(filt, key, world)
            status, text, state = REFUTED if tried.unsafe else ESTIMATED, tried.text, tried.state
    return [*claims, *(Claim(name, status, text, True, state) for name in kinds)]
