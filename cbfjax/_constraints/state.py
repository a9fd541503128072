"""Any condition on time, the state and the user's own data."""

import functools
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.interpreters.partial_eval import dce_jaxpr
from jaxtyping import Array, PyTree

from .._arrays import Scalar, UserFunction, non_negative, shaped
from .._barriers.given import Told
from .._barriers.given import as_given as as_given
from .._barriers.given import told as told
from .._barriers.local import Flags, LocalConstraint
from .._barriers.operating_point import OperatingPoint
from .._barriers.predicted import Predicted
from .._indexing import check_arity, check_indices
from .._status import Status
from .._stopping.stopping import FAR, Values
from .._stopping.tube import Way

STATE_FUNCTION = "h(t, x, given)"
_ARGUMENTS = "t is the time from the call, x the whole state, and given what the call was given."


class Reads(NamedTuple):
    time: bool
    given: bool


class State(Predicted, Told):
    """Keep h(t, x, given) ≥ 0 at every moment of the way to a stop.

    `t` is the time from the call, `x` is the whole state, and `given` is any pytree of numbers that
    the call is given, or None. h gives one value or a flat array, in any units. If it reads `t`, it
    is a prediction, and no later call may predict worse than an earlier one did.

    Args:
        horizon: for how many seconds after it would rest the robot looks ahead, and moves aside if
            it can. Only an h that reads `t` uses it. The promise itself ends at rest.
        margin: how far above 0 the filter aims, in the units of h, beyond its own small margin.

    ```python
    import cbfjax as cj

    def headway(t, x, lead):  # The car ahead may stop dead.
        return lead - x[0] - 1.8 * x[1]

    car, road = cj.systems.DoubleIntegrator(1), cj.Region.box([0], [900])
    limits = dict(inputs=cj.Box(-3, 3), velocity=cj.Box(-1, 30), dt=0.05)
    filt = cj.design(car, road, **limits, constraints=[cj.constraints.State(headway)])
    far, near = (filt([100, 20], [1.0], given=lead) for lead in (400.0, 176.0))
    assert far.ok and near.ok and far.u[0] > 0 > near.u[0]
    ```
    """

    saved_as: ClassVar[str] = "state"
    h: UserFunction
    horizon: Array
    margin: Array
    _given: PyTree
    _since: Array

    def __init__(self, h: Callable[..., Any], horizon: Scalar = 2.0, margin: Scalar = 0.0) -> None:
        self.h = h if isinstance(h, UserFunction) else UserFunction(STATE_FUNCTION, h)
        check_arity(STATE_FUNCTION, self.h.unwrap(), 3, _ARGUMENTS)
        self.horizon = shaped("horizon", non_negative("horizon", horizon), ())
        self.margin = shaped("margin", non_negative("margin", margin), ())
        self._given, self._since = None, jnp.zeros(())

    def __repr__(self) -> str:
        return f"State({getattr(self.h.unwrap(), '__name__', 'h')})"

    def telling(self, given: PyTree) -> Self:
        changed = object.__new__(type(self))
        vars(changed).update(vars(self), _given=given)
        return changed

    def later(self, seconds: Array | float) -> Self:
        return eqx.tree_at(lambda one: one._since, self, self._since + seconds)

    def at(self, t: Array, x: Array) -> Array:
        values = jnp.asarray(self.h(self._since + t, x, self._given))
        if values.ndim > 1 or not values.size or values.dtype == bool:
            raise ValueError(
                f"{STATE_FUNCTION} must return a number or a flat array, which is at least 0 where "
                f"x is allowed; got {values.dtype} of shape {values.shape}."
            )
        return values.astype(x.dtype).reshape(-1)

    def awaited(self, x: Array) -> Exception | None:
        """If it was given nothing and cannot do without, the error that h then raises."""
        if self._given is not None:
            return None
        try:
            jax.eval_shape(lambda t, x: jnp.asarray(self.h(t, x, None)), x[0], x)
        except Exception as error:  # the user's function can raise anything
            return error
        return None

    def reads(self, x: Array) -> Reads:
        if self.awaited(x):
            return Reads(True, True)
        traced = jax.make_jaxpr(lambda t, own: self.telling(own).at(t, x))(x[0], self._given).jaxpr
        time, *given = dce_jaxpr(traced, [True])[1]
        return Reads(time, any(given))

    def values(self, way: Way, t: Array, x: Array) -> Array:
        """Until it is given its data it asks nothing, like an `Avoid` that sees no obstacle."""
        return jnp.full(1, FAR, x.dtype) if self.awaited(x) else self.at(t, x)

    def local(self, way: Way, now: OperatingPoint, x: Array) -> LocalConstraint:
        self.check(x)
        return super().local(way, now, x)

    def check(self, x: Array) -> None:
        """Refuse an h that cannot run on a state like x with what it was given."""
        if error := self.awaited(x):
            raise ValueError(
                f"{STATE_FUNCTION} was given None, and raised {type(error).__name__}: "
                f"{str(error).partition(chr(10))[0]} If it needs data, pass given=. Otherwise "
                "write it with jax.numpy, and with jnp.where in place of if."
            ) from error
        advice = f"x has {len(x)} numbers: the positions, and then the velocities."
        check_indices(STATE_FUNCTION, lambda x: self.h(self._since, x, self._given), advice, len(x))

    def is_finite(self) -> Flags:
        """An infinity is fair data, as for a car that is not there."""
        unknown = [jnp.any(jnp.isnan(leaf)) for leaf in jax.tree.leaves(self._given)]
        return ~functools.reduce(jnp.logical_or, unknown, jnp.asarray(False))

    def status(self, x: Array) -> Status:
        return Status.OBSTRUCTED if any(self.reads(x)) else Status.OUTSIDE

    def foresight(self, x: Array) -> Array | None:
        return self.horizon if self.reads(x).time else None

    def spares(self) -> tuple[Values, Values]:
        return 0.0, self.margin

    @property
    def assumptions(self) -> dict[str, str]:
        return {"h is bounded at every moment, by Taylor models": "derived"}


def _is_state(value: object) -> bool:
    return isinstance(value, State)


def states_in(subject: object) -> list[State]:
    return list(filter(_is_state, jax.tree.leaves(subject, is_leaf=_is_state)))
