"""The claims of a filter whose backup is a policy: its terminal sets, its integrator, and runs."""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from .._arrays import AnyArray, UserFunction, cast
from .._filter import SafetyFilter
from .._filter.call import call_filter
from .._filter.rolled import states_of
from .._limits import trim
from .._refusals import Refusal
from .._rollout.conditions import ABSENT
from .._rollout.course import Course
from .._rollout.flow import Chord, Flow
from .._rollout.linearity import is_affine
from .._rollout.policy import BackupPolicy
from .._rollout.task import PROBES, Task, least_margins
from .._systems.base import System
from .._uncertainty import Uncertainty, check_uncertainty
from .certificate import ESTIMATED, PROVED, REFUTED, Certificate, Claim, listed, show

MOST_ERROR = 0.25  # of a stand-off, for the integrator. The safe set keeps half of one.
_FINER = 4  # times the steps, in the integrator that the filter's own is compared with
_RUNS, _HOLDS = 128, 400
_BISECTIONS = 12


def check_world(world: Uncertainty, system: System, dt: float | None) -> None:
    check_uncertainty(world, system, dt)
    others = world.plant, world.noise, world.obstacle_error, world.lag
    if any(one is not None for one in others) or world.spread or world.missed or world.smoothing:
        raise Refusal.POLICY_UNCERTAINTY.error()
    if isinstance(world.disturbance, UserFunction):
        raise ValueError("A disturbance that is a function has no bound. Give its bound instead.")


def rollout_certificate(
    filt: SafetyFilter, world: Uncertainty | None, samples: int, key: PRNGKeyArray
) -> Certificate:
    if world is not None:
        check_world(world, filt.system, filt.dt)
    safe_set, states = filt.safe_set, states_of(filt)
    own, dtype = states.backup, safe_set.gamma.dtype
    task = Task(cast(states.course, dtype), safe_set.region, safe_set.velocity)
    rng, box = task.generator(key), task.widened(own.extent)
    batches = [task.calmer(rng, box) for _ in range(-(-samples // PROBES))]
    stand_offs = [np.asarray(one * safe_set.epsilon / safe_set.gamma) for one in own.spreads]
    pairs = list(zip(own.policies, stand_offs, strict=True))

    claims = [_safe_set_claim(task, pairs, batches[0])]
    if claims[0].status != REFUTED:
        ends = [_terminal_claim(task, *pair, batches) for pair in pairs]
        worst = max(ends, key=lambda one: (PROVED, ESTIMATED, REFUTED).index(one.status))
        claims.append(dataclasses.replace(worst, text=" ".join(one.text for one in ends)))
        claims.append(_integrator_claim(task, pairs, batches[0]))
    if all(one.status != REFUTED for one in claims):
        is_exact = all(one.status == PROVED for one in claims) and not _push_in(world).any()
        claims.append(_runs_claim(filt, world, key, is_exact))
    parameters = float(safe_set.gamma), float(safe_set.epsilon)
    return Certificate(*parameters, math.nan, math.nan, tuple(claims))


def _push_in(world: Uncertainty | None) -> np.ndarray:
    return np.asarray(0.0 if world is None or world.disturbance is None else world.disturbance)


Pairs = list[tuple[BackupPolicy, np.ndarray]]


def are_safe(course: Course, policy: BackupPolicy, stand_offs: np.ndarray, xs: Array) -> np.ndarray:
    return np.asarray(
        np.all(np.asarray(least_margins(course, policy, xs)) >= stand_offs / 2, axis=1)
    )


def _safe_set_claim(task: Task, pairs: Pairs, xs: Array) -> Claim:
    is_safe = np.any([are_safe(task.course, *pair, xs) for pair in pairs], axis=0)
    if not is_safe.any():
        return Claim("backup", REFUTED, f"The backup is safe from none of {len(xs):,} states.")
    dt = task.course.flow.dt
    names = ", ".join(f"{one.name} for {one.holds * dt:.3g} s" for one, _ in pairs)
    text = (
        f"A call is ok only if its input, and then a backup ({names}), keeps every limit and ends "
        "in its terminal set."
    )
    figures = {"holds": [one.holds for one, _ in pairs]}
    assumptions = {"the robot follows the model": "stated"}
    for one in task.course.conditions:
        assumptions |= one.assumptions(xs[0])
    return Claim("backup", PROVED, text, figures=figures).assuming(assumptions)


def _terminal_claim(
    task: Task, policy: BackupPolicy, stand_offs: np.ndarray, batches: list[Array]
) -> Claim:
    course = task.course
    is_as_modelled = _is_linear(course) or not course.flow.is_linear
    if is_as_modelled and (reason := policy.proof(course.flow, course.inputs)):
        return Claim("terminal", PROVED, f"{policy.name} never leaves its terminal set: {reason}.")
    tried, deepest = 0, 0.0
    for xs in batches:
        if not (is_safe := are_safe(course, policy, stand_offs, xs)).any():
            continue
        starts = xs[np.resize(np.flatnonzero(is_safe), len(xs))]
        found = _after_the_horizon(course, policy, jnp.asarray(stand_offs), starts, xs[::-1])
        edges, is_in, lowest = map(np.asarray, found)
        tried, lowest = tried + int(is_in.sum()), np.where(is_in, lowest, np.inf)
        deepest = max(deepest, 0.5 - float(lowest.min()))
        if lowest.min() < 0:
            state = edges[np.argmin(lowest)]
            text = (
                f"From x = {show(state)}, which is in its terminal set, {policy.name} leaves that "
                "set or breaks a limit. Make the set smaller."
            )
            return Claim("terminal", REFUTED, text, state=listed(state))
    text = (
        f"From {tried:,} states on the edge of its terminal set, {policy.name} stayed in it and "
        f"within the limits for two horizons, and used at most {deepest:.0%} of a stand-off."
    )
    return Claim("terminal", ESTIMATED, text, figures={"states": tried, "drift": deepest})


@jax.jit
def _after_the_horizon(
    course: Course, policy: BackupPolicy, stand_offs: Array, starts: Array, others: Array
) -> tuple[Array, Array, Array]:
    """States on the terminal set's edge, whether each is in it, and the least that follows."""
    hold = course.flow.hold(starts.dtype)

    def level(x: Array) -> Array:
        levels, margins = course.ending(policy, x)
        return jnp.min(jnp.concatenate([margins, levels]) / stand_offs)

    def one(start: Array, other: Array) -> tuple[Array, Array, Array]:
        def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            is_in = level(middle := (ends[0] + ends[1]) / 2) >= 0.5
            return jnp.where(is_in, middle, ends[0]), jnp.where(is_in, ends[1], middle)

        def step(x: Array, _: None) -> tuple[Array, Array]:
            chord = hold(x, course.input(policy, x))
            margins = course.margins(chord)
            return chord.end, jnp.minimum(
                jnp.min(margins / stand_offs[: len(margins)]), level(chord.end)
            )

        inside = course.states(policy, start, policy.holds + 3)[-1]
        edge = lax.fori_loop(0, _BISECTIONS, halve, (inside, other))[0]
        return edge, level(edge) >= 0.5, jnp.min(lax.scan(step, edge, length=2 * policy.holds)[1])

    return jax.vmap(one)(starts, others)


def _is_linear(course: Course) -> bool:
    """As the filter takes it to be, and with steps that its series covers."""
    flow, x, u = course.flow, course.width, course.centre
    if not (flow.is_linear and is_affine(flow.system._field, x, u)):
        return False
    steep = np.abs(np.asarray(jax.jacfwd(flow.system._field)(x, u), float))
    return bool(np.abs(np.linalg.eigvals(steep)).max() * flow.dt / flow.substeps <= 1)


def _finer(flow: Flow) -> Flow:
    return dataclasses.replace(flow, substeps=_FINER * flow.substeps, is_linear=False)


def integration_error(
    course: Course, policy: BackupPolicy, stand_offs: np.ndarray, xs: Array
) -> float:
    """In stand-offs: what the error of one hold changes of the margins that follow it."""
    coarse, fine = _ends_of_a_hold(course, policy, xs)
    first, second = (np.asarray(least_margins(course, policy, ends)) for ends in (coarse, fine))
    is_used = np.all(first >= 0, axis=1, keepdims=True) & (first < ABSENT / 4)
    errors = np.max(np.where(is_used, np.abs(first - second) / stand_offs, 0), axis=1)
    # A policy may switch, and then a few margins jump however small the error is.
    counted = errors[is_used.any(axis=1)]
    return float(np.quantile(counted, 0.99)) if len(counted) else 0.0


@jax.jit
def _ends_of_a_hold(course: Course, policy: BackupPolicy, xs: Array) -> tuple[Array, Array]:
    inputs = jax.vmap(lambda x: course.input(policy, x))(xs)
    coarse, fine = (one.hold(xs.dtype) for one in (course.flow, _finer(course.flow)))
    return jax.vmap(coarse)(xs, inputs).end, jax.vmap(fine)(xs, inputs).end


def _integrator_claim(task: Task, pairs: Pairs, xs: Array) -> Claim:
    steps = task.course.flow.substeps
    if _is_linear(task.course):
        text = "The dynamics are linear, so each hold is exact, and is bounded between samples."
        return Claim("integrator", PROVED, text, figures={"substeps": steps, "error": 0.0})
    error = max(integration_error(task.course, *pair, xs) for pair in pairs)
    text = (
        f"With {steps} step{'s' * (steps > 1)} in a hold, against {_FINER} times as many, 99% of "
        f"sampled states have their margins within {error:.2%} of a stand-off."
    )
    status = ESTIMATED if error <= MOST_ERROR else REFUTED
    text += " That is too much: design the filter again." * (status == REFUTED)
    return Claim("integrator", status, text, figures={"substeps": steps, "error": error})


class HostileCalls(NamedTuple):
    calls: int
    not_ok: int
    breaches: int
    state: list[float] | None  # the start of a run that failed

    @property
    def failed(self) -> bool:
        return bool(self.not_ok or self.breaches)

    @property
    def text(self) -> str:
        if not self.calls:
            return "No safe state was found to start a run from."
        return (
            f"Of {self.calls:,} hostile calls, {self.not_ok:,} were not ok, and {self.breaches:,} "
            "broke a limit."
        )


def hostile_calls(filt: SafetyFilter, push: AnyArray, key: PRNGKeyArray) -> HostileCalls:
    """Runs on a finer integrator, whose command and disturbance jump between their extremes."""
    own, dtype = states_of(filt).backup, filt.safe_set.gamma.dtype
    task = Task(cast(states_of(filt).course, dtype), filt.safe_set.region, filt.safe_set.velocity)
    xs = task.calmer(rng := task.generator(key), task.widened(own.extent))
    if not (is_safe := np.asarray(_levels(filt, xs)) >= 0).any():
        return HostileCalls(0, 0, 0, None)
    starts, shape = xs[np.resize(np.flatnonzero(is_safe), _RUNS)], (_RUNS, _HOLDS, filt.system.m)

    def jumping() -> np.ndarray:
        flips = rng.random(shape) < 10 ** rng.uniform(-2.7, -0.5, (_RUNS, 1, 1))
        return np.asarray((-1.0) ** (np.cumsum(flips, axis=1) + rng.integers(2, size=shape)[:, :1]))

    usual = np.abs(np.asarray(_own_inputs(filt, starts))).max(axis=0)
    commands = 10 * np.where(usual > 0, usual, 1) * jumping() * rng.uniform(0.1, 1, shape)[:, :1]
    pushes = jumping() * np.asarray(push)
    drawn = jnp.asarray(commands, dtype), jnp.asarray(pushes, dtype)
    oks, is_kept = map(np.asarray, _runs(filt, starts, *drawn))
    failed = np.flatnonzero(~(oks & is_kept).all(axis=1))
    state = listed(starts[failed[0]]) if len(failed) else None
    return HostileCalls(oks.size, int((~oks).sum()), int((~is_kept).sum()), state)


@jax.jit
def _levels(filt: SafetyFilter, xs: Array) -> Array:
    return jnp.max(jax.vmap(cast(states_of(filt), xs.dtype).own_levels)(xs), axis=1)


@jax.jit
def _own_inputs(filt: SafetyFilter, xs: Array) -> Array:
    states = cast(states_of(filt), xs.dtype)
    return jax.vmap(lambda x: states.course.input(states.backup.policies[0], x))(xs)


@jax.jit
def _runs(filt: SafetyFilter, starts: Array, commands: Array, pushes: Array) -> tuple[Array, Array]:
    states = cast(states_of(filt), starts.dtype)
    course = dataclasses.replace(states.course, width=jnp.zeros_like(starts[0]))
    plant, model = _finer(course.flow).hold(starts.dtype), course.flow.hold(starts.dtype)

    def first(x: Array, _: None) -> tuple[Array, Array]:
        return model(x, u := states.own_input(x)).end, u

    def step(so_far: tuple[Array, Array], drawn: tuple[Array, Array]) -> tuple[tuple, tuple]:
        x, queue = so_far
        out = call_filter(filt, x, trim(filt.inputs, drawn[0]), None, queue)
        queue = jnp.vstack([queue, out.u])
        end = plant(x, queue[0] + drawn[1]).end
        is_kept = jnp.all(course.margins(Chord(end, end, course.width)) >= 0)
        return (end, queue[1:]), (out.ok, is_kept)

    def run(x: Array, *drawn: Array) -> tuple[Array, Array]:
        queue = jnp.zeros((0, filt.system.m), x.dtype)
        if filt._delay:
            queue = lax.scan(first, x, length=filt._delay)[1]
        return lax.scan(step, (x, queue), drawn)[1]  # type: ignore[no-any-return, arg-type]

    return jax.vmap(run)(starts, commands, pushes)


def _runs_claim(
    filt: SafetyFilter, world: Uncertainty | None, key: PRNGKeyArray, is_exact: bool
) -> Claim:
    delay = 0 if world is None else round(world.delay / (filt.dt or 1))
    if delay != filt._delay:
        text = f"It was designed for {filt._delay} holds of delay, and the world has {delay}."
        return Claim("runs", REFUTED, text)
    designed = np.asarray(states_of(filt).backup.push)
    if np.any(_push_in(world) > designed * (1 + 1e-6)):
        text = f"It was designed for a disturbance of {show(designed)}, and the world has more."
        return Claim("runs", REFUTED, text)
    runs = hostile_calls(filt, _push_in(world), key)
    status = REFUTED if runs.failed or not runs.calls else ESTIMATED
    figures = {"calls": runs.calls, "not_ok": runs.not_ok, "breaches": runs.breaches}
    is_vital = status == REFUTED or not is_exact
    return Claim("runs", status, runs.text, is_vital, runs.state, figures)
