"""The claim that a fleet's robots never touch."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from .._arrays import Tree, UserFunction
from .._filter import SafetyFilter
from .._fleet import Fleet
from .._linalg import norm, vecmat
from .._safe_set import SafeSet
from .._simulate.experiment import plan
from .._simulate.policy import Policy
from .._systems.base import System, input_for
from .._uncertainty import Uncertainty
from .certificate import ESTIMATED, PROVED, REFUTED, Claim, listed, show
from .hold import HOLDS, record_all

_RUNS, _ROBOTS, _PLACES = 32, 4, 1024
_WHIM = 0.05  # of the top speed: below it, a push has a direction of its own
_PROMISE = "Robots whose stopping segments start apart never touch, if the other claims hold."


def fleet_claim(fleet: Fleet, verdict: str, world: Uncertainty | None, key: PRNGKeyArray) -> Claim:
    """The planes between robots are walls for one call, so they rest on what the walls do.

    They move from call to call, though, and the margins for an uncertainty do not allow for that.
    """
    filt = fleet.filter
    is_known = world is None or world._is_only_in_obstacles
    if verdict == REFUTED or (is_known and not filt._drifts) or fleet.radius.shape == (1,):
        return Claim("fleet", verdict, _PROMISE)
    state_key, run_key = jax.random.split(key)
    states = filt.safe_set.sample(state_key, _PLACES)
    own = np.sort(fleet.radius)[-_ROBOTS:] if fleet.radius.ndim else np.full(_ROBOTS, fleet.radius)
    if (starts := _starts(filt, states, own)) is None:
        text = "No two robots were found to fit in the safe set together. Lower the radius."
        return Claim("fleet", REFUTED, text)
    count, speed = starts.shape[1], jnp.max(jnp.abs(filt.system.layout.split(states)[1]))
    if world is not None and world.disturbance is not None:
        worst = UserFunction("disturbance", _Onward(filt.system, world.disturbance, _WHIM * speed))  # type: ignore[arg-type]
        world = eqx.tree_at(lambda one: one.disturbance, world, worst)
    policy = _Ramming(filt.system, 2 * speed, filt.safe_set.gamma)
    assert filt.dt is not None
    experiment = plan(Fleet(filt, own[-count:]), policy, HOLDS * filt.dt, uncertainty=world)
    runs = record_all(experiment, jnp.asarray(starts), run_key)
    unsafe, least = np.flatnonzero(~np.asarray(runs.safe)), float(np.min(runs.clearances))
    figures = {"runs": _RUNS, "robots": count, "unsafe": len(unsafe), "clearance": least}
    tried = f"{_RUNS} runs of {HOLDS} holds, in which {count} robots ram each other"
    if len(unsafe):
        start = starts[unsafe[0]].ravel()
        text = (
            f"{len(unsafe)} of {tried}, were unsafe, one from {show(start)}. A robot that others "
            "hem in has no room to undo a push. Keep them from crowding, and measure your own "
            "policy with evaluate."
        )
        return Claim("fleet", REFUTED, text, state=listed(start), figures=figures)
    text = f"{_PROMISE} None did in {tried}. The least clearance was {least:.3g}."
    return Claim("fleet", ESTIMATED if verdict == PROVED else verdict, text, figures=figures)


@jax.jit
def _at_rest(safe_set: SafeSet, states: Array) -> tuple[Array, Array]:
    """Where each state stops, and the margin that a robot at rest keeps from a plane."""
    stopping = safe_set._states().stopping

    def stopped(x: Array) -> Array:
        return stopping.layout.join(safe_set.stop(x), 0 * stopping.layout.split(x)[1])

    margin = stopping.tightening(norm, jnp.zeros_like(safe_set.gamma))
    return jax.vmap(stopped)(states), margin + stopping.stand_off


def _starts(filt: SafetyFilter, states: Array, radii: np.ndarray) -> np.ndarray | None:
    """Groups at rest. From one to the next, their robots have a longer run at each other."""
    resting, margin = map(np.asarray, _at_rest(filt.safe_set, states))
    n, least = filt.system.layout.dim, 2 * float(radii.max() + margin)
    longest = float(np.linalg.norm(resting[:, :n] - np.asarray(states)[:, :n], axis=1).max())
    resting = resting[np.asarray(jax.vmap(filt.safe_set.barrier)(resting)) >= 0]
    places = resting[:, :n]

    def group(first: int, apart: float) -> list[int]:
        chosen, distances = [first], np.linalg.norm(places - places[first], axis=1)
        while len(chosen) < len(radii):
            distances[np.linalg.norm(places - places[chosen[-1]], axis=1) < apart] = np.inf
            if np.isinf(distances).all():
                break
            chosen.append(int(np.argmin(distances)))
        return chosen

    run_ups = np.resize(np.linspace(0, 4 * longest, _RUNS), min(len(places), 4 * _RUNS))
    groups = [
        max(group(first, least + run_up), group(first, least), key=len)
        for first, run_up in enumerate(run_ups)
    ]
    if (count := max(map(len, groups), default=0)) < 2:
        return None
    return resting[np.resize([one for one in groups if len(one) == count], (_RUNS, count))]


class _Ramming(Policy):
    """Each robot heads for its nearest neighbour."""

    system: System
    speed: Array
    gain: Array

    def _act(self, t: Array, x: Array, state: Tree, key: PRNGKeyArray) -> tuple[Array, Tree]:
        places = x[:, : self.system.layout.dim]
        offsets = places[None] - places[:, None]
        nearest = jnp.argmin(jnp.where(jnp.eye(len(x), dtype=bool), jnp.inf, norm(offsets)), axis=1)
        return jax.vmap(self._toward)(x, places[nearest] - places), state

    def _toward(self, x: Array, offset: Array) -> Array:
        stiffness = self.gain * self.speed / norm(offset)
        return input_for(
            *self.system.affine(x), self.system._steer(x, offset, stiffness, self.gain)
        )


class _Onward(eqx.Module):
    """The disturbance that works against the brake."""

    system: System
    bound: Array
    whim: Array

    def __call__(self, t: Array, x: Array, key: PRNGKeyArray) -> Array:
        v = self.system.layout.split(x)[1]
        heading = v + self.whim * jax.random.normal(key, v.shape, v.dtype)
        return self.bound * jnp.sign(vecmat(heading, self.system.affine(x)[1]))
