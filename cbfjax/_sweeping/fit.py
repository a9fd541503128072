"""How fast a function of q can change and bend over a region, estimated from samples."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._arrays import UserFunction, is_traced
from .._geometry import Region, cell_boxes
from .._linalg import norm

_SAMPLES, _NEWTON_STEPS = 1024, 6
_SPARE = 1.25  # on top of the largest sample


class MotionBounds(eqx.Module):
    """What was estimated for k points that move with q; None for what was given or not needed."""

    bends: Float[Array, "k n n"] | None
    slopes: Float[Array, "names n"] | None
    shape: tuple[int, int] = eqx.field(static=True)  # (k, d)
    fixed: tuple[int, ...] = eqx.field(static=True, default=())
    pairs: tuple[tuple[int, int], ...] = eqx.field(static=True, default=(), repr=False)
    # Whether the region passes the limits that a fitted body's curvature, and its pairs, rest on.
    past_limits: tuple[bool, ...] = eqx.field(static=True, default=(False, False))
    tightened: bool = eqx.field(static=True, default=False)  # whether margins rest on the slopes


class Samples(NamedTuple):
    positions: Float[Array, "samples n"]
    lower: Array
    upper: Array


def positions_in(region: Region, what: str) -> Samples:
    """Points spread over the boxes of the cells, a fifth of their coordinates on a face."""
    if is_traced(region):
        raise ValueError(f"{what} is estimated over the region, so build the SafeSet outside jit.")
    lower, upper = (np.asarray(side, region.offsets.dtype) for side in cell_boxes(region))
    if not np.isfinite([lower, upper]).all():
        raise ValueError(f"{what} is estimated over the region, which must be bounded.")
    with jax.ensure_compile_time_eval():
        shares = jax.random.uniform(
            jax.random.key(0), (_SAMPLES, region.dim), lower.dtype, -0.125, 1.125
        )
        # In NumPy, since JAX would compile each of these operations apart.
        low, high = (np.resize(side, shares.shape) for side in (lower, upper))
        positions = low + np.clip(np.asarray(shares), 0, 1) * (high - low)
        return Samples(*jax.device_put((positions, low, high)))


def as_bends(curvature: Array, k: int, n: int) -> Float[Array, "k n n"]:
    """A user's curvature as H, with ‖c″‖ ≤ |Δ|ᵀH|Δ|."""
    if curvature.shape == (k, n, n):
        return (curvature + jnp.swapaxes(curvature, 1, 2)) / 2
    if curvature.shape not in ((), (k,)):
        raise ValueError(
            f"curvature must have shape (), ({k},) or {k, n, n}; got {curvature.shape}."
        )
    identity = jnp.eye(n, dtype=curvature.dtype)[None]
    return jnp.broadcast_to(curvature, (k,))[:, None, None] * identity


@jax.jit
def places(points: UserFunction, positions: Array) -> Float[Array, "samples k d"]:
    return jax.vmap(lambda q: jnp.asarray(points(q), q.dtype))(positions)


@jax.jit(static_argnums=2)
def steepest(points: UserFunction, positions: Array, order: int) -> Array:
    """A bound on the length of each first or second partial derivative of each point."""

    def derivative(q: Array) -> Any:
        return jnp.asarray(points(q), q.dtype)

    for _ in range(order):
        derivative = jax.jacfwd(derivative)
    lengths = norm(jnp.moveaxis(jax.vmap(derivative)(positions), 2, -1))
    return _SPARE * jnp.max(jnp.where(jnp.isnan(lengths), 0, lengths), axis=0)


def values_of(h: UserFunction, q: Array) -> Float[Array, " k"]:
    return jnp.atleast_1d(jnp.asarray(h(q), q.dtype))


@jax.jit(static_argnums=2)
def around_zero(h: UserFunction, samples: Samples, bent: bool) -> tuple[Array | None, Array]:
    """For each value of h, bounds on its second partial derivatives where it is at least 0, and
    on its first ones where it is 0."""

    def of_one(which: Array) -> tuple[Array | None, Array]:
        def value(q: Array) -> Array:
            return values_of(h, q)[which]

        def newton(q: Array, _: None) -> tuple[Array, tuple]:
            level, slope = jax.vmap(jax.value_and_grad(value))(q)
            slope = jnp.where(jnp.isfinite(slope), slope, 0)
            squares = jnp.sum(slope * slope, axis=1)
            step = jnp.where(squares > 0, level / jnp.where(squares > 0, squares, 1), 0)
            moved = jnp.clip(
                q - jnp.nan_to_num(step)[:, None] * slope, samples.lower, samples.upper
            )
            return moved, (q, level, slope)

        q, levels, slopes = lax.scan(newton, samples.positions, length=_NEWTON_STEPS)[1]
        on_edge = jnp.abs(levels[-1]) <= 1e-4 * jnp.nanmax(jnp.abs(levels[0]))
        counted = on_edge | ~jnp.any(on_edge)
        slope = jnp.max(jnp.where(counted[:, None], jnp.abs(slopes[-1]), 0), axis=0)
        if not bent:
            return None, slope
        bends = jnp.abs(jax.vmap(jax.hessian(value))(jnp.concatenate([q[0], q[-1]])))
        allowed = jnp.concatenate([levels[0] >= 0, on_edge])[:, None, None] & ~jnp.isnan(bends)
        return _SPARE * jnp.max(jnp.where(allowed, bends, 0), axis=0), slope

    return lax.map(of_one, jnp.arange(len(values_of(h, samples.positions[0]))))
