"""The claims about a world that differs from the model."""

import math

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from .._arrays import Function
from .._constraints.brake import brake_rate
from .._filter import SafetyFilter
from .._linalg import vecmat
from .._systems.builtin import DoubleIntegrator
from .._systems.uncertainty import Uncertainty
from .bounded import top_speeds
from .certificate import ESTIMATED, PROVED, REFUTED, Claim, listed, show
from .doubts import Errors, errors_of, has_wrong_model
from .guarantee import strained_state, tightest
from .hold import hostile_trial
from .shape import fastest, fastest_along
from .sides import Sides, extents, most_taken

_ADVICE = "Use design(..., uncertainty=...)."


def uncertainty_claims(filt: SafetyFilter, world: Uncertainty, key: PRNGKeyArray) -> list[Claim]:
    """One claim for each kind of uncertainty, and one for the input that they take together."""
    safe_set, n, doubt = filt.safe_set, filt.system.n, filt.safe_set._doubt
    widths = top_speeds(filt, safe_set.braking, float(safe_set.gamma))
    brake = np.minimum(extents(safe_set.braking, n), float(safe_set.gamma) * widths)
    most = None if doubt is None or doubt.acceleration is None else np.asarray(doubt.acceleration)
    errors = errors_of(world, filt, widths, brake, most)
    kinds = _kinds(world, errors)
    if not kinds:
        return []
    reserve = _reserve_claim(filt, errors, key)
    costs = {name: _cost(filt, world, errors, less, widths) for name, less in kinds.items()}
    shortfall = _shortfall(filt, world, errors, widths)
    provable = (
        filt.uncertainty is not None and not safe_set.constraints and reserve.status == PROVED
    )
    provable = provable and not {"noise", "model"} & set(kinds)
    trial = None
    if not provable and not shortfall and reserve.status != REFUTED and filt.dt:
        trial = hostile_trial(filt, key, _worst_case(filt, world))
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
        if name == "model":
            text += f" It adds up to {show(errors.model)} to the acceleration, by sampling."
        if shortfall or reserve.status == REFUTED:
            status, text = REFUTED, f"{text} {shortfall or 'The input does not cover it.'}"
        elif trial is not None:
            status = REFUTED if trial.unsafe else ESTIMATED
            text, state = f"{text} {trial.text}", trial.state
        claims.append(Claim(name, status, text, True, state, figures))
    return claims


def _kinds(world: Uncertainty, errors: Errors) -> dict[str, Errors]:
    """For each kind that is there, the errors without it."""
    without = {
        "disturbance": (errors.disturbance.any(), {"disturbance": 0 * errors.disturbance}),
        "model": (has_wrong_model(world), {"model": 0 * errors.model}),
        "noise": (errors.noise.any(), {"noise": 0 * errors.noise}),
        "delay": (errors.steps > 0, {"steps": 0}),
    }
    return {name: errors._replace(**less) for name, (there, less) in without.items() if there}  # type: ignore[arg-type]


def _margins(
    filt: SafetyFilter, world: Uncertainty, errors: Errors, widths: np.ndarray
) -> np.ndarray:
    """The margin that the errors need at a wall: at rest, and at top speed."""
    doubt, brake = errors.as_doubt(world, filt.dt or 0.0), filt.safe_set._states().rules.brake
    longest = Sides.of(filt.safe_set.braking, len(widths)).gauge(-np.diag(widths)).max()
    return np.array([jnp.max(doubt.at_end(brake, jnp.asarray(time))) for time in (0.0, longest)])


def _cost(
    filt: SafetyFilter, world: Uncertainty, errors: Errors, less: Errors, widths: np.ndarray
) -> dict[str, float]:
    saved = _margins(filt, world, errors, widths) - _margins(filt, world, less, widths)
    return {"margin": float(saved[0]), "margin_at_speed": float(saved[1])}


def _shortfall(filt: SafetyFilter, world: Uncertainty, errors: Errors, widths: np.ndarray) -> str:
    """Why the filter's margins do not cover the errors, if they do not."""
    safe_set, doubt, dt = filt.safe_set, filt.safe_set._doubt, filt.dt or 0.0
    if doubt is not None and doubt.source is not None:
        noise = np.concatenate([doubt.position_noise, doubt.velocity_noise])
        # A search for the model's error varies a little with the speeds that it covers.
        spare = 1.1 if has_wrong_model(world) or filt._drifts else 1 + 1e-6
        covered = np.all(errors.push <= spare * doubt.push) and np.all(
            errors.noise <= 1.000001 * noise
        )
        if world is doubt.source or (covered and errors.steps <= doubt.steps):
            return ""
        return (
            f"The filter was designed for less: pushes of {show(doubt.push)}, noise up to "
            f"{show(noise)} and {doubt.steps} holds of delay. {_ADVICE}"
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
    designed, rate = filt.uncertainty is not None, brake_rate(gamma, dt)
    said = "The brake and the answer to a push need {needed:.4g} of the {available:.4g} available"
    if isinstance(filt.system, DoubleIntegrator):
        mass, lead = float(filt.system.mass), errors.lead(gamma, dt) * designed
        speeds, braking = Sides.of(safe_set.velocity, n), Sides.of(safe_set.braking, n)
        marks = speeds.available - speeds.taken_by(errors.push * (errors.steps + 1) * dt)
        if safe_set.braking is None:
            most = np.append(
                fastest_along(safe_set, -inputs.c), [fastest(safe_set)] * len(inputs.radii)
            )
            needed = mass * rate * most + inputs.taken_by(errors.reserve(gamma, dt, designed))
            settles = bool(np.all(lead * speeds.taken_by(errors.push) <= rate * marks))
        else:
            pushed = float(np.max(braking.taken_by(errors.push) / braking.available))
            needed = mass * (1 + lead * pushed) * most_taken(inputs, safe_set.braking)
            needed = needed + inputs.taken_by(errors.reserve(gamma, dt, lead=False))
            # The undoing must neither raise the margins, nor carry v over its mark.
            longest = max(braking.gauge(top_speeds(filt, safe_set.braking, gamma)), 1 / rate)
            gained = lead * pushed * most_taken(speeds, safe_set.braking)
            settles = pushed * dt * (errors.steps + 2) <= 1 / gamma
            settles &= bool(np.all(gained <= marks / (longest + dt)))
        if np.all(needed <= inputs.available):
            figures = tightest(inputs, needed)
            at_once = not len(speeds.d) or float(filt.gains.alpha_min) * dt >= 1 - 1e-6
            exact = errors.acceleration is None and settles and at_once
            return Claim(
                "reserve",
                PROVED if exact else ESTIMATED,
                said.format(**figures) + ".",
                figures=figures,
            )
    state, figures = strained_state(filt, key, errors.reserve(gamma, dt, designed))
    text = f"{said.format(**figures)}, at x = {show(state)}"
    if figures["needed"] <= figures["available"]:
        return Claim("reserve", ESTIMATED, text + " (a search).", True, listed(state), figures)
    return Claim("reserve", REFUTED, f"{text}. {_ADVICE}", True, listed(state), figures)


class _TowardTheWall(eqx.Module):
    """The disturbance that lowers the stopping point's least height most."""

    filt: SafetyFilter
    bound: Array

    def __call__(self, t: Array, x: Array, key: PRNGKeyArray) -> Array:
        states = self.filt.safe_set._states()
        walls = states.cells.choice(jnp.argmax(states.cell_levels(x)))
        outward = -walls.normals[jnp.argmin(walls.barriers(states.segment(x), states.rules)[1])]
        return self.bound * jnp.sign(vecmat(outward, self.filt.system.affine(x)[1]))


def _worst_case(filt: SafetyFilter, world: Uncertainty) -> Uncertainty:
    if world.disturbance is None:
        return world
    worst = Function("disturbance", _TowardTheWall(filt, world.disturbance))  # type: ignore[arg-type]
    return eqx.tree_at(lambda one: one.disturbance, world, worst)
