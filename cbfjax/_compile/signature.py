"""The arguments of a filter, a fleet or a set-point filter, with their shapes fixed."""

import abc
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jaxtyping import Array, PyTree

from .._arrays import whole_number
from .._filter import SafetyFilter
from .._fleet import Fleet
from .._obstacles.obstacles import Obstacles
from .._setpoint import SetpointFilter
from .._setpoint.command import Feed
from .packing import Packing
from .readings import Readings, room_for
from .sightings import Sightings


class Traceable(abc.ABC):
    """Functions of float arrays that have fixed shapes. Each returns a named tuple of arrays."""

    filt: Any
    dtype: np.dtype
    given: Packing | None = None
    sightings: Sightings | Readings | None = None

    @property
    @abc.abstractmethod
    def shapes(self) -> list[tuple[int, ...]]: ...

    @abc.abstractmethod
    def called(self, filt: Any, command: str, *arrays: Any) -> Any:
        """`filt` has the form of its own filter, and may hold other numbers."""

    @property
    def form(self) -> tuple:
        """All that `called` reads of it."""
        parts = [one and one.form for one in (self.given, self.sightings)]
        return type(self), self.dtype, self.shapes, parts

    @property
    def seen_shapes(self) -> list[tuple[int, ...]]:
        return [one.shape for one in self.sightings.blank.values()] if self.sightings else []

    def seen(self, arrays: Sequence[Array]) -> Obstacles | None:
        return self.sightings.rebuilt(arrays) if self.sightings else None

    @property
    def examples(self) -> list[jax.ShapeDtypeStruct]:
        return [jax.ShapeDtypeStruct(shape, self.dtype) for shape in self.shapes]

    def function(self, command: str) -> Callable[..., Any]:
        return functools.partial(self.called, self.filt, command)

    def traced(self, command: str) -> tuple[core.ClosedJaxpr, Any]:
        """The call's jaxpr, and its result as shapes."""
        return jax.make_jaxpr(self.function(command), return_shape=True)(*self.examples)


class Signature(Traceable):
    """The arguments come in the order: state, command, `options`, the obstacles' fields."""

    def __init__(
        self, filt: Any, obstacles: Any, pending: Any, robots: int | None, given: PyTree = None
    ) -> None:
        check_kind(filt)
        self.filt = filt
        self.single = one = filt if isinstance(filt, SafetyFilter) else filt.filter
        self.rows, m = _rows(filt, robots), one.system.m
        self.dtype = jnp.result_type(float)
        self.state, self.command = (*self.rows, one.system.layout.size), (*self.rows, m)
        self.commands = ("velocity", "position") if isinstance(filt, SetpointFilter) else ("u_nom",)
        if not one.safe_set._backup.is_straight or one._lag is not None:  # These take no position.
            self.commands = self.commands[:1]
        self.options: dict[str, tuple[int, ...]] = {}
        if pending is not None and np.size(pending):
            self.options["pending"] = np.shape(pending)
        elif one._delay:
            self.options["pending"] = (*self.rows, one._delay, m)
        if "pending" in self.options and isinstance(filt, SetpointFilter):
            raise ValueError("A SetpointFilter takes no pending inputs.")
        if one._lag is not None:
            shape = (2, m) if isinstance(filt, SetpointFilter) else one._lag.acting_shape
            self.options["acting"] = (*self.rows, *shape)
        self.remembers = isinstance(filt, SetpointFilter) and filt._window > 1
        if isinstance(filt, SetpointFilter):
            self.state = (filt._window * self.state[0],)
            if one.safe_set.velocity is not None:
                self.options["speed"] = ()
        self.given = None if given is None else Packing(given, self.dtype)
        if self.given is not None:
            self.options["given"] = (self.given.size,)
        self.sightings = room_for(one, obstacles, self.dtype)

    def with_feed(self) -> None:
        """Let a position come with a velocity: that, and then 1 if it is given. Not for export."""
        if "position" in self.commands:
            self.options["feed"] = (self.command[0] + 1,)

    def arguments(self, command: str) -> dict[str, tuple[int, ...]]:
        """The shape of each but the obstacles."""
        return {
            "state" if self.remembers else "x": self.state,
            command: self.command,
            **self.options,
        }

    @property
    def shapes(self) -> list[tuple[int, ...]]:
        return [self.state, self.command, *self.options.values(), *self.seen_shapes]

    @property
    def form(self) -> tuple:
        return *super().form, tuple(self.options)

    def called(self, filt: Any, command: str, *arrays: Any) -> Any:
        x, wanted, *rest = arrays
        options = dict(zip(self.options, rest, strict=False))
        if self.sightings is not None:
            options["obstacles"] = self.sightings.rebuilt(rest[len(options) :])
        if self.given is not None:
            options["given"] = self.given.unpacked(options["given"])
        if (feed := options.pop("feed", None)) is not None and command == "position":
            options["velocity"] = Feed(feed[:-1], feed[-1] > 0)
        if command == "u_nom":
            return filt(x, wanted, **options)
        return filt(x, **{command: wanted}, **options)


def check_kind(filt: Any) -> None:
    if not isinstance(filt, SafetyFilter | Fleet | SetpointFilter):
        raise ValueError(f"filt must be a SafetyFilter, a Fleet or a SetpointFilter, got {filt!r}.")


def _rows(filt: Any, robots: int | None) -> tuple[int, ...]:
    if not isinstance(filt, Fleet):
        if robots is not None:
            raise ValueError("robots is the size of a Fleet, and this is none.")
        return ()
    if robots is None and not filt.radius.shape:
        raise ValueError("Say how large the fleet is, with robots=.")
    return filt.radius.shape if robots is None else (whole_number("robots", robots),)
