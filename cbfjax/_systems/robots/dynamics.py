"""The mass matrix and the bias forces of a tree, in 4 × 4 matrices of the world's frame.

A part is its moments P = ∫ p pᵀ dm, for p = (x, y, z, 1). Joint j at unit speed gives a point the
velocity Sⱼp, so an acceleration A·p of the part's points costs that joint the force ⟨Sⱼ, A·P⟩.
With Uⱼ = Sⱼ·(its speed), and Wⱼ the sum of the U from the base to j, the points of part j
accelerate at Σ (2Wᵢ − Uᵢ)Uᵢ·p over those same joints when no joint does.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .chain import Chain, products
from .tree import ancestry

# The values are sums, which the native loop can hold. Derivatives are taken outside it, where a
# library's product is twice as fast. Full precision has to be asked of a GPU.
_matmul = functools.partial(jnp.matmul, precision="highest")


@jax.custom_jvp
def _product(a: Array, b: Array) -> Array:
    return products(a, b)


_product.defjvp(lambda primals, tangents: jax.jvp(_matmul, primals, tangents))


@jax.custom_jvp
def inverse_of(mass: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """By the sweep operator, as a loop, so it is compiled once. NaN unless positive definite."""
    index = np.arange(len(mass), dtype=np.int32)

    def sweep(matrix: Array, k: Any) -> tuple[Array, None]:
        row, here = lax.dynamic_index_in_dim(matrix, k, keepdims=False), index == k
        pivot = lax.dynamic_index_in_dim(row, k, keepdims=False)
        row, rest = jnp.where(here, -1, row), jnp.where(here[:, None] | here[None, :], 0, matrix)
        return rest - row[:, None] * (row * jnp.where(pivot > 0, 1 / pivot, jnp.nan))[None], None

    return -lax.scan(sweep, mass, index)[0]


@inverse_of.defjvp
def _inverse_change(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    inverse = inverse_of(*primals)
    return inverse, -_matmul(_matmul(inverse, tangents[0]), inverse)


def mass_and_bias(
    chain: Chain,
    moments: Float[Array, "parts 4 4"],
    lifts: np.ndarray,
    gravity: Float[Array, " 3"],
    q: Float[Array, " n"],
    v: Float[Array, " n"],
) -> tuple[Float[Array, "n n"], Float[Array, " n"]]:
    """M(q), and C(q, v) v + g(q)."""
    above = ancestry(chain.parents)[:-1]
    poses = chain.poses(q, _product)[:-1]
    twists = chain.twists(poses)
    moments = _product(_product(poses, moments), jnp.swapaxes(poses, 1, 2))

    own = twists * chain.amounts(v)[:, None, None]
    velocities = _summed(above, own)
    accelerations = _summed(above, _product((2 * velocities - own)[:, :, :3], own))
    weighed = moments[:, 3]
    if lifts.any():
        weighed -= jnp.sum(poses * lifts.astype(q.dtype)[:, None, :], axis=2)
    forces = _product(accelerations, moments) - gravity[None, :, None] * weighed[:, None, :]
    bias = jnp.sum(twists * _summed(above.T, forces), axis=(1, 2))

    momenta = _product(twists, _summed(above.T, moments))
    pairs = jnp.sum(momenta[:, None] * twists[None, :], axis=(2, 3))
    mass = jnp.where(above, pairs, jnp.where(above.T, pairs.T, 0))
    return chain.gathered(chain.gathered(mass).T), chain.gathered(bias)


def _summed(chosen: np.ndarray, matrices: Array) -> Array:
    """For each row of `chosen`, the sum of the matrices that it marks."""
    return jnp.sum(chosen.astype(matrices.dtype)[:, :, None, None] * matrices[None], axis=1)
