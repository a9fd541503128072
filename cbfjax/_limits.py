"""Convex limits on an input or a velocity."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Float

from ._arrays import Numeric, as_float, is_traced, positive, shaped
from ._linalg import matmul, matvec, norm, vecmat


class _Convex(eqx.Module):
    def __and__(self, other: "Limits") -> "Intersection":
        """Both limits at once."""
        if not isinstance(other, _Convex):
            return NotImplemented
        return Intersection((*parts_of(self), *parts_of(other)))


class Box(_Convex):
    """lower ≤ w ≤ upper. A bound may be infinite or None, and one number serves every axis."""

    lower: Float[Array, "..."]
    upper: Float[Array, "..."]

    def __init__(self, lower: Numeric | None, upper: Numeric | None) -> None:
        lower = -np.inf if lower is None else lower
        upper = np.inf if upper is None else upper
        self.lower, self.upper = as_float("lower", lower), as_float("upper", upper)
        shapes = {self.lower.shape, self.upper.shape} - {()}
        if len(shapes) > 1 or any(len(shape) > 1 for shape in shapes):
            raise ValueError(
                "A Box needs numbers or flat lists of one length, got shapes "
                f"{self.lower.shape} for lower and {self.upper.shape} for upper."
            )
        if not is_traced(lower, upper):
            low, high = np.asarray(lower, float), np.asarray(upper, float)
            if not np.all((low <= high) & (low < np.inf) & (high > -np.inf)):
                raise ValueError(
                    f"The Box is empty: it needs lower <= upper and no NaN, got lower "
                    f"{low.tolist()} and upper {high.tolist()}."
                )


class Ball(_Convex):
    """‖w/radius‖ ≤ 1. The filter enforces the ball itself, not a polytope near it.

    A radius for each axis makes an ellipsoid, and an infinite one leaves that axis free.

    ```python
    import cbfjax as cj

    speeds = cj.Box(-1, 1) & cj.Ball([1.2, 2.0])
    ```
    """

    radius: Float[Array, "..."]

    def __init__(self, radius: Numeric) -> None:
        self.radius = as_float("radius", radius)
        if self.radius.ndim != 1:
            positive("radius", radius)
        elif not is_traced(radius):
            radii = np.asarray(radius, float)
            if not (np.all(radii > 0) and np.isfinite(radii).any()):
                raise ValueError(f"radius must be positive, and finite on some axis; got {radius}.")


class Polytope(_Convex):
    """normals·w + offsets ≥ 0, the convention of `Region.from_halfspaces`. It may be unbounded."""

    normals: Float[Array, "rows k"]
    offsets: Float[Array, " rows"]

    def __init__(self, normals: Numeric, offsets: Numeric) -> None:
        self.normals = as_float("normals", normals)
        if self.normals.ndim != 2 or 0 in self.normals.shape:
            raise ValueError(f"normals must have shape (rows, size), got {self.normals.shape}.")
        self.offsets = shaped("offsets", offsets, self.normals.shape[:1], ", one for each normal")
        if not is_traced(normals, offsets):
            _check_has_a_point(np.asarray(normals, float), np.asarray(offsets, float))


class Intersection(_Convex):
    """Several limits at once, as `&` makes them."""

    parts: tuple[Box | Ball | Polytope, ...]


Limits = Box | Ball | Polytope | Intersection


def parts_of(limits: Any) -> tuple[Box | Ball | Polytope, ...]:
    if isinstance(limits, Intersection):
        return limits.parts
    return () if limits is None else (limits,)


def _check_has_a_point(normals: np.ndarray, offsets: np.ndarray) -> None:
    from scipy.optimize import linprog

    if not (np.isfinite(normals).all() and (offsets > -np.inf).all()):
        raise ValueError("A Polytope needs finite normals, and offsets that are finite or +inf.")
    rows = np.isfinite(offsets)
    anywhere = np.zeros(normals.shape[1])
    if (offsets < 0).any() and not linprog(
        anywhere, A_ub=-normals[rows], b_ub=offsets[rows], bounds=(None, None)
    ).success:
        raise ValueError("The Polytope is empty. Each row means normal·w + offset >= 0.")


def check_limits(name: str, limits: Limits | None, size: int) -> None:
    if not isinstance(limits, _Convex | None):
        raise ValueError(f"{name} must be a Box, a Ball, a Polytope or None, got {limits!r}.")
    for part in parts_of(limits):
        if isinstance(part, Polytope):
            sizes = {part.normals.shape[1]}
        else:
            sizes = {length for bound in jax.tree.leaves(part) for length in bound.shape}
        if sizes - {size}:
            raise ValueError(f"{name} must limit {size} components, got limits for {sizes.pop()}.")


def surrounds_zero(limits: Limits | None, size: int, strictly: bool = True) -> bool:
    """Whether 0 is inside. Traced limits cannot be read, and pass."""
    if is_traced(limits):
        return True
    with jax.ensure_compile_time_eval():
        spare = room(limits, jnp.zeros(size, _dtype(limits)))
        return bool(spare > 0 if strictly else spare >= 0)


def _dtype(limits: Limits | None) -> DTypeLike:
    return float if limits is None else jax.tree.leaves(limits)[0].dtype


def halfspaces(limits: Limits | None, size: int) -> tuple[Array, Array]:
    """The flat sides, as (c, d) with c·w ≤ d. Rows have unit or zero length, and d may be +inf."""
    sides = [_sides(part, size) for part in parts_of(limits) if not isinstance(part, Ball)]
    if not sides:
        return jnp.zeros((0, size), _dtype(limits)), jnp.zeros(0, _dtype(limits))
    c, d = zip(*sides, strict=True)
    return jnp.concatenate(c), jnp.concatenate(d)


def _sides(limits: Box | Polytope, size: int) -> tuple[Array, Array]:
    if isinstance(limits, Box):
        axes = np.eye(size, dtype=limits.upper.dtype)
        bounds = [jnp.broadcast_to(bound, (size,)) for bound in (limits.upper, -limits.lower)]
        return jnp.asarray(np.concatenate([axes, -axes])), jnp.concatenate(bounds)
    length = norm(limits.normals)
    scale = jnp.where(length > 0, length, 1)
    binds = (length > 0) & jnp.isfinite(limits.offsets)
    offsets = jnp.where(binds, limits.offsets, 0) / scale
    return -limits.normals / scale[:, None], jnp.where(binds, offsets, jnp.inf)


def balls(limits: Limits | None, size: int) -> list[tuple[Array, Array]]:
    """The round sides, as (weights, radius) with ‖weights·w‖ ≤ radius. No weight is above 1."""
    found = []
    for radii in (part.radius for part in parts_of(limits) if isinstance(part, Ball)):
        if not radii.ndim:
            found.append((jnp.ones(size, radii.dtype), radii))
        else:
            least, bound = jnp.min(radii), jnp.isfinite(radii)
            found.append((jnp.where(bound, least / jnp.where(bound, radii, 1), 0), least))
    return found


def room(limits: Limits | None, w: Float[Array, " k"]) -> Float[Array, ""]:
    """At least how far `w` is inside the limits: negative outside, +inf without limits."""
    rooms = [radius - norm(weights * w) for weights, radius in balls(limits, len(w))]
    for part in parts_of(limits):
        if isinstance(part, Box):
            lower, upper = (jnp.broadcast_to(bound, w.shape) for bound in (part.lower, part.upper))
            rooms.append(jnp.min(jnp.minimum(w - lower, upper - w)))
        elif isinstance(part, Polytope):
            c, d = _sides(part, len(w))
            rooms.append(jnp.min(d - matvec(c, w)))
    return functools.reduce(jnp.minimum, rooms) if rooms else jnp.asarray(jnp.inf, w.dtype)


def trim(limits: Limits | None, w: Float[Array, " k"]) -> Float[Array, " k"]:
    """`w` clipped to each box, and shortened to each ball. A polytope leaves it as it is."""
    for part in parts_of(limits):
        if isinstance(part, Box):
            w = jnp.minimum(jnp.maximum(w, part.lower), part.upper)
    for weights, radius in balls(limits, len(w)):
        inner = radius * (1 - 4 * jnp.finfo(w.dtype).eps)
        w = w * jnp.where(weights > 0, inner / jnp.maximum(norm(weights * w), inner), 1)
    return w


def gauge(limits: Limits | None, w: Float[Array, " k"]) -> tuple[Array, Float[Array, " k"]]:
    """The least t with w in t times the limits, which hold 0 inside; and its slope by w."""
    value, slope = jnp.zeros((), w.dtype), jnp.zeros_like(w)
    c, d = halfspaces(limits, len(w))
    if len(d):
        slopes = c * jnp.where(jnp.isfinite(d), 1 / jnp.where(jnp.isfinite(d), d, 1), 0)[:, None]
        shares = matvec(slopes, w)
        value = jnp.maximum(jnp.max(shares), 0)
        tied = (shares >= value).astype(w.dtype)
        slope = vecmat(tied, slopes) / jnp.maximum(jnp.sum(tied), 1)
    for weights, radius in balls(limits, len(w)):
        length = norm(weights * w)
        outward = weights * weights * w / (radius * jnp.where(length > 0, length, 1))
        slope = jnp.where(length / radius > value, outward, slope)
        value = jnp.maximum(value, length / radius)
    return value, slope


def scaled(limits: Limits, factor: ArrayLike) -> Limits:
    """The limits times a positive factor."""

    def times(bound: Array) -> Array:
        finite = jnp.isfinite(bound)
        return jnp.where(finite, jnp.where(finite, bound, 0) * factor, bound)

    if isinstance(limits, Intersection):
        return Intersection(tuple(scaled(part, factor) for part in limits.parts))  # type: ignore[misc]
    if isinstance(limits, Polytope):
        return eqx.tree_at(lambda polytope: polytope.offsets, limits, times(limits.offsets))
    return jax.tree.map(times, limits)


def span(
    limits: Limits | None, points: Float[Array, "rows k"], slopes: Float[Array, "rows k"]
) -> tuple[Array, Array]:
    """The least and the most t for which every row of points + t·slopes is within the limits.

    If there is no such t, the two cross, or both lie far beyond any t that is of use.
    """
    tiny, ends = float(jnp.finfo(points.dtype).tiny) ** 0.5, []
    far = jnp.asarray(jnp.inf, points.dtype)

    def between(lower: ArrayLike, upper: ArrayLike, values: Array, rises: Array) -> None:
        inverse = 1 / jnp.where(jnp.abs(rises) > tiny, rises, tiny)
        first, second = (
            (jnp.broadcast_to(side, values.shape) - values) * inverse for side in (lower, upper)
        )
        ends.append((jnp.max(jnp.minimum(first, second)), jnp.min(jnp.maximum(first, second))))

    for part in parts_of(limits):
        if isinstance(part, Box):
            between(part.lower, part.upper, points, slopes)
        elif isinstance(part, Polytope):
            c, d = _sides(part, points.shape[1])
            between(-jnp.inf, d, matmul(points, c.T), matmul(slopes, c.T))
    for weights, radius in balls(limits, points.shape[1]):
        start, rise = points * weights[None], slopes * weights[None]
        rises = norm(rise)
        along = jnp.sum(start * rise, axis=1) / jnp.where(rises > tiny, rises, jnp.inf)
        square = radius**2 - jnp.sum(start * start, axis=1) + along**2
        half = jnp.sqrt(jnp.maximum(square, 0))
        between(-half, half, along, rises)
        ends.append((jnp.where(jnp.all(square >= 0), -far, far), far))
    least, most = zip((-far, far), *ends, strict=True)
    return functools.reduce(jnp.maximum, least), functools.reduce(jnp.minimum, most)
