"""The invariant set of states that a region, a brake and constraints define."""

from collections.abc import Iterable

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from .._arrays import (
    Jittable,
    Numeric,
    Scalar,
    cast,
    is_traced,
    non_negative,
    positive,
    shaped,
    whole_number,
)
from .._backups import Backup, Line, States
from .._barriers.base import Constraint
from .._barriers.timed import TimedConstraint
from .._constraints.cells import Cells
from .._constraints.state import told
from .._extras import check_jax
from .._geometry import Region
from .._limits import Limits
from .._refusals import Refusal
from .._stopping.bounds import UncertaintyBounds
from .._stopping.brake import Brake
from .._stopping.precision import needs_float64
from .._stopping.stopping import Stopping
from .._sweeping.spheres import OnSpheres, first_alike, sharing_kinematics
from .._systems.layout import Layout
from .proposals import pieces_of
from .sampling import sample_states


class SafeSet(Jittable):
    """The states x = (q, v) whose way to a stop is clear.

    The brake slides q along a line to the stopping point z, which stays still. A state is safe
    when one cell of the region holds q and, at a depth of ε/γ, z; when v is within its limits; and
    when every constraint holds along the segment from q to z. Without `braking`, z = q + v/γ.

    Args:
        region: the allowed positions.
        gamma: γ, in 1/s, the rate at which the brake takes speed away when nothing bounds it.
        epsilon: ε, a speed. The robot can rest no nearer to a wall than the stand-off ε/γ.
        velocity: limits on v, with 0 inside them.
        braking: the accelerations that the brake may use, with 0 inside them. The robot then
            stops at full effort, and γ is free to be large. It needs a filter with `dt`.
        constraints: more conditions, from `cbfjax.constraints`. They need a filter with `dt`.

    ```python
    import cbfjax as cj

    line = cj.Region.box([0], [10])
    safe_set = cj.SafeSet(line, gamma=20.0, epsilon=0.1, braking=cj.Ball(1.0))
    assert abs(safe_set.stop([0.0, 2.0])[0] - 2) < 0.01  # v²/2a
    ```
    """

    region: Region
    gamma: Float[Array, ""]
    epsilon: Float[Array, ""]
    velocity: Limits | None
    braking: Limits | None
    constraints: tuple[Constraint, ...]
    _bounds: UncertaintyBounds | None
    _spread: Float[Array, " n"] | None  # each axis's stand-off over ε/γ, which is the least
    _constraint_spread: Float[Array, ""] | None  # the constraints', if it is not the widest axis's
    _backup: Backup
    _first_alike: tuple[int, ...] = eqx.field(static=True, init=False)
    _needs_float64: bool = eqx.field(static=True, init=False)

    def __init__(
        self,
        region: Region,
        gamma: Scalar = 10.0,
        epsilon: Scalar = 0.1,
        velocity: Limits | None = None,
        braking: Limits | None = None,
        constraints: Iterable[Constraint] = (),
        *,
        _bounds: UncertaintyBounds | None = None,
        _spread: Numeric | None = None,
        _constraint_spread: Scalar | None = None,
        _backup: Backup | None = None,
    ) -> None:
        check_jax()
        if not isinstance(region, Region):
            raise ValueError(f"region must be a Region, got {type(region).__name__}.")
        self._backup = Line() if _backup is None else _backup
        velocity, braking = self._backup.limits(region, velocity, braking)
        self.region, self.velocity, self.braking, self._bounds = region, velocity, braking, _bounds
        self.gamma, self.epsilon = positive("gamma", gamma), positive("epsilon", epsilon)
        self._spread = (
            _spread
            if _spread is None
            else shaped("stand_off", non_negative("stand_off", _spread), (region.dim,))
        )
        self._constraint_spread = (
            None if _constraint_spread is None else positive("stand_off", _constraint_spread)
        )
        listed = tuple(constraints) if isinstance(constraints, Iterable) else (constraints,)
        if wrong := [one for one in listed if not isinstance(one, Constraint)]:
            raise ValueError(f"constraints must come from cbfjax.constraints, got {wrong[0]!r}.")
        if not self._backup.brakes and any(map(_has_own_stand_offs, listed)):
            raise Refusal.POLICY_STAND_OFF.error()
        self.constraints = tuple(one._fitted(region, _bounds is not None) for one in listed)
        self._first_alike = first_alike(
            [one for one in listed if not isinstance(one, TimedConstraint)]
        )
        self._needs_float64 = not is_traced(region, gamma, epsilon) and needs_float64(
            region, float(epsilon) / float(gamma)
        )
        self._backup = self._backup.fitted(self._states)
        if self._timed and _bounds is not None and _bounds.lag is not None:
            raise Refusal.TIMED_LAG.error()

    def barrier(self, x: Numeric, given: PyTree = None) -> Float[Array, ""]:
        """B(x): at least 0 exactly in the safe set, and NaN if `x` holds a NaN.

        Under a lag, this is for a robot that is not accelerating: the condition for a start.
        A `State` that needs data counts only if that is `given`.
        """
        x = self._layout.checked(x)
        return (_compiled_barrier if self._is_guarded else _barrier)(told(self, given), x)

    def stop(self, x: Numeric) -> Float[Array, " n"]:
        """z, where the brake brings the state `x` to rest. On wheels, the pose there."""
        x = self._layout.checked(x)
        return cast(self, x.dtype)._states().stop(x)

    def sample(
        self, key: PRNGKeyArray, count: int, given: PyTree = None
    ) -> Float[Array, "count 2n"]:
        """`count` states drawn uniformly from the safe set. State i depends only on `key` and i."""
        count = whole_number("count", count, least=0)
        return sample_states(told(self, given)._states(), pieces_of(self.region), key, count)

    @property
    def names(self) -> tuple[str, ...]:
        """What a filter's `.nearest` can point to: each constraint, with each of its links."""
        return self._backup.names((*self._untimed, *self._timed)) or ("region",)

    @property
    def stand_offs(self) -> dict[str, float]:
        """How near the robot may rest to each thing, in that thing's own units.

        A link's is a length, under its entry in `names`. A tracking error or an uncertainty adds
        its own margin. Conditions on time or speed are not listed.
        """
        if not self._backup.brakes:
            raise Refusal.POLICY_STAND_OFF.error()
        least = float(self.epsilon) / float(self.gamma)
        found = {"region": least}
        if self._spread is not None:
            found = {
                f"region: axis {i}": least * one for i, one in enumerate(self._spread.tolist())
            }
        for one in self._untimed:
            for name, length in zip(one._names, self._stand_offs_of(one).tolist(), strict=True):
                found[name] = min(length, found.get(name, length))
        return found

    def _stand_offs_of(self, constraint: Constraint) -> np.ndarray:
        """For each of its names."""
        usual = self.epsilon * self._usual_spread / self.gamma
        if isinstance(constraint, OnSpheres) and (own := constraint.stand_offs(usual)) is not None:
            return np.asarray(constraint.by_name(own))
        return np.full(len(constraint._names), usual)

    def _range_of(self, constraint: Constraint) -> str:
        """The least and the most of its stand-offs, unless they are just ε/γ."""
        is_plain = self._spread is None and not _has_own_stand_offs(constraint)
        # Under jit, known arrays give traced results.
        if is_plain or isinstance(constraint, TimedConstraint) or is_traced(self, self.gamma + 0):
            return ""
        lengths = self._stand_offs_of(constraint)
        return " to ".join(dict.fromkeys(f"{one:.3g}" for one in (lengths.min(), lengths.max())))

    @property
    def _stand_offs_in_words(self) -> str:
        ranges = [(type(one).__name__, self._range_of(one)) for one in self.constraints]
        return ", ".join(f"{name} {lengths}" for name, lengths in ranges if lengths)

    @property
    def _usual_spread(self) -> Array | float:
        if self._spread is None:
            return 1.0
        return self._spread.max() if self._constraint_spread is None else self._constraint_spread

    @property
    def _timed(self) -> tuple[TimedConstraint, ...]:
        return tuple(one for one in self.constraints if isinstance(one, TimedConstraint))

    @property
    def _untimed(self) -> tuple[Constraint, ...]:
        return tuple(one for one in self.constraints if not isinstance(one, TimedConstraint))

    @property
    def _is_guarded(self) -> bool:
        """Whether some row is not affine in the input."""
        is_plain = self.braking is None and not self.constraints and self._bounds is None
        return not (is_plain and self._backup.brakes)

    @property
    def _layout(self) -> Layout:
        return self._backup.layout(self.region)

    def _states(self) -> States:
        cells = Cells.of(self.region, None if self._bounds is None else self._bounds.lag)
        epsilon = self.epsilon
        if self._spread is not None:  # The constraints' serves all, and walls are rescaled to it.
            usual = self._usual_spread
            cells, epsilon = cells.in_units(self._spread / usual), epsilon * usual
        stopping = Stopping(self._layout, Brake(self.gamma, self.braking), epsilon, self._bounds)
        constraints = sharing_kinematics(self._untimed, self._first_alike)
        states = self._backup.states(cells, self.velocity, constraints, stopping)
        return states.with_timed(self._timed)

    def __repr__(self) -> str:
        def number(value: Array) -> str:
            return "…" if is_traced(value) or getattr(value, "shape", True) else f"{value:.4g}"

        parts = [
            repr(self.region),
            f"gamma={number(self.gamma)}",
            f"epsilon={number(self.epsilon)}",
        ]
        for name in ("velocity", "braking"):
            if (limits := getattr(self, name)) is not None:
                parts.append(f"{name}={type(limits).__name__}")
        is_whole = not any("…" in part for part in parts[1:3])
        for one in self.constraints:
            lengths = self._range_of(one) if is_whole else ""
            parts.append(type(one).__name__ + f"(stand-off {lengths})" * bool(lengths))
        return f"SafeSet({', '.join(parts)})"


def _has_own_stand_offs(constraint: Constraint) -> bool:
    return isinstance(constraint, OnSpheres) and constraint.body._stand_offs is not None


def _barrier(safe_set: SafeSet, x: Array) -> Array:
    return cast(safe_set, x.dtype)._states().barrier(x)


_compiled_barrier = jax.jit(_barrier)
