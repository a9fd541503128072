"""Convex limits on an input or a velocity."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ._arrays import as_float, is_traced, positive, shaped
from ._linalg import matvec, norm


class Box(eqx.Module):
    """lower ≤ w ≤ upper. A bound may be infinite or None, and one number serves every axis."""

    lower: Float[Array, "..."]
    upper: Float[Array, "..."]

    def __init__(self, lower: Any, upper: Any) -> None:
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


class Ball(eqx.Module):
    """‖w‖ ≤ radius. The filter enforces the ball itself, not a polytope near it."""

    radius: Float[Array, ""]

    def __init__(self, radius: Any) -> None:
        self.radius = positive("radius", radius)


class Polytope(eqx.Module):
    """normals·w + offsets ≥ 0, the convention of `Region.from_halfspaces`. It may be unbounded."""

    normals: Float[Array, "rows k"]
    offsets: Float[Array, " rows"]

    def __init__(self, normals: Any, offsets: Any) -> None:
        self.normals = as_float("normals", normals)
        if self.normals.ndim != 2 or 0 in self.normals.shape:
            raise ValueError(f"normals must have shape (rows, size), got {self.normals.shape}.")
        self.offsets = shaped("offsets", offsets, self.normals.shape[:1], ", one for each normal")
        if not is_traced(normals, offsets):
            _check_has_a_point(np.asarray(normals, float), np.asarray(offsets, float))


Limits = Box | Ball | Polytope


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
    if limits is None or isinstance(limits, Ball):
        return
    if isinstance(limits, Box):
        sizes = {*limits.lower.shape, *limits.upper.shape}
    elif isinstance(limits, Polytope):
        sizes = {limits.normals.shape[1]}
    else:
        raise ValueError(f"{name} must be a Box, a Ball, a Polytope or None, got {limits!r}.")
    if sizes - {size}:
        raise ValueError(f"{name} must limit {size} components, got limits for {sizes.pop()}.")


def halfspaces(limits: Box | Polytope, size: int) -> tuple[Array, Array]:
    """(c, d) with c·w ≤ d, the rows of c of unit or zero length. d may be +inf."""
    if isinstance(limits, Box):
        axes = np.eye(size, dtype=limits.upper.dtype)
        bounds = [jnp.broadcast_to(bound, (size,)) for bound in (limits.upper, -limits.lower)]
        return jnp.asarray(np.concatenate([axes, -axes])), jnp.concatenate(bounds)
    length = norm(limits.normals)
    scale = jnp.where(length > 0, length, 1)
    binds = (length > 0) & jnp.isfinite(limits.offsets)
    offsets = jnp.where(binds, limits.offsets, 0) / scale
    return -limits.normals / scale[:, None], jnp.where(binds, offsets, jnp.inf)


def room(limits: Limits | None, w: Float[Array, " k"]) -> Float[Array, ""]:
    """How far `w` is inside the limits: negative outside, +inf without limits."""
    if limits is None:
        return jnp.asarray(jnp.inf, w.dtype)
    if isinstance(limits, Ball):
        return limits.radius - norm(w)
    if isinstance(limits, Box):
        lower, upper = (jnp.broadcast_to(bound, w.shape) for bound in (limits.lower, limits.upper))
        return jnp.min(jnp.minimum(w - lower, upper - w))
    c, d = halfspaces(limits, w.shape[0])
    return jnp.min(d - matvec(c, w))


def trim(limits: Limits | None, w: Float[Array, " k"]) -> Float[Array, " k"]:
    """The point of a box or a ball nearest `w`. A polytope leaves `w` as it is."""
    if isinstance(limits, Box):
        return jnp.minimum(jnp.maximum(w, limits.lower), limits.upper)
    if isinstance(limits, Ball):
        inner = limits.radius * (1 - 4 * jnp.finfo(w.dtype).eps)
        return w * (inner / jnp.maximum(norm(w), inner))
    return w
