"""What a filter is made of."""

import equinox as eqx
from jaxtyping import Array, Float

from .._arrays import Jittable, UserFunction
from .._limits import Limits
from .._safe_set import SafeSet
from .._solvers.base import Solver
from .._stopping.lag import Lag
from .._systems.base import System
from .cost import InertiaCost
from .gains import Gains


class BaseFilter(Jittable):
    system: System
    safe_set: SafeSet
    inputs: Limits | None
    dt: float | None = eqx.field(static=True)
    union: str = eqx.field(static=True)
    gains: Gains
    solver: Solver
    cost: UserFunction | InertiaCost | None
    speed_reserve: Float[Array, ""]

    @property
    def _drifts(self) -> bool:
        """Whether the acceleration changes during a hold."""
        return self.dt is not None and self.system._point_mass is None

    @property
    def _blends(self) -> bool:
        # Two cells that tie can have opposite walls, and no input then undoes a push for both.
        bounds = self.safe_set._bounds
        is_pushed = bounds is not None and bounds.pushes
        return self.union == "blend" and len(self.safe_set.region.cells) > 1 and not is_pushed

    @property
    def _delay(self) -> int:
        """The holds of delay that it was designed for."""
        return 0 if self.safe_set._bounds is None else self.safe_set._bounds.steps

    @property
    def _lag(self) -> Lag | None:
        return None if self.safe_set._bounds is None else self.safe_set._bounds.lag

    @property
    def _missed(self) -> int:
        return 0 if self.safe_set._bounds is None else self.safe_set._bounds.missed
