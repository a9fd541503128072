"""The public filter."""

import dataclasses
from collections.abc import Callable
from typing import Any, overload

from jax.typing import DTypeLike
from jaxtyping import Array, Float, PyTree

from .._arrays import Numeric, Scalar, as_float, cast, duration, is_traced, non_negative, shaped
from .._backups import backup_for
from .._constraints.avoid import error_allowed_for
from .._constraints.state import told
from .._limits import Limits, check_limits
from .._obstacles.obstacles import Obstacles
from .._refusals import Refusal
from .._safe_set import SafeSet
from .._solvers.active_set import ActiveSet
from .._solvers.base import Solver
from .._stopping.brake import is_too_coarse
from .._systems.base import System, input_for
from .._uncertainty import Uncertainty
from .base import BaseFilter
from .call import acting_after, call_filter, checked_acting
from .cost import as_cost
from .data import midway
from .gains import Gains
from .kernel import as_kernel
from .outputs import FilterOutput, GuardedOutput, LaggedOutput, Output
from .rolled import states_of

NAME_A_BACKUP = (
    "Say how it gets to safety, with design(..., dt=..., backup=cbfjax.backups.LQR()) or "
    "backup=cbfjax.backups.Policy(policy, horizon, terminal)."
)
NO_BRAKE = f"This system has no brake. {NAME_A_BACKUP}"


class SafetyFilter(BaseFilter):
    """Changes an input as little as needed to keep a system in a safe set.

    It minimises ‖u − u_nom‖² + alpha_weight·α² + m_weight·M² subject to the input limits and to
    Ḃᵢ + αBᵢ + M(B − Bˡ) ≥ 0 for each barrier i of each cell l. If the safe set has a braking set or
    constraints, α and M stay at their least, and a guard tests each answer exactly.

    Args:
        system: the dynamics, from `cbfjax.systems`.
        safe_set: the states to stay in.
        inputs: limits on u: a `Box`, a `Ball`, a `Polytope` or None.
        dt: how long each input is held, or None for continuous time. It needs γ·dt ≤ 2.
        union: "blend" solves one program over all cells, and is continuous in x. "switch" solves
            one for each cell that holds x and keeps the nearest answer, so that no cell's inner
            face acts as a wall. The default is "switch" with `dt`, and "blend" without. A
            filter designed for a disturbance, noise or a wrong model always switches.
        gains: the constants of the program.
        solver: `solvers.ActiveSet()` or `solvers.Qpax()`.
        cost: `cost(x, u_nom) -> (Q, q)`, to minimise uᵀQu + qᵀu in place of ‖u − u_nom‖².
            "inertia" weighs forces by M⁻¹, so that an arm gives way as to a real surface.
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
        cost: Callable[..., tuple[Numeric, Numeric]] | str | None = None,
        speed_reserve: Scalar = 0.0,
    ) -> None:
        self.system, self.safe_set, self.inputs = system, _suited(safe_set, system), inputs
        self.dt = None if dt is None else duration("dt", dt)
        self.union = ("blend" if dt is None else "switch") if union is None else union
        self.gains = Gains() if gains is None else gains
        self.solver = ActiveSet() if solver is None else solver
        self.cost = as_cost(cost, system)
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
        if self.system.layout.dim != self.safe_set.region.dim:
            raise ValueError(
                f"The region has dimension {self.safe_set.region.dim}, but the system has "
                f"{self.system.layout.dim} positions."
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
        if not self.safe_set._backup.brakes:
            if self.dt != (dt := states_of(self).backup.flow.dt):
                raise ValueError(f"The safe set's backup is for dt = {dt:g}. Design it again.")
        elif not self.system._has_brake:
            raise ValueError(NO_BRAKE)
        elif self.safe_set._is_guarded:
            check_guardable(self, "A braking set, constraints and uncertainty")

    @overload
    def __call__(
        self,
        x: Numeric,
        u_nom: Numeric,
        obstacles: Obstacles | None = None,
        pending: Numeric | None = None,
        *,
        acting: None = None,
        given: PyTree = None,
    ) -> FilterOutput | GuardedOutput: ...

    @overload
    def __call__(
        self,
        x: Numeric,
        u_nom: Numeric,
        obstacles: Obstacles | None = None,
        pending: Numeric | None = None,
        *,
        acting: Numeric,
        given: PyTree = None,
    ) -> LaggedOutput: ...

    def __call__(
        self,
        x: Numeric,
        u_nom: Numeric,
        obstacles: Obstacles | None = None,
        pending: Numeric | None = None,
        *,
        acting: Numeric | None = None,
        given: PyTree = None,
    ) -> Output:
        """Filter `u_nom` at the state `x`, in the precision of `x`.

        Args:
            obstacles: those seen now, for the safe set's `Avoid`.
            pending: the inputs that were sent and have not yet acted, oldest first. The state is
                predicted across them. A filter designed for a delay needs one for each hold of it.
            acting: for a filter designed for a lag, the input that acts now: zeros at the start,
                and then the last call's `.acting`.
            given: your own data for the safe set's `State`, as any pytree of numbers.

        Returns:
            `.u`, `.ok`, `.status`, `.alpha` and `.m`. With a braking set, constraints or an
            uncertainty, also `.guard`, `.clearance` and `.nearest`. With a lag, also `.acting`.
        """
        x = self.system.layout.checked(x)
        u_nom = shaped("u_nom", u_nom, (self.system.m,)).astype(x.dtype)
        check_obstacles(self, obstacles)
        pending, acting = (
            checked_pending(self, pending, x.dtype),
            checked_acting(self, acting, x.dtype),
        )
        return as_kernel(call_filter, told(self, given), x, u_nom, obstacles, pending, (), acting)

    def acting_after(self, acting: Numeric | None, held: Numeric) -> Array:
        """In place of the `.acting` of a call whose command was lost, so that `held` stayed on."""
        held = shaped("held", held, (self.system.m,))
        if (acting := checked_acting(self, acting, held.dtype)) is None:
            raise ValueError("acting_after is for a filter designed with Uncertainty(lag=...).")
        return acting_after(cast(self, held.dtype), acting, held)

    def brake(self, x: Numeric) -> Float[Array, " m"]:
        """The input that keeps the stopping point where it is. It is not cut to the limits.

        With a backup policy, it is that policy's input, within the limits.
        """
        x, dt = self.system.layout.checked(x), self.dt or 0.0
        own = cast(self, x.dtype)
        if not own.safe_set._backup.brakes:
            return states_of(own).own_input(x)
        stopping = own.safe_set._states().stopping
        q, _, v, time = stopping.segment(x)
        slowing = -stopping.brake.rate(time, dt) * stopping.layout.braked(v)
        held = own.safe_set._is_guarded
        model = midway(own.system, q, v, slowing, dt) if held else own.system.affine(x)
        return input_for(*model, slowing)

    @property
    def uncertainty(self) -> Uncertainty | None:
        """The one that it was designed for."""
        if self.safe_set._bounds is not None and self.safe_set._bounds.source is not None:
            return self.safe_set._bounds.source
        error = error_allowed_for(self.safe_set.constraints)
        return None if error is None else Uncertainty(obstacle_error=error)

    def __repr__(self) -> str:
        parts = [type(self.system).__name__.lstrip("_"), repr(self.safe_set)]
        parts += [] if self.inputs is None else [f"inputs={type(self.inputs).__name__}"]
        return f"SafetyFilter({', '.join(parts)}, dt={self.dt})"


def _suited(safe_set: SafeSet, system: System) -> SafeSet:
    """A safe set learns its backup from the filter's system."""
    if not isinstance(safe_set, SafeSet):
        return safe_set
    backup = backup_for(system, safe_set._backup)
    return safe_set if backup is safe_set._backup else dataclasses.replace(safe_set, _backup=backup)


def check_guardable(filt: SafetyFilter, what: str) -> None:
    if filt.dt is None:
        raise ValueError(f"{what} are tested at the next sample: give the filter a dt.")
    if not filt.safe_set._backup.brakes:
        raise Refusal.POLICY_WRAPPER.error()
    if filt.system.m < filt.system.n:
        raise ValueError(
            f"{what} rest on a brake, which an underactuated system does not have. {NAME_A_BACKUP}"
        )
    bounds = filt.safe_set._bounds
    if bounds is not None and bounds.dt != filt.dt:
        raise ValueError(f"The safe set's margins are for dt = {bounds.dt:g}. Design it again.")
    gamma, longest = filt.safe_set.gamma, filt.dt * (filt._missed + 1)
    if filt._missed and not is_traced(gamma) and is_too_coarse(float(gamma), 2 * longest):
        raise ValueError(f"A brake that stays on must not reverse: lower gamma to {1 / longest:g}.")


def check_obstacles(filt: SafetyFilter | None, obstacles: object) -> None:
    if obstacles is None:
        return
    if not isinstance(obstacles, Obstacles):
        raise ValueError(f"obstacles must be cbfjax.Obstacles(centres, radii), got {obstacles!r}.")
    if filt is None or filt.safe_set.braking is not None:
        return
    if not is_traced(obstacles) and obstacles._has_speed_bound:
        brakes = filt.safe_set._backup.brakes
        raise (Refusal.PAPER_PEOPLE if brakes else Refusal.POLICY_MOVING).error()


def checked_pending(filt: SafetyFilter, pending: object, dtype: DTypeLike) -> Array | None:
    m, holds = filt.system.m, filt._delay
    if pending is None and not holds:
        return None
    inputs = as_float("pending", () if pending is None else pending)
    if inputs.size and filt.dt is None:
        raise ValueError("pending inputs are held for dt each: give the filter a dt.")
    if holds and inputs.shape != (holds, m):
        raise ValueError(
            f"The filter was designed for {holds} holds of delay, so pass the inputs on their way "
            f"as pending, of shape ({holds}, {m}). At the start, send and pass filt.brake(x)."
        )
    if inputs.size and (inputs.ndim != 2 or inputs.shape[1] != m):
        raise ValueError(f"pending must have shape (holds, {m}), got {inputs.shape}.")
    return inputs.astype(dtype) if inputs.size else None


def with_safe_set(filt: SafetyFilter, **changes: Any) -> SafetyFilter:
    """The filter with another `gamma` or `epsilon`, checked as a new one would be."""
    return dataclasses.replace(filt, safe_set=dataclasses.replace(filt.safe_set, **changes))
