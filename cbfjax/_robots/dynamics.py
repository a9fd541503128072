"""The mass matrix and the bias forces of a tree, in 4 × 4 matrices of the base's frame.

A part is its moments P = ∫ p pᵀ dm, for p = (x, y, z, 1). Joint j at unit speed gives a point the
velocity Sⱼp, so an acceleration A·p of the part's points costs that joint the force ⟨Sⱼ, A·P⟩.
With Uⱼ = Sⱼ·(its speed), and Wⱼ the sum of the U from the base to j, the points of part j
accelerate at Σ (2Wᵢ − Uᵢ)Uᵢ·p over those same joints when no joint does. The parts are visited
in loops, so the program is as short for any number of them.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree

from .._arrays import AnyArray
from .._linalg import matvec, outer
from .chain import Linkage, twist_of
from .tree import ancestry

# The values are sums, which the native loop can hold. Derivatives are taken outside it, where a
# library's product is twice as fast. Full precision has to be asked of a GPU.
_matmul = functools.partial(jnp.matmul, precision="highest")


@jax.custom_jvp
def _product(a: Array, b: Array) -> Array:
    return jnp.sum(a[:, :, None] * b[None], axis=1)


_product.defjvp(lambda primals, tangents: jax.jvp(_matmul, primals, tangents))


@jax.custom_jvp
def inverse_of(mass: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """By the sweep operator, as a loop, so it is compiled once. NaN unless positive definite."""
    index = np.arange(len(mass), dtype=np.int32)

    def sweep(matrix: Array, k: AnyArray) -> tuple[Array, None]:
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
    chain: Linkage,
    moments: Float[Array, "parts 4 4"],
    lifts: np.ndarray,
    gravity: Float[Array, " 3"],
    q: Float[Array, " n"],
    v: Float[Array, " n"],
) -> tuple[Float[Array, "n n"], Float[Array, " n"]]:
    """M(q), and C(q, v) v + g(q)."""

    def outward(parent: tuple, part: tuple) -> tuple[tuple, tuple]:
        (pose, velocity, acceleration), (motion, slides, speed, own, lift) = parent, part
        pose = _product(pose, motion)
        twist = twist_of(pose, slides)
        added = twist * speed
        acceleration += _product((2 * velocity + added)[:, :3], added)
        own = _product(_product(pose, own), pose.T)
        forces = _product(acceleration, own)
        if lift is not None:
            forces += outer(gravity, matvec(pose, lift))
        return (pose, velocity + added, acceleration), (twist, (own, forces))

    def inward(part: tuple, twist: Array) -> tuple:
        own, forces = part
        return _product(twist, own), jnp.sum(twist * forces)

    # Gravity is an upward acceleration of the base.
    rest = jnp.zeros((3, 4), q.dtype)
    base = (
        jnp.eye(4, dtype=q.dtype),
        rest,
        jnp.concatenate([rest[:, :3], -gravity[:, None]], axis=1),
    )
    lifted = lifts.astype(q.dtype) if lifts.any() else None
    parts = chain.motions(q), chain.slide_flags, chain.amounts(v), moments, lifted
    twists, loads = _from_the_base(chain.parents, outward, base, parts)
    momenta, bias = _from_the_tips(chain.parents, inward, loads, twists)

    above = ancestry(chain.parents)[:-1]
    pairs = jnp.sum(momenta[:, None] * twists[None, :], axis=(2, 3))
    mass = jnp.where(above, pairs, jnp.where(above.T, pairs.T, 0))
    return chain.gathered(chain.gathered(mass).T), chain.gathered(bias)


def _is_serial(parents: tuple[int, ...]) -> bool:
    return parents == tuple(range(-1, len(parents) - 1))


def _from_the_base(parents: tuple[int, ...], step: Callable, base: PyTree, parts: PyTree) -> PyTree:
    """A scan in which each part starts from what its parent left."""
    if _is_serial(parents):
        return lax.scan(step, base, parts)[1]

    def branching(table: PyTree, entry: tuple) -> tuple:
        row, parent, part = entry
        state, result = step(jax.tree.map(lambda column: _row(column, parent), table), part)
        return jax.tree.map(lambda column, new: _with_row(column, new, row), table, state), result

    table = jax.tree.map(lambda value: lax.broadcast(value, (len(parents) + 1,)), base)
    numbers = np.arange(1, len(parents) + 1, dtype=np.int32), np.array(parents, np.int32) + 1
    return lax.scan(branching, table, (*numbers, parts))[1]


def _from_the_tips(
    parents: tuple[int, ...], step: Callable, loads: PyTree, parts: PyTree
) -> PyTree:
    """`step` of each part, with the sum of the loads on it and on all that it carries."""

    def serial(beyond: PyTree, entry: tuple) -> tuple:
        total = jax.tree.map(jnp.add, beyond, entry[0])
        return total, step(total, entry[1])

    def branching(_: None, entry: tuple) -> tuple:
        carried = entry[0][:, None, None]
        return None, step(
            jax.tree.map(lambda x: jnp.sum(jnp.where(carried, x, 0), 0), loads), entry[1]
        )

    if _is_serial(parents):
        nothing = jax.tree.map(lambda load: jnp.zeros_like(load[0]), loads)
        return lax.scan(serial, nothing, (loads, parts), reverse=True)[1]
    return lax.scan(branching, None, (ancestry(parents)[:-1].T, parts))[1]


_row = functools.partial(lax.dynamic_index_in_dim, keepdims=False, allow_negative_indices=False)
_with_row = functools.partial(lax.dynamic_update_index_in_dim, axis=0, allow_negative_indices=False)
