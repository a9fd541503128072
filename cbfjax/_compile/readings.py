"""A lidar's own ranges as the obstacles of a call, so that the compiled step reads them itself."""

import copy
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from jaxtyping import Array

from .._filter import SafetyFilter
from .._filter.filter import check_obstacles
from .._obstacles.obstacles import Obstacles, read_scan, scan_arguments
from .sightings import ObstaclesLike, Sightings

_CHANGING = "ranges", "pose"


class Readings:
    """`example` has the arguments of `Obstacles.scan`. All but two of them are built in."""

    def __init__(
        self, filt: SafetyFilter | None, example: Mapping[str, Any], dtype: np.dtype
    ) -> None:
        try:
            check_obstacles(filt, Obstacles.scan(**example, any_length=False))
        except TypeError as error:
            raise ValueError(
                f"With ranges, obstacles has Obstacles.scan's arguments: {error}"
            ) from None
        own, self.blind, self.conventions = scan_arguments(**example)
        self.example, self.dtype = copy.deepcopy(dict(example)), dtype
        self.fixed = {name: np.array(value, dtype) for name, value in own.items()}
        self.blank = {name: np.zeros_like(self.fixed.pop(name)) for name in _CHANGING}

    @property
    def form(self) -> tuple:
        return self.fixed, self.blind, self.conventions

    def rebuilt(self, arrays: Iterable[Array]) -> Obstacles:
        own = self.fixed | dict(zip(_CHANGING, arrays, strict=True))
        return read_scan(own, self.blind, self.conventions)

    def arrays(self, seen: ObstaclesLike | None) -> list[np.ndarray]:
        if not isinstance(seen, Mapping) or "ranges" not in seen:
            raise ValueError(
                'This step reads a scan, so pass obstacles={"ranges": ..., "pose": ...}.'
            )
        for name in seen.keys() - _CHANGING:
            if not np.array_equal(np.asarray(seen[name]), np.asarray(self.example.get(name))):
                raise ValueError(f"The scan's {name} is not the example's. Compile the step again.")
        if "pose" not in seen and "pose" in self.example:
            raise ValueError("The example had a pose, so each scan needs its own.")
        return [self._array(name, seen.get(name, blank)) for name, blank in self.blank.items()]

    def _array(self, name: str, value: Any) -> np.ndarray:
        try:
            array = np.asarray(value, self.dtype)
        except (TypeError, ValueError) as error:
            raise ValueError(f"{name} must be made of numbers, got {value!r:.80}.") from error
        if array.shape != (shape := self.blank[name].shape):
            advice = " If the count changes, use Obstacles.scan(any_length=True)." * (
                name != "pose"
            )
            raise ValueError(f"{name} must have shape {shape}, got {array.shape}.{advice}")
        return array


def room_for(
    filt: SafetyFilter | None, example: ObstaclesLike | None, dtype: np.dtype
) -> Sightings | Readings | None:
    if isinstance(example, Mapping) and "ranges" in example:
        return Readings(filt, example, dtype)
    return None if example is None else Sightings(filt, example, dtype)
