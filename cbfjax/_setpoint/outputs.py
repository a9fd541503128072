"""What a set-point filter returns. Each unpacks to its fields alone, and has details by name."""

from collections.abc import Iterable
from typing import NamedTuple, Self

import jax
from jaxtyping import Array, Bool, Float, Int

DETAILS = "clearance", "nearest", "change", "intervened"


class Detailed:
    """For a subclass of a named tuple, whose length released programs rely on.

    Attributes:
        clearance: the least margin of the way to a stop, from the state that the call was given.
        nearest: whose margin that is, as an index into `filter.safe_set.names`.
        change: on each axis, the position sent less the one wanted. Without a wanted position,
            the same for the velocity.
        intervened: whether safety changed the command, and not just the limits on its motion.
    """

    clearance: Float[Array, ""]
    nearest: Int[Array, ""]
    change: Float[Array, " n"]
    intervened: Bool[Array, ""]
    _fields: tuple[str, ...]

    def __init_subclass__(cls) -> None:
        def flatten(out: Detailed) -> tuple[list[tuple[object, object]], None]:
            return [(jax.tree_util.GetAttrKey(k), v) for k, v in out._named().items()], None

        jax.tree_util.register_pytree_with_keys(cls, flatten, lambda _, leaves: cls._of(leaves))

    @classmethod
    def _of(cls, values: Iterable[object]) -> Self:
        """From the fields and then the details."""
        values, count = tuple(values), len(cls._fields)
        out = tuple.__new__(cls, values[:count])  # type: ignore[type-var]
        vars(out).update(zip(DETAILS, values[count:], strict=True))
        return out

    def _named(self) -> dict[str, object]:
        return {name: getattr(self, name, None) for name in (*self._fields, *DETAILS)}

    def _replace(self, **changes: object) -> Self:
        if unknown := changes.keys() - self._named().keys():
            raise ValueError(f"Got unexpected field names: {sorted(unknown)}")
        return self._of((self._named() | changes).values())

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(f'{k}={v!r}' for k, v in self._named().items())})"


class _Setpoint(NamedTuple):
    x: Float[Array, " 2n"]
    u: Float[Array, " n"]
    ok: Bool[Array, ""]
    status: Int[Array, ""]


class SetpointOutput(Detailed, _Setpoint):  # type: ignore[misc]
    """`x` is the next set-point, which the held acceleration `u` leads to."""

    @property
    def state(self) -> Float[Array, " 2n"]:
        """What to pass to the next call."""
        return self.x


class _Smoothed(NamedTuple):
    x: Float[Array, " 2n"]
    u: Float[Array, " n"]
    ok: Bool[Array, ""]
    status: Int[Array, ""]
    state: Float[Array, " size"]


class SmoothedOutput(Detailed, _Smoothed):  # type: ignore[misc]
    """The same under a limit on jerk, where `state` holds the set-points that `x` averages."""


class _Velocity(NamedTuple):
    velocity: Float[Array, " n"]
    u: Float[Array, " n"]
    ok: Bool[Array, ""]
    status: Int[Array, ""]
    acting: Float[Array, "2 n"]


class VelocityOutput(Detailed, _Velocity):  # type: ignore[misc]
    """`acting` holds the command at the end of its ramp, and the velocity that the model has."""
