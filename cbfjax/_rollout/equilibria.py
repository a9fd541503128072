"""On the host: where a system can stay, and the directions along which that place may slide."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._arrays import cast
from .._geometry import cell_boxes
from .._systems.base import System
from .task import Task

_STEPS = 50


def equilibrium(task: Task, guess: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """(x, u), by Newton's steps from the middle of the region. Inputs move before states do."""
    system, (lower, upper) = task.course.flow.system, cell_boxes(task.region)
    layout, widest = system.layout, np.argmax(np.prod(upper - lower, axis=1))
    if guess is None:
        heading = np.zeros(layout.size - layout.dim - layout.n)
        guess = np.hstack([(lower[widest] + upper[widest]) / 2, heading, task.anchor])
    point = np.hstack([guess, np.asarray(task.course.centre, float)])
    for _ in range(_STEPS):
        rates, slopes = (part[0] for part in _linearised(system, point[None]))
        if not np.isfinite(slopes).all() or not np.isfinite(rates).all():
            break
        if np.all(np.abs(rates) <= _negligible() * (np.abs(slopes) @ (np.abs(point) + 1e-3))):
            return point[: layout.size], point[layout.size :]
        lengths = np.linalg.norm(slopes, axis=0)
        weights = np.where(np.arange(len(point)) < layout.size, 1, 1e3) / np.where(
            lengths, lengths, 1
        )
        point = point - weights * np.linalg.lstsq(slopes * weights, rates, rcond=1e-13)[0]
    raise ValueError(
        f"LQR found no equilibrium near x = {np.round(guess, 4).tolist()}. Give one with "
        "LQR(about=x). A robot that cannot stay in one state needs backups.Policy."
    )


def symmetries(task: Task, x: np.ndarray, u: np.ndarray) -> np.ndarray:
    """As columns, the directions of x along which the dynamics do not change."""
    rng, point = np.random.default_rng(0), np.hstack([x, u])
    points = point + rng.normal(size=(8, len(point))) * np.geomspace(1e-3, 0.3, 8)[:, None]
    slopes = _linearised(task.course.flow.system, points)[1][..., : len(x)].reshape(-1, len(x))
    slopes = slopes[np.isfinite(slopes).all(axis=1)]
    # Rows and columns are scaled, so that the units do not decide what counts as 0.
    slopes = slopes / np.maximum(np.linalg.norm(slopes, axis=1, keepdims=True), 1e-300)
    lengths = np.linalg.norm(slopes, axis=0)
    is_read = lengths > 0
    found = [np.eye(len(x))[:, ~is_read]]
    if is_read.any():
        _, sizes, rows = np.linalg.svd(slopes[:, is_read] / lengths[is_read])
        mixed = rows[sizes < _negligible()].T / lengths[is_read, None]
        found.append(np.eye(len(x))[:, is_read] @ mixed)
    return np.hstack(found)


def _negligible() -> float:
    return max(1e-11, 100 * float(jnp.finfo(jnp.result_type(float)).eps))


def _linearised(system: System, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    # In JAX's present precision: a user's function fails if it has run in the other one before.
    system = cast(system, float)
    found = [_at(system, jnp.asarray(point, float)) for point in points]
    rates, slopes = (np.array(part, float) for part in zip(*found, strict=True))
    # What is left of terms that cancel would pass for a slope, once its column is scaled.
    rounding = _negligible() / 100 * np.abs(slopes).max(axis=-1, keepdims=True)
    return rates, np.where(np.abs(slopes) < rounding, 0, slopes)


@jax.jit
def _at(system: System, point: Array) -> tuple[Array, Array]:
    def rates(point: Array) -> Array:
        return system._field(point[: system.layout.size], point[system.layout.size :])

    return rates(point), jax.jacfwd(rates)(point)
