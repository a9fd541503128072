"""One run as a machine: `start` it, then `advance` it a sample at a time.

Callers own the loop, so that they can keep every sample, fold them, or checkpoint them.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from .._arrays import cast, shaped
from .._filter.call import call_filter, predict
from .._kernel import in_kernel_differentiable
from .._limits import room, trim
from .._status import is_failure
from .._systems.base import System, acceleration
from .._systems.uncertainty import draw_plant, force_at, measure
from .experiment import Experiment
from .integrator import RungeKutta4, positions_between, with_tolerance


class Sample(NamedTuple):
    """One instant, and the worst of the `span` seconds that follow it."""

    t: Float[Array, ""]
    span: Float[Array, ""]
    x: Float[Array, " 2n"]
    u_nom: Float[Array, " m"]
    u: Float[Array, " m"]
    status: Int[Array, ""]
    margin: Float[Array, ""]
    speed_room: Float[Array, ""]
    unsolved: Bool[Array, ""]  # the filter failed, here or at a stage of the integrator


class Setting(NamedTuple):
    """What stays the same through a run."""

    plant: System | None  # None if it is the model, so that a batch can share it
    force_key: PRNGKeyArray
    step_key: PRNGKeyArray
    solved: tuple[Array, Array] | None  # the adaptive solution: states, and seconds unsolved


class Progress(NamedTuple):
    x: Float[Array, " 2n"]
    memory: Any  # the policy's state
    queue: Float[Array, "delay m"]


def start(experiment: Experiment, x0: Array, key: PRNGKeyArray) -> tuple[Setting, Progress]:
    filt = experiment.filt
    plant_key, force_key, policy_key, step_key = jax.random.split(key, 4)
    plant = cast(draw_plant(experiment.world, filt.system, plant_key), x0.dtype)
    memory = cast(experiment.policy._start(policy_key, x0), x0.dtype)
    differs = experiment.world.plant is not None or experiment.world.spread
    setting = Setting(plant if differs else None, force_key, step_key, None)
    if not experiment.substeps:
        setting = setting._replace(solved=_solve_adaptively(experiment, setting, x0, memory))
    return setting, Progress(x0, memory, _first_queue(experiment, x0))


def _first_queue(experiment: Experiment, x0: Array) -> Array:
    filt, waiting = experiment.filt, round(experiment.world.delay / experiment.period)
    if not (filt._delay and waiting):
        return jnp.zeros((waiting, filt.system.m), x0.dtype)

    def brake(x: Array, _: None) -> tuple[Array, Array]:
        u = trim(filt.inputs, filt.brake(x))
        return predict(filt, x, u[None]), u

    return lax.scan(brake, x0, length=waiting)[1]


def advance(
    experiment: Experiment, setting: Setting, progress: Progress, index: Int[Array, ""]
) -> tuple[Progress, Sample]:
    x, queue = progress.x, progress.queue
    t = experiment.time(index, x.dtype)
    span = experiment.span(index, x.dtype)
    noise_key, policy_key = jax.random.split(jax.random.fold_in(setting.step_key, index))
    seen = measure(experiment.world, x, noise_key)
    foreseen = min(len(queue), experiment.filt._delay)
    pending = queue[-foreseen:] if foreseen else None
    u_nom, u, status, memory = _control(experiment, t, seen, progress.memory, policy_key, pending)
    applied = u
    if len(queue):
        queue = queue if foreseen else jnp.where(index == 0, u[None], queue)
        queue = jnp.concatenate([queue, u[None]])
        applied, queue = queue[0], queue[1:]

    if setting.solved is None:
        end, lost, margin, speed_room = _integrate(experiment, setting, x, memory, applied, t, span)
    else:
        states, seconds_lost = setting.solved
        following = jnp.minimum(index + 1, len(states) - 1)
        end, lost = states[following], seconds_lost[following] - seconds_lost[index]
        margin, speed_room = _watch(experiment, x, end, span)
    unsolved = is_failure(status) | (jnp.abs(lost) > 0)
    sample = Sample(t, span, x, u_nom, u, status, margin, speed_room, unsolved)
    return Progress(end, memory, queue), sample


def _control(
    experiment: Experiment, t: Array, x: Array, memory: Any, key: PRNGKeyArray, pending: Any = None
) -> tuple:
    filt = experiment.filt
    u_nom, memory = experiment.policy._act(t, x, memory, key)
    u_nom = shaped("The policy's output", u_nom, (filt.system.m,)).astype(x.dtype)
    memory = cast(memory, x.dtype)
    if not experiment.filtered:
        return u_nom, trim(filt.inputs, u_nom), jnp.zeros((), jnp.int32), memory
    out = call_filter(filt, x, u_nom, None, pending)
    return u_nom, out.u, out.status, memory


def _term(
    experiment: Experiment,
    setting: Setting,
    memory: Any,
    held: Array | None,
    force: Callable[[Array, Array], Array],
) -> diffrax.ODETerm:
    """The rates of x and of the time spent unsolved."""
    plant = setting.plant or experiment.filt.system

    def rates(t: Any, y: tuple[Array, Array], _: None) -> tuple[Array, Array]:
        x, u, unsolved = y[0], held, jnp.zeros_like(y[1])
        if u is None:
            u, status = _control(experiment, t, x, memory, setting.step_key)[1:3]
            unsolved = is_failure(status).astype(x.dtype)
        return jnp.concatenate([x[plant.n :], acceleration(plant, x, u + force(t, x))]), unsolved

    return diffrax.ODETerm(rates)


def _force(experiment: Experiment, setting: Setting, t: Array, x: Array) -> Array:
    return force_at(experiment.world, t, x, setting.force_key, experiment.filt.system.m)


def _integrate(
    experiment: Experiment,
    setting: Setting,
    x: Array,
    memory: Any,
    u: Array,
    t: Array,
    span: Array,
) -> tuple:
    """Fixed steps over one period: the state, the time unsolved, and the least margins."""
    held = None if experiment.filt.dt is None else u
    solver = experiment.integrator or RungeKutta4(unroll=held is not None)
    solver = with_tolerance(solver, experiment.tolerance_in(x.dtype))
    step = span / experiment.substeps

    def one_step(carry: tuple, number: Array | int) -> tuple:
        t0, y = t + number * step, carry[:2]
        # One force for the whole step, so that no stage sees the draw of the next period.
        force = _force(experiment, setting, t0 + step / 2, y[0])
        term = _term(experiment, setting, memory, held, lambda t, x: force)

        def solve(y: tuple) -> tuple:
            # A hold does not depend on the time, and from zero its length is not rounded.
            origin = t0 if held is None else jnp.zeros_like(t0)
            arguments = origin, origin + step, y, None
            if experiment.integrator is None:
                # The input at the start is known already, which spares a filter call.
                known = _term(experiment, setting, memory, u, lambda t, x: force)
                return solver.step(term, *arguments, solver.init(known, *arguments), False)[0]
            state = solver.init(term, *arguments)
            end, _, _, _, result = solver.step(term, *arguments, state, False)
            return jnp.where(result == diffrax.RESULTS.successful, end[0], jnp.nan), end[1]

        end = solve(y) if held is None else in_kernel_differentiable(solve, y)
        margins = map(jnp.minimum, carry[2:], _watch(experiment, y[0], end[0], step))
        return (*end, *margins), None

    far = jnp.full((), jnp.inf, x.dtype)
    carry = (x, jnp.zeros((), x.dtype), far, far)
    if experiment.substeps == 1:
        return one_step(carry, 0)[0]
    return lax.scan(one_step, carry, jnp.arange(experiment.substeps, dtype=x.dtype))[0]


def _solve_adaptively(
    experiment: Experiment, setting: Setting, x0: Array, memory: Any
) -> tuple[Array, Array]:
    times = experiment.time(jnp.arange(experiment.samples), x0.dtype)
    tolerance = experiment.tolerance_in(x0.dtype)
    # At rest the error is zero, and an unbounded step would pass over whatever happens next.
    controller: diffrax.AbstractStepSizeController = diffrax.PIDController(
        rtol=tolerance,
        atol=tolerance,
        dtmax=experiment.period,
        norm=lambda error: jnp.max(jnp.abs(error[0])),
    )
    period, redraws = experiment.world.disturbance_period, experiment.redraws
    if period and redraws:
        jumps = jnp.arange(1, redraws + 1, dtype=x0.dtype) * period
        controller = diffrax.ClipStepSizeController(controller, jump_ts=jumps)

    def force(t: Array, x: Array) -> Array:
        if period and redraws:
            # The middle of the draw, since t / period can round to the other side of a jump.
            t = (jnp.searchsorted(jumps, t, side="right").astype(x.dtype) + 0.5) * period
        return _force(experiment, setting, t, x)

    solution = diffrax.diffeqsolve(
        _term(experiment, setting, memory, None, force),
        with_tolerance(experiment.integrator or diffrax.Tsit5(), tolerance),
        times[0],
        times[-1],
        times[1] / 4,
        (x0, jnp.zeros((), x0.dtype)),
        saveat=diffrax.SaveAt(ts=times),
        stepsize_controller=controller,
        max_steps=4096 + 20 * (experiment.samples + redraws),
        throw=False,
    )
    # diffrax fills the samples that it never reached with inf.
    states, seconds_lost = solution.ys
    return jnp.where(jnp.isfinite(states), states, jnp.nan), seconds_lost


def _watch(experiment: Experiment, x: Array, end: Array, span: Array) -> tuple[Array, Array]:
    """The least margin and room under the speed limits, from `x` up to `end`."""
    safe_set, n = experiment.filt.safe_set, len(x) // 2

    def least_margin(x: Array, end: Array, span: Array) -> Array:
        return jnp.min(lax.map(safe_set.region.margin, positions_between(x, end, span)))

    return in_kernel_differentiable(least_margin, x, end, span), room(safe_set.velocity, x[n:])
