"""One filter call: its value from the native loop, and its derivative from the same program."""

import functools
from typing import TYPE_CHECKING, NamedTuple

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._arrays import cast, recomputed, select, shaped
from .._geometry import cell_faces, nearby_cells
from .._kernel import fits_in_kernel, in_kernel, with_derivative_of
from .._limits import trim
from .._solvers.base import Solver
from .._solvers.derivative import differentiable_minimiser
from .._solvers.problem import Answer, no_answer
from .._status import Status
from .decision import Decision, decide, faces_of
from .fallback import fallback_program
from .program import blend_program, cell_program
from .situation import Situation, is_too_coarse

if TYPE_CHECKING:
    from .filter import SafetyFilter


class FilterOutput(NamedTuple):
    """`u` is always finite and within the limits, and carries the guarantee only where `ok`.

    `status` is a `Status` code. `alpha` and `m` are the program's α and M, or 0 where the
    fallback acted.
    """

    u: Float[Array, " m"]
    ok: Bool[Array, ""]
    status: Int[Array, ""]
    alpha: Float[Array, ""]
    m: Float[Array, ""]


@jax.jit
def call_filter(filt: "SafetyFilter", x: Array, u_nom: Array) -> FilterOutput:
    filt = cast(filt, x.dtype)
    m, region = filt.system.m, filt.safe_set.region
    blend, faces = filt.union == "blend" and len(region.cells) > 1, cell_faces(region)
    look = functools.partial(observe, filt, faces, x, u_nom)
    # Dynamics that the loop cannot hold are evaluated before it.
    observed = None if fits_in_kernel(look) else look()

    def output_of(z: Array, decision: Decision) -> tuple[Array, Array, Array]:
        return (
            z[:m],
            z[m],
            z[m + 1] if blend else jnp.where(decision.fell_back, 0, filt.gains.m_min),
        )

    def compute() -> tuple[FilterOutput, Decision]:
        now, valid = observed or look()
        decision = decide(now, nearby_cells(region, now.x[: region.dim]), valid, filt.solver, blend)
        u, alpha, relaxation = output_of(decision.answer.z, decision)
        ok = decision.status == Status.SOLVED.value
        return FilterOutput(trim(filt.inputs, u), ok, decision.status, alpha, relaxation), decision

    out, decision = in_kernel(compute)
    retraced = recomputed(lambda: _retrace((observed or look())[0], decision, filt.solver, blend))
    moving = output_of(retraced(), decision)
    u, alpha, relaxation = map(with_derivative_of, (out.u, out.alpha, out.m), moving)
    return out._replace(u=u, alpha=alpha, m=relaxation)


def observe(
    filt: "SafetyFilter", faces: tuple[Array, Array], x: Array, u_nom: Array
) -> tuple[Situation, Bool[Array, ""]]:
    """The situation, with zeros for what is not finite so that no gradient is poisoned."""
    safe_set, m = filt.safe_set, filt.system.m
    known, wanted = _all_finite(x), _all_finite(u_nom)
    x, u_nom = jnp.where(known, x, 0), jnp.where(wanted, u_nom, 0)
    drift, gain = filt.system.affine(x)
    known &= _all_finite(drift) & _all_finite(gain)
    cost_p, cost_q = jnp.ones_like(u_nom), -u_nom
    if filt.cost is not None:
        matrix, vector = filt.cost(x, u_nom)
        matrix = shaped("The cost's Q", matrix, (m, m)).astype(x.dtype)
        cost_p = (matrix + matrix.T) / 2
        cost_q = shaped("The cost's q", vector, (m,)).astype(x.dtype) / 2
    now = Situation(
        x=x,
        drift=jnp.where(known, drift, 0),
        gain=jnp.where(known, gain, 0),
        cost_p=cost_p,
        cost_q=cost_q,
        normals=faces[0],
        offsets=faces[1],
        gamma=safe_set.gamma,
        epsilon=safe_set.epsilon,
        gains=filt.gains,
        velocity=safe_set.velocity,
        speed_reserve=filt.speed_reserve,
        inputs=filt.inputs,
        dt=filt.dt or 0.0,
        drifts=filt._drifts,
    )
    # Traced values of γ and ε escape the constructors' checks.
    sound = (now.gamma > 0) & (now.epsilon > 0) & ~is_too_coarse(now.gamma, now.dt)
    return now, known & wanted & sound


def _all_finite(array: Array) -> Bool[Array, ""]:
    return jnp.all(jnp.isfinite(array))


def _retrace(now: Situation, decision: Decision, solver: Solver, blend: bool) -> Array:
    """The decided z as a differentiable function of the situation. Only its derivative is used."""
    answer, m = decision.answer, now.gain.shape[1]
    size, dtype, faces = len(answer.z), now.x.dtype, faces_of(now, decision.cell)
    unused = no_answer(size, dtype, Status.INFEASIBLE)
    program = blend_program(now) if blend else cell_program(now, *faces)
    solved = solver._differentiate(program, select(decision.fell_back, unused, answer))

    @jax.checkpoint
    def rescued(now: Situation, faces: tuple[Array, Array]) -> Array:
        rescue = select(decision.fell_back, answer, unused)
        rescue = Answer(rescue.z[:m], rescue.active[:m], rescue.multipliers[:m], rescue.status)
        return lax.cond(
            eqxi.unvmap_any(decision.fell_back),
            lambda: differentiable_minimiser(fallback_program(now, *faces), rescue),
            lambda: jnp.zeros(m, dtype),
        )

    return jnp.where(decision.fell_back, jnp.pad(rescued(now, faces), (0, size - m)), solved)
