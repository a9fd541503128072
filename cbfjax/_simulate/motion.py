"""How one robot moves between two samples, and what is watched on the way."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from .._arrays import shaped
from .._kernel import in_kernel_differentiable
from .._limits import room
from .._status import is_failure
from .._stopping.lag import respond
from .._systems.base import System
from .._uncertainty import force_at
from .experiment import Experiment
from .integrator import RungeKutta4, moving_input, positions_between, with_tolerance

# (t, x) -> (u, status), for a filter that acts continuously.
Feedback = Callable[[Array, Array], tuple[Array, Array]]


class Transient(NamedTuple):
    """The gap between the input that acts and a command that is held from `since` on."""

    gap: Float[Array, " m"]
    lag: Array
    since: Float[Array, ""]
    step: Float[Array, ""]

    def mean_around(self, t: Array) -> Float[Array, " m"]:
        """Over one step. It gives the velocity exactly, however short the lag is."""
        waited, none = jnp.maximum(t - self.since - self.step / 2, 0), jnp.zeros_like(self.gap)
        return respond(respond(self.gap, none, self.lag, waited)[0], none, self.lag, self.step)[1]


class Plant(NamedTuple):
    """One robot as it really is."""

    system: System | None  # None if it is the model, so that a batch can share it
    force_key: PRNGKeyArray
    transient: Transient | None = None


class Motion(NamedTuple):
    end: Float[Array, " 2n"]
    unsolved: Float[Array, ""]  # the seconds in which the filter failed
    margin: Float[Array, ""]
    speed_room: Float[Array, ""]
    path: Float[Array, "steps 2n"] | None = None  # the end of each step, if contacts are watched


def _term(
    experiment: Experiment,
    plant: Plant,
    control: Feedback | Array,
    force: Callable[[Array, Array], Array],
) -> diffrax.ODETerm:
    """The rates of x and of the time spent unsolved."""
    system = plant.system or experiment.filt.system

    def rates(t: Any, y: tuple[Array, Array], _: None) -> tuple[Array, Array]:
        x, unsolved = y[0], jnp.zeros_like(y[1])
        if callable(control):
            u, status = control(t, x)
            unsolved = is_failure(status).astype(x.dtype)
        else:
            u = control
        return system.derivative(x, u + force(t, x)), unsolved

    return diffrax.ODETerm(rates)


def _force(experiment: Experiment, plant: Plant, t: Array, x: Array) -> Array:
    force = force_at(experiment.world, t, x, plant.force_key, experiment.filt.system.m)
    return force if plant.transient is None else force + plant.transient.mean_around(t)


def integrate(
    experiment: Experiment,
    plant: Plant,
    x: Array,
    feedback: Feedback,
    u: Array,
    t: Array,
    span: Array,
) -> Motion:
    """Fixed steps over one period."""
    held = None if experiment.filt.dt is None else u
    solver = experiment.integrator or RungeKutta4(unroll=held is not None)
    solver = with_tolerance(solver, experiment.tolerance_in(x.dtype))
    step = span / experiment.substeps

    def one_step(carry: tuple, number: Array | int) -> tuple:
        t0, y = t + number * step, carry[:2]
        # One force for the whole step, so that no stage sees the draw of the next period.
        force = _force(experiment, plant, t0 + step / 2, y[0])
        term = _term(experiment, plant, feedback if held is None else held, lambda t, x: force)

        def solve(y: tuple) -> tuple:
            # A hold does not depend on the time, and from zero its length is not rounded.
            origin = t0 if held is None else jnp.zeros_like(t0)
            arguments = origin, origin + step, y, None
            if experiment.integrator is None:
                # The input at the start is known already, which spares a filter call.
                known = _term(experiment, plant, u, lambda t, x: force)
                return solver.step(term, *arguments, solver.init(known, *arguments), False)[0]
            state = solver.init(term, *arguments)
            end, _, _, _, result = solver.step(term, *arguments, state, False)
            return jnp.where(result == diffrax.RESULTS.successful, end[0], jnp.nan), end[1]

        end = in_kernel_differentiable(solve, y, nested=held is None)
        margins = map(jnp.minimum, carry[2:], watch(experiment, y[0], end[0], step, u + force))
        return (*end, *margins), end[0][None] if experiment.watches_contacts else None

    far = jnp.full((), jnp.inf, x.dtype)
    carry = (x, jnp.zeros((), x.dtype), far, far)
    if experiment.substeps == 1:
        carry, path = one_step(carry, 0)
    else:
        carry, path = lax.scan(one_step, carry, jnp.arange(experiment.substeps, dtype=x.dtype))
    return Motion(*carry)._replace(path=None if path is None else path.reshape(-1, len(x)))


def step_plant(
    experiment: Experiment, t: Array, span: Array, plant: Plant, state: PyTree, x: Array, u: Array
) -> tuple[PyTree, Motion]:
    """One hold of a stateful plant. The last sample has no hold, so its steps are not watched."""
    step, stateful = experiment.period / experiment.substeps, experiment.plant
    assert stateful is not None

    def one_step(carry: tuple, number: Array) -> tuple:
        force = _force(experiment, plant, t + (number + 0.5) * step, carry[1])
        state, end = stateful.step(carry[0], u + force, step)
        end = shaped("The x of the plant's step", end, x.shape).astype(x.dtype)
        end = jnp.where(span > 0, end, x)
        return (state, end), (
            *watch(experiment, carry[1], end, span / experiment.substeps, u + force),
            end,
        )

    numbers = jnp.arange(experiment.substeps, dtype=x.dtype)
    rows: tuple[Array, Array, Array]
    (state, end), rows = lax.scan(one_step, (state, x), numbers)
    margins, rooms, path = rows
    watched = path if experiment.watches_contacts else None
    return state, Motion(end, jnp.zeros((), x.dtype), jnp.min(margins), jnp.min(rooms), watched)


def solve_adaptively(
    experiment: Experiment, plant: Plant, x0: Array, feedback: Feedback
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
        return _force(experiment, plant, t, x)

    solution = diffrax.diffeqsolve(
        _term(experiment, plant, feedback, force),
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


def watch(
    experiment: Experiment, x: Array, end: Array, span: Array, u: Array
) -> tuple[Array, Array]:
    """The least margin and room under the speed limits, from `x` up to `end`."""
    safe_set, system, layout = experiment.filt.safe_set, experiment.filt.system, experiment.layout

    def least_margin(x: Array, end: Array, span: Array, u: Array | None) -> Array:
        positions = layout.position(positions_between(system, x, end, span, u))
        return jnp.min(lax.map(safe_set.region.margin, positions))

    margin = in_kernel_differentiable(least_margin, x, end, span, moving_input(system, u))
    v = layout.split(x)[1]
    own = system._rooms(v, v, 1.0)
    return margin, functools.reduce(
        jnp.minimum, [one.min() for one, _ in own], room(safe_set.velocity, v)
    )
