"""The claims about a world that differs from the model."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from .._arrays import UserFunction
from .._barriers.linearised import BAND
from .._constraints.avoid import error_allowed_for
from .._filter import SafetyFilter
from .._limits import Ball
from .._linalg import vecmat
from .._sides import Sides
from .._stopping.brake import brake_rate
from .._uncertainty import Uncertainty
from .certificate import ESTIMATED, PROVED, REFUTED, Claim, show
from .effort import Effort, braking_bound, searched_effort
from .errors import Errors, errors_of
from .extents import extents, most_taken
from .hold import hostile_runs
from .shape import top_speeds

_ADVICE = "Use design(..., uncertainty=...)."


def uncertainty_claims(filt: SafetyFilter, world: Uncertainty, key: PRNGKeyArray) -> list[Claim]:
    seen = [] if world.obstacle_error is None else [sensing_claim(filt, world.obstacle_error)]
    is_known = world._is_only_in_obstacles and not has_margins(filt)
    return seen if is_known else _motion_claims(filt, world, key) + seen


def has_margins(filt: SafetyFilter) -> bool:
    """Whether it was designed for an uncertainty in its motion, and not only in what it sees."""
    return filt.safe_set._bounds is not None and filt.safe_set._bounds.source is not None


def sensing_claim(filt: SafetyFilter, error: Array) -> Claim:
    allowed = error_allowed_for(filt.safe_set.constraints)
    covered = 0.0 if allowed is None else float(allowed)
    if covered < float(error) * (1 - 1e-6):
        text = f"The filter allows for an error of {covered:.3g}, not {error:.3g}. {_ADVICE}"
        return Claim("obstacle_error", REFUTED, text)
    margin = (1 + BAND) * covered
    text = (
        f"A call is ok only if its way to a stop is {covered:.3g} from all that it was given, and "
        f"so clear of the truth. It costs {margin:.3g} of margin at rest."
    )
    return Claim("obstacle_error", PROVED, text, figures={"margin": margin})


def _motion_claims(filt: SafetyFilter, world: Uncertainty, key: PRNGKeyArray) -> list[Claim]:
    """One claim for each kind of uncertainty, and one for the input that they take together."""
    safe_set, n, bounds = filt.safe_set, filt.system.n, filt.safe_set._bounds
    widths = top_speeds(safe_set, safe_set.braking, float(safe_set.gamma))
    brake = np.minimum(extents(safe_set.braking, n), float(safe_set.gamma) * widths)
    most = (
        None if bounds is None or bounds.acceleration is None else np.asarray(bounds.acceleration)
    )
    errors = errors_of(world, filt, widths, brake, most)
    kinds = kinds_of(world, errors)
    if filt._delay and errors.steps != filt._delay:
        text = f"The filter takes {filt._delay} pending inputs, and this world has {errors.steps}."
        return [Claim("delay", REFUTED, f"{text} {_ADVICE}")]
    if not kinds:
        return []
    reserve = _reserve_claim(filt, errors, key)
    costs = {name: _cost(filt, world, errors, less, widths) for name, less in kinds.items()}
    shortfall = _shortfall(filt, world, errors, widths)
    provable = has_margins(filt) and reserve.status == PROVED
    if errors.is_exact:  # The path across a delay is tested only to within its sag.
        provable &= not (safe_set.constraints and errors.steps)
    else:
        provable &= not safe_set.constraints and set(kinds) <= {"disturbance", "delay"}
    tried = None
    if not provable and not shortfall and reserve.status != REFUTED and filt.dt:
        tried = hostile_runs(filt, key, _worst_case(filt, world))
    claims = [reserve]
    for name, figures in costs.items():
        text = "It costs {margin:.3g} of margin at rest, and {margin_at_speed:.3g} at top speed."
        status, text, state = PROVED if provable else ESTIMATED, text.format(**figures), None
        if name == "noise":
            count = int(np.count_nonzero(errors.noise))
            chance = count * math.erfc(world.sigmas / math.sqrt(2))
            figures |= {"sigmas": world.sigmas, "chance": chance}
            text += f" It is covered to {world.sigmas:g} sigma,"
            text += f" which a call exceeds with chance {chance:.2g}."
        if name == "lag" and len(safe_set.region.cells) == 1 and errors.lag is not None:
            text += f" A convex region's walls are spared {errors.lag.margin.min():.3g} of it."
        if name == "model":
            text += f" It adds up to {show(errors.model)} to the acceleration, by sampling."
        if shortfall or reserve.status == REFUTED:
            status, text = REFUTED, f"{text} {shortfall or 'The input does not cover it.'}"
        elif tried is not None:
            status = REFUTED if tried.unsafe else ESTIMATED
            text, state = f"{text} {tried.text}", tried.state
        claims.append(Claim(name, status, text, True, state, figures))
    return claims


def kinds_of(world: Uncertainty, errors: Errors) -> dict[str, Errors]:
    """For each kind that is there, the errors without it."""
    without = {
        "disturbance": (errors.disturbance.any(), {"disturbance": 0 * errors.disturbance}),
        "model": (world._has_wrong_model, {"model": 0 * errors.model}),
        "noise": (errors.noise.any(), {"noise": 0 * errors.noise}),
        "delay": (errors.steps > 0, {"steps": 0}),
        "missed": (errors.missed > 0, {"missed": 0}),
        "lag": (
            errors.lag is not None,
            {"lag": None, "model": errors.model * world._has_wrong_model},
        ),
    }
    return {name: errors._replace(**less) for name, (there, less) in without.items() if there}  # type: ignore[arg-type]


def _margins(
    filt: SafetyFilter, world: Uncertainty, errors: Errors, widths: np.ndarray
) -> np.ndarray:
    """The margin that the errors need at a wall: at rest, and at top speed."""
    bounds, brake = errors.as_bounds(world, filt.dt or 0.0), filt.safe_set._states().stopping.brake
    longest = Sides.of(filt.safe_set.braking, len(widths)).gauge(-np.diag(widths)).max()
    return np.array([jnp.max(bounds.at_end(brake, jnp.asarray(time))) for time in (0.0, longest)])


def _cost(
    filt: SafetyFilter, world: Uncertainty, errors: Errors, less: Errors, widths: np.ndarray
) -> dict[str, float]:
    saved = _margins(filt, world, errors, widths) - _margins(filt, world, less, widths)
    return {"margin": float(saved[0]), "margin_at_speed": float(saved[1])}


def _shortfall(filt: SafetyFilter, world: Uncertainty, errors: Errors, widths: np.ndarray) -> str:
    """Why the filter's margins do not cover the errors, if they do not."""
    safe_set, bounds, dt = filt.safe_set, filt.safe_set._bounds, filt.dt or 0.0
    if errors.missed > filt._missed:
        return f"The filter was designed for {filt._missed} lost commands in a row. {_ADVICE}"
    if errors.lag is not None:
        if filt._lag is None:
            return f"The filter was designed for no lag. {_ADVICE}"
        pairs = zip(*(jax.tree.leaves(one) for one in (errors.lag, filt._lag)), strict=True)
        if any(np.any(needed > 1.000001 * own) for needed, own in pairs):
            return f"The filter's margins for its lag are too small for this one. {_ADVICE}"
    if bounds is not None and bounds.source is not None:
        noise = np.stack([bounds.position_noise, bounds.velocity_noise])
        # A search for the model's error varies a little with the speeds that it covers.
        spare = 1.1 if world._has_wrong_model or filt._drifts else 1 + 1e-6
        covered = np.all(errors.push <= spare * bounds.push) and np.all(
            errors.noise <= 1.000001 * noise
        )
        if (
            errors.push.any()
            and safe_set.braking is not None
            and not isinstance(safe_set.braking, Ball)
        ):
            return f"The margins are derived for a braking set that is a Ball. {_ADVICE}"
        if covered and errors.steps <= bounds.steps:
            return ""
        return (
            f"The filter was designed for less: pushes of {show(bounds.push)}, noise up to "
            f"{show(noise.ravel())} and {bounds.steps} holds of delay. {_ADVICE}"
        )
    gamma, epsilon = float(safe_set.gamma), float(safe_set.epsilon)
    alpha = min(float(filt.gains.alpha_min), 1 / dt if dt else math.inf)
    # At a wall, a row lets a steady push lower the look-ahead barrier by this much.
    push = np.max(np.abs(np.asarray(safe_set.region.normals)) @ errors.push)
    needed = push * (1 + gamma * dt / 2) / alpha
    if safe_set._is_guarded or errors.noise.any() or errors.steps:
        needed += gamma * _margins(filt, world, errors, widths)[1]
        needed += gamma * errors.steps * dt * widths.max()
    if needed > epsilon:
        return f"It needs epsilon = {needed:.4g}, and the filter has {epsilon:.4g}. {_ADVICE}"
    speeds = Sides.of(safe_set.velocity, len(widths))
    slowing = float(filt.speed_reserve) * brake_rate(gamma, dt) * speeds.available
    if np.any(speeds.taken_by(errors.push) > slowing):
        return f"A push can carry v over its limit: raise speed_reserve. {_ADVICE}"
    return ""


def _reserve_claim(filt: SafetyFilter, errors: Errors, key: PRNGKeyArray) -> Claim:
    """Whether the inputs allow the brake together with what undoes the last push."""
    safe_set, n, dt = filt.safe_set, filt.system.n, filt.dt or 0.0
    gamma, inputs = float(safe_set.gamma), Sides.of(filt.inputs, filt.system.m)
    designed, rate = has_margins(filt), brake_rate(gamma, dt)
    said = "The brake and the answer to a push need"
    if filt.system._point_mass is not None:
        mass, lead = float(filt.system._point_mass), errors.lead(gamma, dt) * designed
        speeds, braking = Sides.of(safe_set.velocity, n), Sides.of(safe_set.braking, n)
        marks = speeds.available - speeds.taken_by(errors.push * errors.holds * dt)
        pushed = float(np.max(braking.taken_by(errors.push) / braking.available, initial=0))
        needed = mass * (1 + lead * pushed) * braking_bound(filt, inputs)
        needed += inputs.taken_by(errors.reserve(gamma, dt, designed and safe_set.braking is None))
        if safe_set.braking is None:
            settles = bool(np.all(lead * speeds.taken_by(errors.push) <= rate * marks))
        else:
            # The undoing must neither raise the margins, nor carry v over its mark.
            longest = max(braking.gauge(top_speeds(safe_set, safe_set.braking, gamma)), 1 / rate)
            gained = lead * pushed * most_taken(speeds, safe_set.braking)
            settles = pushed * dt * (errors.holds + 1) <= 1 / gamma
            settles &= bool(np.all(gained <= marks / (longest + dt)))
        if (effort := Effort.against(inputs, needed)).is_met:
            at_once = not len(speeds.d) or float(filt.gains.alpha_min) * dt >= 1 - 1e-6
            status = (
                PROVED
                if errors.is_exact or (errors.acceleration is None and settles and at_once)
                else ESTIMATED
            )
            return Claim("reserve", status, f"{said} {effort}.", figures=effort.figures)
    effort = searched_effort(filt, key, reserve=errors.reserve(gamma, dt, designed))
    status, ending = (ESTIMATED, " (a search).") if effort.is_met else (REFUTED, f". {_ADVICE}")
    text = f"{said} {effort}, at x = {show(effort.state)}{ending}"
    return Claim("reserve", status, text, True, effort.state, effort.figures)


class _TowardTheWall(eqx.Module):
    """The disturbance that lowers the stopping point's least height most."""

    filt: SafetyFilter
    bound: Array

    def __call__(self, t: Array, x: Array, key: PRNGKeyArray) -> Array:
        states = self.filt.safe_set._states()
        walls = states.cells.choice(jnp.argmax(states.cell_levels(x)))
        outward = -walls.normals[
            jnp.argmin(walls.barriers(states.stopping.segment(x), states.stopping)[1])
        ]
        return self.bound * jnp.sign(vecmat(outward, self.filt.system.affine(x)[1]))


def _worst_case(filt: SafetyFilter, world: Uncertainty) -> Uncertainty:
    if world.disturbance is None:
        return world
    worst = UserFunction("disturbance", _TowardTheWall(filt, world.disturbance))  # type: ignore[arg-type]
    return eqx.tree_at(lambda one: one.disturbance, world, worst)
