"""The public filter."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
from jaxtyping import Array, Float

from .._arrays import Function, Jittable, duration, is_traced, non_negative, shaped
from .._limits import Limits, check_limits
from .._safe_set import SafeSet
from .._solvers.active_set import ActiveSet
from .._solvers.base import Solver
from .._systems.base import System, as_state
from .call import FilterOutput, call_filter
from .gains import Gains
from .situation import is_too_coarse


class SafetyFilter(Jittable):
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
        speed_reserve: from 0 to below 1. At a speed limit the filter slows down by this share of
            the brake, so that a disturbance up to that size cannot carry v over the limit.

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
    speed_reserve: Float[Array, ""]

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
        speed_reserve: Any = 0.0,
    ) -> None:
        self.system, self.safe_set, self.inputs = system, safe_set, inputs
        self.dt = None if dt is None else duration("dt", dt)
        self.union = ("blend" if dt is None else "switch") if union is None else union
        self.gains = Gains() if gains is None else gains
        self.solver = ActiveSet() if solver is None else solver
        self.cost = cost if cost is None or isinstance(cost, Function) else Function("cost", cost)
        self.speed_reserve = shaped(
            "speed_reserve", non_negative("speed_reserve", speed_reserve, 1), ()
        )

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
        if self.dt and not is_traced(gamma) and is_too_coarse(float(gamma), self.dt):
            raise ValueError(
                f"gamma * dt must be at most 2, got {float(gamma) * self.dt:g}. Lower gamma to "
                f"{2 / self.dt:g} or dt to {2 / float(gamma):g}."
            )

    @property
    def _drifts(self) -> bool:
        """Whether the acceleration changes during a hold."""
        return self.dt is not None and not self.system._constant_acceleration

    def __call__(self, x: Any, u_nom: Any) -> FilterOutput:
        """Filter `u_nom` at the state `x`, in the precision of `x`."""
        x = as_state(x, self.system.n)
        return call_filter(self, x, shaped("u_nom", u_nom, (self.system.m,)).astype(x.dtype))


def with_safe_set(filt: SafetyFilter, **changes: Any) -> SafetyFilter:
    """The filter with another `gamma` or `epsilon`, checked as a new one would be."""
    return dataclasses.replace(filt, safe_set=dataclasses.replace(filt.safe_set, **changes))
