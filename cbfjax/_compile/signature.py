"""The arguments of a filter, a fleet or a set-point filter, as a list of shapes."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from .._arrays import whole_number
from .._filter import SafetyFilter
from .._fleet import Fleet
from .._setpoint import SetpointFilter
from .sightings import Sightings


class Signature:
    """The arguments come in the order: state, command, pending inputs, the obstacles' fields."""

    def __init__(self, filt: Any, obstacles: Any, pending: Any, robots: int | None) -> None:
        if not isinstance(filt, SafetyFilter | Fleet | SetpointFilter):
            raise ValueError(
                f"filt must be a SafetyFilter, a Fleet or a SetpointFilter, got {filt!r}."
            )
        one = filt if isinstance(filt, SafetyFilter) else filt.filter
        rows, (n, m) = _rows(filt, robots), (one.system.n, one.system.m)
        self.filt: Any = filt
        self.dtype = jnp.result_type(float)
        self.state, self.command = (*rows, 2 * n), (*rows, m)
        self.commands = ("velocity", "position") if isinstance(filt, SetpointFilter) else ("u_nom",)
        self.pending = (*rows, one._delay, m) if one._delay else None
        if pending is not None and np.size(pending):
            self.pending = np.shape(pending)
        if self.pending and isinstance(filt, SetpointFilter):
            raise ValueError("A SetpointFilter takes no pending inputs.")
        self.sightings = None if obstacles is None else Sightings(one, obstacles, self.dtype)

    @property
    def shapes(self) -> list[tuple[int, ...]]:
        seen = [] if self.sightings is None else self.sightings.arrays(None)
        waiting = [self.pending] if self.pending else []
        return [self.state, self.command, *waiting, *(field.shape for field in seen)]

    def function(self, command: str) -> Callable[..., Any]:
        def call(x: Any, wanted: Any, *rest: Any) -> Any:
            options = {"pending": rest[0]} if self.pending else {}
            if self.sightings is not None:
                options["obstacles"] = self.sightings.rebuilt(rest[len(options) :])
            if command == "u_nom":
                return self.filt(x, wanted, **options)
            return self.filt(x, **{command: wanted}, **options)

        return call


def _rows(filt: Any, robots: int | None) -> tuple[int, ...]:
    if not isinstance(filt, Fleet):
        if robots is not None:
            raise ValueError("robots is the size of a Fleet, and this is none.")
        return ()
    if robots is None and not filt.radius.shape:
        raise ValueError("Say how large the fleet is, with robots=.")
    return filt.radius.shape if robots is None else (whole_number("robots", robots),)
