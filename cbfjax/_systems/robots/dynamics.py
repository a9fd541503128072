"""The mass matrix and the bias forces of a tree, in 4 × 4 matrices of the world's frame.

A part is its moments P = ∫ p pᵀ dm, for p = (x, y, z, 1). Joint j at unit speed gives a point the
velocity Sⱼp, so an acceleration A·p of the part's points costs that joint the force ⟨Sⱼ, A·P⟩.
With Uⱼ = Sⱼ·(its speed), and Wⱼ the sum of the U from the base to j, the points of part j
accelerate at Σ (2Wᵢ − Uᵢ)Uᵢ·p over those same joints when no joint does.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .chain import Chain, products
from .tree import ancestry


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
    poses = chain.poses(q)[:-1]
    twists = chain.twists(poses)
    moments = products(products(poses, moments), jnp.swapaxes(poses, 1, 2))

    own = twists * chain.amounts(v)[:, None, None]
    velocities = _summed(above, own)
    accelerations = _summed(above, products((2 * velocities - own)[:, :, :3], own))
    weighed = moments[:, 3]
    if lifts.any():
        weighed -= jnp.sum(poses * lifts.astype(q.dtype)[:, None, :], axis=2)
    forces = products(accelerations, moments) - gravity[None, :, None] * weighed[:, None, :]
    bias = jnp.sum(twists * _summed(above.T, forces), axis=(1, 2))

    momenta = products(twists, _summed(above.T, moments))
    pairs = jnp.sum(momenta[:, None] * twists[None, :], axis=(2, 3))
    mass = jnp.where(above, pairs, jnp.where(above.T, pairs.T, 0))
    return chain.gathered(chain.gathered(mass).T), chain.gathered(bias)


def _summed(chosen: np.ndarray, matrices: Array) -> Array:
    """For each row of `chosen`, the sum of the matrices that it marks."""
    return jnp.sum(chosen.astype(matrices.dtype)[:, :, None, None] * matrices[None], axis=1)
