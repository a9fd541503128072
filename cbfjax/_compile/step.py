"""A filter for a control loop: compiled beforehand, with NumPy in and out."""

import warnings
from collections.abc import Iterator
from typing import Any, Protocol, TypeAlias, overload

import numpy as np
from jaxtyping import PyTree
from numpy.typing import ArrayLike

from .._chunks import ChunkFilter
from .._filter import SafetyFilter
from .._fleet import Fleet
from .._setpoint import SetpointFilter
from .._waiting import announcing, waiting
from .chunks import ChunkStep, Hold
from .generated import program_for
from .sightings import ObstaclesLike
from .signature import Signature

Compilable: TypeAlias = SafetyFilter | Fleet | SetpointFilter


class StepOutput(Protocol):
    """The filter's own named tuple, filled with NumPy arrays and plain numbers."""

    @property
    def u(self) -> np.ndarray: ...

    @property
    def ok(self) -> bool | np.ndarray: ...  # A fleet has one for each robot.

    @property
    def status(self) -> int | np.ndarray: ...

    def __getattr__(self, name: str) -> Any: ...  # The other fields depend on the filter.

    def __iter__(self) -> Iterator[np.ndarray | float]: ...

    def __getitem__(self, index: int, /) -> np.ndarray | float: ...


@overload
def compile(
    filt: Compilable,
    *,
    obstacles: ObstaclesLike | None = None,
    pending: ArrayLike | None = None,
    robots: int | None = None,
    given: PyTree = None,
) -> "Step": ...


@overload
def compile(
    filt: ChunkFilter, *, obstacles: ObstaclesLike | None = None, given: PyTree = None
) -> ChunkStep: ...


def compile(
    filt: Compilable | ChunkFilter,
    *,
    obstacles: ObstaclesLike | None = None,
    pending: ArrayLike | None = None,
    robots: int | None = None,
    given: PyTree = None,
) -> "Step | ChunkStep":
    """`filt` as a function for a control loop, which is compiled now and starts in microseconds.

    The step takes the arguments of `filt` as NumPy arrays or lists, and returns the same fields as
    NumPy arrays and plain numbers. It runs on the calling thread of the CPU, in JAX's default
    precision, and cannot be traced or differentiated.

    Args:
        filt: a `SafetyFilter`, a `Fleet`, a `SetpointFilter` or a `ChunkFilter`. The step of the
            last also has `start` and `submit`.
        obstacles: an example with the most that a call will pass; a call may pass fewer. It may
            also pass a dict of the arguments of `Obstacles`, which is quicker than building one.
            If the example is a dict of the arguments of `Obstacles.scan`, the step reads the scan
            itself, and each call passes a dict of its `ranges` and `pose`.
        pending: an example of the pending inputs. A filter designed for a delay needs none.
        robots: the size of a fleet, unless each robot has its own radius.
        given: an example of the data for the safe set's `State`.

    ```python
    import cbfjax as cj

    safe_set = cj.SafeSet(cj.Region.box([-1], [1]), gamma=2.0, epsilon=0.1)
    step = cj.compile(cj.SafetyFilter(cj.systems.DoubleIntegrator(1), safe_set, dt=0.01))
    out = step([0.9, 0.1], [50.0])
    assert out.ok and out.u[0] < 0
    ```
    """
    with announcing(), waiting():
        if isinstance(filt, ChunkFilter):
            return ChunkStep(Hold(filt, obstacles, pending, robots, given))
        return Step(filt, obstacles, pending, robots, given)


class Step:
    def __init__(
        self,
        filt: Compilable,
        obstacles: ObstaclesLike | None,
        pending: ArrayLike | None,
        robots: int | None,
        given: PyTree = None,
    ) -> None:
        self._signature = own = Signature(filt, obstacles, pending, robots, given)
        own.with_feed()
        self._no_feed = np.zeros(own.options.get("feed", 0), own.dtype)
        self._programs = {command: program_for(own, command) for command in own.commands}
        self._robots, self._is_open = robots, obstacles is None and pending is None

    def __call__(
        self,
        x: ArrayLike,
        u_nom: ArrayLike | None = None,
        obstacles: ObstaclesLike | None = None,
        pending: ArrayLike | None = None,
        *,
        velocity: ArrayLike | None = None,
        position: ArrayLike | None = None,
        acting: ArrayLike | None = None,
        speed: ArrayLike | None = None,
        given: PyTree = None,
    ) -> StepOutput:
        name, command, feed = "u_nom", u_nom, self._no_feed
        if u_nom is None and velocity is not None and position is not None:
            name, command = "position", position
            feed = np.append(self._array("velocity", velocity, self._signature.command), 1)
        elif u_nom is None or velocity is not None or position is not None:
            name, command = self._one_of(u_nom=u_nom, velocity=velocity, position=position)
        if name not in self._programs:
            self._one_of()
        own = self._signature
        arrays = [self._array("x", x, own.state), self._array(name, command, own.command)]
        if acting is not None and "acting" not in own.options:
            raise ValueError("acting is for a filter designed for a lag. Leave it out.")
        if pending is not None and not np.size(pending):
            pending = None
        if (obstacles is not None and not own.sightings) or (
            pending is not None and "pending" not in own.options
        ):
            self._compile_late(obstacles, pending)
            commands = {"velocity": velocity, "position": position, "speed": speed}
            return self(x, u_nom, obstacles, pending, acting=acting, given=given, **commands)
        if given is not None and own.given is None:
            raise ValueError("Give an example beforehand: cbfjax.compile(filt, given=example).")
        if speed is not None:
            self._check_speed(speed)
        if own.options:
            more = {"pending": pending, "acting": acting, "speed": 1.0 if speed is None else speed}
            more["feed"] = feed
            more["given"] = None if own.given is None else own.given.packed(given)
            arrays += [self._array(key, more[key], shape) for key, shape in own.options.items()]
        if own.sightings:
            arrays += own.sightings.arrays(obstacles)
        self._is_open = False
        return self._programs[name](arrays)

    def _one_of(self, **commands: ArrayLike | None) -> tuple[str, ArrayLike]:
        given = [(name, value) for name, value in commands.items() if value is not None]
        if len(given) != 1:
            raise ValueError(f"Give x and one command: {' or '.join(self._programs)}.")
        return given[0]

    def _check_speed(self, speed: ArrayLike) -> None:
        if "speed" not in self._signature.options:
            raise ValueError("speed is for a SetpointFilter that was designed with velocity=.")
        if (share := float(self._array("speed", speed, ()))) < 0 or share > 1:
            raise ValueError(f"speed is a share of the speed limits, from 0 to 1; got {share}.")

    def _array(self, name: str, value: ArrayLike | None, shape: tuple[int, ...]) -> np.ndarray:
        try:
            array = np.asarray(value, self._signature.dtype)
        except (TypeError, ValueError) as error:
            raise ValueError(f"{name} must be made of plain numbers, got {value!r}.") from error
        if array.shape != shape:
            found = "None" if value is None else f"shape {array.shape}"
            raise ValueError(f"{name} must have shape {shape}, got {found}.")
        return array

    def _compile_late(self, obstacles: ObstaclesLike | None, pending: ArrayLike | None) -> None:
        """Seconds of delay can be forgiven at the first call, but not once the robot moves."""
        advice = "Give examples beforehand: cbfjax.compile(filt, obstacles=seen, pending=inputs)."
        if not self._is_open:
            raise ValueError(f"This step was not compiled for these arguments. {advice}")
        warnings.warn(f"The first call compiles the step again. {advice}", stacklevel=3)
        own = self._signature
        Step.__init__(
            self, own.filt, obstacles, pending, self._robots, own.given and own.given.example
        )

    def __repr__(self) -> str:
        return f"compile({self._signature.filt!r})"
