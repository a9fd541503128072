"""A chunk filter for a control loop."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree
from numpy.typing import ArrayLike

from .._chunks import ChunkFilter, ChunkOutput
from .._chunks.follower import as_points
from .._chunks.playback import size_for
from .._chunks.splice import submitted
from .generated import program_for
from .packing import Packing
from .readings import room_for
from .sightings import ObstaclesLike
from .signature import Traceable


class _Submitted(NamedTuple):
    state: Array


class _Submission(Traceable):
    def __init__(self, follower: ChunkFilter) -> None:
        self.filt, self.dtype = follower, jnp.result_type(float)

    @property
    def shapes(self) -> list[tuple[int, ...]]:
        chunk = self.filt.longest, self.filt.filter.system.n
        return [(size_for(*chunk),), chunk, (), ()]

    def called(self, filt: ChunkFilter, command: str, *arrays: Array) -> _Submitted:
        return _Submitted(submitted(filt, *arrays))


class Hold(Traceable):
    """The arguments come in the order: state, `given`, the obstacles' fields."""

    commands = ("call",)

    def __init__(
        self,
        follower: ChunkFilter,
        obstacles: ObstaclesLike | None,
        pending: ArrayLike | None,
        robots: int | None,
        given: PyTree,
    ) -> None:
        if pending is not None or robots is not None:
            raise ValueError("A ChunkFilter takes no pending inputs and no robots. Leave them out.")
        self.filt, self.dtype = follower, jnp.result_type(float)
        self.state = (size_for(follower.longest, follower.filter.system.n),)
        self.given = None if given is None else Packing(given, self.dtype)
        self.sightings = room_for(None, obstacles, self.dtype)

    @property
    def shapes(self) -> list[tuple[int, ...]]:
        given = [] if self.given is None else [(self.given.size,)]
        return [self.state, *given, *self.seen_shapes]

    def called(self, filt: ChunkFilter, command: str, *arrays: Array) -> ChunkOutput:
        state, *rest = arrays
        given = None if self.given is None else self.given.unpacked(rest.pop(0))
        return filt(state, self.seen(rest), given=given)


class ChunkStep:
    """`start`, `submit` and the call of a `ChunkFilter`, with NumPy in and out."""

    def __init__(self, hold: Hold) -> None:
        self._follower, self._hold = (follower := hold.filt), hold
        self._call = program_for(self._hold, "call")
        self._submit = program_for(_Submission(follower), "submit")
        self.start(np.zeros(follower.filter.system.layout.size))  # The first call is slow.

    def start(self, x: ArrayLike) -> np.ndarray:
        return np.array(self._follower.start(self._numbers("x", x)))

    def submit(self, state: ArrayLike, chunk: ArrayLike, age: float = 0.0) -> np.ndarray:
        dtype, room = self._hold.dtype, self._follower.longest
        points = np.asarray(
            as_points(self._numbers("chunk", chunk), self._follower.filter.system.n, dtype)
        )
        if len(points) > room:
            raise ValueError(
                f"This step has room for {room} points, but the chunk has {len(points)}. Compile "
                "a ChunkFilter with a larger longest=."
            )
        if (seconds := self._numbers("age", age)).shape or not 0 <= seconds < np.inf:
            raise ValueError(f"age must be a finite number of at least 0, got {age!r}.")
        filled = points[np.minimum(np.arange(room), len(points) - 1)]
        count = np.asarray(len(points), dtype)
        return self._submit([self._state(state), filled, count, seconds]).state

    def __call__(
        self, state: ArrayLike, obstacles: ObstaclesLike | None = None, *, given: PyTree = None
    ) -> ChunkOutput:
        hold, arrays = self._hold, [self._state(state)]
        for name, value, example in (
            ("given", given, hold.given),
            ("obstacles", obstacles, hold.sightings),
        ):
            if value is not None and example is None:
                raise ValueError(f"Give an example beforehand: cbfjax.compile(filt, {name}=...).")
        if hold.given is not None:
            arrays.append(hold.given.packed(given))
        if hold.sightings is not None:
            arrays += hold.sightings.arrays(obstacles)
        return self._call(arrays)

    def _state(self, state: ArrayLike) -> np.ndarray:
        if (array := self._numbers("state", state)).shape != self._hold.state:
            raise ValueError(
                "state must come from step.start(x), step.submit or the last out.state; got shape "
                f"{array.shape}."
            )
        return array

    def _numbers(self, name: str, value: ArrayLike) -> np.ndarray:
        try:
            return np.asarray(value, self._hold.dtype)
        except (TypeError, ValueError) as error:
            raise ValueError(f"{name} must be made of plain numbers, got {value!r:.80}.") from error

    def __repr__(self) -> str:
        return f"compile({self._follower!r})"
