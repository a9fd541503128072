"""Checks on the numbers and half-spaces that a user gives."""

import operator
from collections.abc import Iterable
from typing import Any

import jax.numpy as jnp
import numpy as np

from .._arrays import AnyArray, is_traced
from .fields import FAR, Cells
from .polyhedron import Polyhedron


def as_floats(name: str, value: object) -> Any:
    """A float array: JAX if `value` is being traced, and NumPy otherwise."""
    try:
        array = jnp.asarray(value) * 1.0 if is_traced(value) else np.array(value, dtype=float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from None
    if not is_traced(array) and np.isnan(array).any():
        place = np.argwhere(np.isnan(array))[0].tolist()
        raise ValueError(f"{name} holds NaN at index {place}; give a number there")
    return array


def as_number(name: str, value: object) -> AnyArray:
    number = as_floats(name, value)
    if number.shape != () or not (is_traced(number) or np.isfinite(number)):
        raise ValueError(f"{name} must be one finite number; got {value!r}")
    return number


def as_distance(name: str, value: object) -> AnyArray:
    distance = as_number(name, value)
    if not is_traced(distance) and distance < 0:
        raise ValueError(f"{name} must not be negative; got {value!r}")
    return distance


def check_limit(
    what: str, count: int, limit: int, advice: str = "crop it, or clean it of specks"
) -> None:
    """`what` has {} in the place of the count."""
    if count > limit:
        raise ValueError(f"{what.format(f'{count:,}')}, and the limit is {limit:,}; {advice}")


def checked_cells(
    normals: AnyArray, offsets: AnyArray, cells: Iterable[Iterable[int]] | None
) -> Cells:
    if normals.ndim != 2 or 0 in normals.shape:
        raise ValueError(f"normals must have shape (rows, n), one row a wall; got {normals.shape}")
    if offsets.shape != normals.shape[:1]:
        raise ValueError(
            f"offsets must have shape {normals.shape[:1]}, one for each row of normals; "
            f"got {offsets.shape}"
        )
    rows = len(offsets)
    if cells is None:
        return (tuple(range(rows)),)
    try:
        checked = tuple(tuple(dict.fromkeys(map(operator.index, cell))) for cell in cells)
    except TypeError:
        raise ValueError(
            f"cells must be lists of whole row indices, such as [[0, 1], [2, 3]]; got {cells!r}"
        ) from None
    if not checked:
        raise ValueError("cells is empty; list at least one cell, or pass None to use every row")
    for number, cell in enumerate(checked):
        if not cell:
            raise ValueError(f"cells[{number}] is empty; list the rows that bound it")
        for row in cell:
            if not 0 <= row < rows:
                raise ValueError(
                    f"cells[{number}] has row index {row}; use indices from 0 to {rows - 1}"
                )
    return checked


def unit_walls(normals: np.ndarray, offsets: np.ndarray) -> Polyhedron:
    """Rows at unit length. One that holds everywhere, or nowhere, gets a zero normal."""
    if np.isinf(normals).any():
        row = np.argwhere(np.isinf(normals))[0, 0]
        raise ValueError(f"normals is infinite in row {row}; give finite numbers")
    lengths = np.hypot.reduce(np.abs(normals), axis=1)
    void = (lengths == 0) | np.isinf(offsets)
    lengths[void] = 1.0
    return Polyhedron(
        np.where(void[:, None], 0.0, normals / lengths[:, None]),
        np.where(void, np.where(offsets >= 0, FAR, -FAR), offsets / lengths),
    )
