"""The public filter."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._arrays import Function, cast, duration, is_traced, select, shaped
from .._geometry import cell_faces, nearby_cells
from .._kernel import in_kernel, with_derivative_of
from .._limits import Limits, check_limits, trim
from .._safe_set import SafeSet
from .._solvers.active_set import ActiveSet
from .._solvers.base import Solver
from .._solvers.derivative import differentiable_minimiser
from .._solvers.problem import Answer, no_answer
from .._status import Status
from .._systems.base import System, as_state
from .decision import Decision, decide, faces_of
from .fallback import fallback_program
from .gains import Gains
from .program import blend_program, cell_program
from .situation import Situation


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


class SafetyFilter(eqx.Module):
    """Changes an input as little as needed to keep a system in a safe set.

    It minimises ‖u − u_nom‖² + alpha_weight·α² + m_weight·M² subject to the input limits and to
    Ḃᵢ + αBᵢ + M(B − Bˡ) ≥ 0 for each barrier i of each cell l.

    Args:
        system: the dynamics, from `cbfjax.systems`.
        safe_set: the states to stay in.
        inputs: limits on u: a `Box`, a `Ball`, a `Polytope` or None.
        dt: how long each input is held, or None for continuous time. It needs γ·dt ≤ 2.
        union: "blend" solves one program over all cells, and is continuous in x. "switch" solves
            one for each cell that holds x and keeps the nearest answer, so that no cell's inner
            face acts as a wall. The default is "switch" with `dt`, and "blend" without.
        gains: the constants of the program.
        solver: `solvers.ActiveSet()` or `solvers.Qpax()`.
        cost: `cost(x, u_nom) -> (Q, q)`, to minimise uᵀQu + qᵀu in place of ‖u − u_nom‖².

    ```python
    import cbfjax as cj

    safe_set = cj.SafeSet(cj.Region.box([-1], [1]), gamma=2.0, epsilon=0.1)
    filt = cj.SafetyFilter(cj.systems.DoubleIntegrator(1), safe_set, dt=0.01)
    out = filt([0.9, 0.1], [50.0])
    assert out.ok and out.u[0] < 0
    ```
    """

    system: System
    safe_set: SafeSet
    inputs: Limits | None
    dt: float | None = eqx.field(static=True)
    union: str = eqx.field(static=True)
    gains: Gains
    solver: Solver
    cost: Function | None

    def __init__(
        self,
        system: System,
        safe_set: SafeSet,
        inputs: Limits | None = None,
        dt: float | None = None,
        union: str | None = None,
        gains: Gains | None = None,
        solver: Solver | None = None,
        *,
        cost: Callable[..., tuple[Any, Any]] | None = None,
    ) -> None:
        self.system, self.safe_set, self.inputs = system, safe_set, inputs
        self.dt = None if dt is None else duration("dt", dt)
        self.union = ("blend" if dt is None else "switch") if union is None else union
        self.gains = Gains() if gains is None else gains
        self.solver = ActiveSet() if solver is None else solver
        self.cost = cost if cost is None or isinstance(cost, Function) else Function("cost", cost)

    def __check_init__(self) -> None:
        for name, kind, example in (
            ("system", System, "systems.DoubleIntegrator(2)"),
            ("safe_set", SafeSet, "SafeSet(region, gamma, epsilon)"),
            ("gains", Gains, "Gains()"),
            ("solver", Solver, "solvers.ActiveSet()"),
        ):
            if not isinstance(value := getattr(self, name), kind):
                raise ValueError(f"{name} must be like cbfjax.{example}, got {value!r}.")
        if self.system.n != self.safe_set.region.dim:
            raise ValueError(
                f"The region has dimension {self.safe_set.region.dim}, but the system has "
                f"{self.system.n} positions."
            )
        check_limits("inputs", self.inputs, self.system.m)
        if self.union not in ("blend", "switch"):
            raise ValueError(f'union must be "blend" or "switch", got {self.union!r}.')
        gamma = self.safe_set.gamma
        if self.dt and not is_traced(gamma) and _too_coarse(float(gamma), self.dt):
            raise ValueError(
                f"gamma * dt must be at most 2, got {float(gamma) * self.dt:g}. Lower gamma to "
                f"{2 / self.dt:g} or dt to {2 / float(gamma):g}."
            )

    def __call__(self, x: Any, u_nom: Any) -> FilterOutput:
        """Filter `u_nom` at the state `x`, in the precision of `x`."""
        x = as_state(x, self.system.n)
        return _filter(self, x, shaped("u_nom", u_nom, (self.system.m,)).astype(x.dtype))

    def __hash__(self) -> int:
        # Arrays have no hash, and `jax.jit(filt)` needs one.
        return id(self)


def with_safe_set(filt: SafetyFilter, **changes: Any) -> SafetyFilter:
    """The filter with another `gamma` or `epsilon`, checked as a new one would be."""
    return dataclasses.replace(filt, safe_set=dataclasses.replace(filt.safe_set, **changes))


def _too_coarse(gamma: Any, dt: float) -> Any:
    return gamma * dt > 2 * (1 + 1e-7)


@jax.jit
def _filter(filt: SafetyFilter, x: Array, u_nom: Array) -> FilterOutput:
    filt = cast(filt, x.dtype)
    m, blend = filt.system.m, filt.union == "blend" and len(filt.safe_set.region.cells) > 1
    now, valid = _observe(filt, x, u_nom)
    nearby = nearby_cells(filt.safe_set.region, lax.stop_gradient(now.x[: filt.system.n]))
    decision = in_kernel(
        functools.partial(decide, solver=filt.solver, blend=blend), now, nearby, valid
    )
    z = with_derivative_of(decision.answer.z, _retrace(now, decision, filt.solver, blend))
    return FilterOutput(
        u=with_derivative_of(trim(filt.inputs, lax.stop_gradient(z[:m])), z[:m]),
        ok=decision.status == Status.SOLVED.value,
        status=decision.status,
        alpha=z[m],
        m=z[m + 1] if blend else jnp.where(decision.fell_back, 0, filt.gains.m_min),
    )


def _observe(filt: SafetyFilter, x: Array, u_nom: Array) -> tuple[Situation, Bool[Array, ""]]:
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
    normals, offsets = cell_faces(safe_set.region)
    now = Situation(
        x=x,
        drift=jnp.where(known, drift, 0),
        gain=jnp.where(known, gain, 0),
        cost_p=cost_p,
        cost_q=cost_q,
        normals=normals,
        offsets=offsets,
        gamma=safe_set.gamma,
        epsilon=safe_set.epsilon,
        gains=filt.gains,
        velocity=safe_set.velocity,
        inputs=filt.inputs,
        dt=filt.dt or 0.0,
        drifts=bool(filt.dt) and not filt.system._constant_acceleration,
    )
    # Traced values of γ and ε escape the constructors' checks.
    sound = (now.gamma > 0) & (now.epsilon > 0) & ~_too_coarse(now.gamma, now.dt)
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
