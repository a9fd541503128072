"""Obstacles as NumPy arrays of fixed shapes, without building a JAX array."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._arrays import Numeric
from .._filter import SafetyFilter
from .._filter.filter import check_obstacles
from .._obstacles.fields import DistanceField
from .._obstacles.obstacles import Obstacles

# A dict holds the arguments of `Obstacles`.
ObstaclesLike: TypeAlias = Obstacles | Mapping[str, Numeric]
_FIELDS = tuple(one.name for one in dataclasses.fields(Obstacles))[:-2]  # with a row for each entry


class Sightings:
    """Room for as many obstacles as `example` has, with the fields that it has.

    `filt` is the filter whose brake must suit them, if that brake is used.
    """

    def __init__(self, filt: SafetyFilter | None, example: ObstaclesLike, dtype: np.dtype) -> None:
        example = Obstacles(**example) if isinstance(example, Mapping) else example
        check_obstacles(filt, example)
        # A scan's edges have quicker code than boxes, but spare room may come to hold anything.
        self.are_edges = example._are_edges and bool(np.all(example.mask))
        self.filt = filt
        self.structure = jax.tree.structure(example._with("_are_edges", self.are_edges))
        # In the order of the leaves, and with the values that mean nothing is there.
        self.blank = {
            name: np.zeros(field.shape, dtype)
            for name in _FIELDS
            if (field := getattr(example, name)) is not None
        }
        self.count, self.d = example.centres.shape
        if "rotations" in self.blank:
            self.blank["rotations"][:] = np.eye(self.d)
        self.entries, self.dtype = tuple(self.blank), dtype
        self.no_grids = self._grids([one.gone(np.True_) for one in example.fields or ()])
        self.blank |= self.no_grids

    @property
    def form(self) -> tuple:
        return self.structure, self.are_edges

    def _grids(self, fields: Iterable[DistanceField]) -> dict[str, np.ndarray]:
        return {
            f"field{number}_{part.name}": np.asarray(getattr(one, part.name), self.dtype)
            for number, one in enumerate(fields)
            for part in dataclasses.fields(one)
        }

    def rebuilt(self, arrays: Iterable[Array | np.ndarray]) -> Obstacles:
        seen = jax.tree.unflatten(self.structure, arrays)
        if not self.are_edges:
            return seen
        # Exported C cannot refuse a box, so it takes the capsule around it.
        widths, lengths = seen.half_sizes[:, 1], seen.half_sizes * np.array([[1, 0]], self.dtype)
        widths = jnp.where(widths < 0, jnp.nan, widths)
        return seen._with("radii", seen.radii + widths)._with("half_sizes", lengths)

    def arrays(self, seen: ObstaclesLike | None) -> list[np.ndarray]:
        if not isinstance(seen, Obstacles) or not seen.fields:
            return [*self._entries(seen), *self.no_grids.values()]
        grids = list(self._grids(seen.fields).values())
        if [one.shape for one in grids] != [one.shape for one in self.no_grids.values()]:
            raise ValueError("Compile the step with an example that has fields of these shapes.")
        check_obstacles(self.filt, seen)
        return self._entries(seen) + grids

    def _entries(self, seen: ObstaclesLike | None) -> list[np.ndarray]:
        filled = {name: self.blank[name].copy() for name in self.entries}
        if seen is None:
            return list(filled.values())
        given = _fields_of(seen)
        count = len(centres := given["centres"])
        if not count:
            return list(filled.values())
        if centres.ndim != 2 or centres.shape[1] != self.d or count > self.count:
            raise ValueError(
                f"This step has room for {self.count} obstacles in {self.d} dimensions, but the "
                f"centres have shape {centres.shape}. Compile it with obstacles=seen.padded(count)."
            )
        filled["mask"][:count] = 1
        for name, value in given.items():
            if name not in filled:
                raise ValueError(f"Compile the step with an example of obstacles that has {name}.")
            rows = filled[name][:count]
            if value.shape not in ((), rows.shape, rows.shape[1:], (1, *rows.shape[1:])):
                raise ValueError(f"{name} must have shape {rows.shape}, got {value.shape}.")
            rows[...] = value
        if self.are_edges and np.any(filled["half_sizes"][:, 1] > 0):
            raise ValueError(
                "This step was compiled for a scan alone, and cannot take boxes. Compile it with "
                "obstacles=scan | boxes, or with obstacles=scan.padded(count)."
            )
        if "rotations" in given and isinstance(seen, Mapping):
            turns = filled["rotations"]
            if np.any(np.abs(turns.mT @ turns - np.eye(self.d)) > 1e-4):
                raise ValueError("Each of rotations must be a rotation matrix, with unit columns.")
        moves = (filled[name].any() for name in ("speed", "acceleration") if name in filled)
        if self.filt is not None and self.filt.safe_set.braking is None and any(moves):
            check_obstacles(self.filt, self.rebuilt((filled | self.no_grids).values()))
        return list(filled.values())


def _fields_of(seen: ObstaclesLike) -> dict[str, np.ndarray]:
    if isinstance(seen, Obstacles):
        fields: Mapping = {name: getattr(seen, name) for name in _FIELDS}
    elif isinstance(seen, Mapping) and {"centres", "radii"} <= seen.keys() <= set(_FIELDS):
        fields = seen
    else:
        raise ValueError(
            "obstacles must be cbfjax.Obstacles, or a dict of its arguments that has centres and "
            f"radii; got {seen!r}."
        )
    given = {name: np.asarray(value) for name, value in fields.items() if value is not None}
    if "radii" not in given or not np.ndim(given.get("centres", 0)):
        raise ValueError("obstacles need centres of shape (count, dimension), and radii.")
    return given
