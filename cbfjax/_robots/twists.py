"""From a frame's twist to the joints' velocities, by damped least squares."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._linalg import matmul, matvec, vecmat
from .dynamics import inverse_of
from .frames import LinkFrame

# One damped solve errs by d²/(σ² + d²) along a singular value σ, even far from a singularity. Each
# further solve of what is left multiplies that in again, and the gain stays below 1.5/d.
_SOLVES = 4


@functools.partial(jax.jit, static_argnums=0)
def joint_velocity(
    frame: LinkFrame, q: Float[Array, " n"], twist: Array, damping: Float[Array, ""]
) -> Float[Array, " n"]:
    scales = np.repeat([1 / _length(frame), 1], 3)[: len(twist)].astype(q.dtype)
    jacobian, wanted = (
        scales[:, None] * frame.jacobian(q)[: len(twist)],
        scales * twist.astype(q.dtype),
    )
    squares = matmul(jacobian, jacobian.T)
    inverse = inverse_of(squares + damping.astype(q.dtype) ** 2 * np.eye(len(twist), dtype=q.dtype))
    v = jnp.zeros_like(q)
    for _ in range(_SOLVES):
        v += vecmat(matvec(inverse, wanted - matvec(jacobian, v)), jacobian)
    return v


def _length(frame: LinkFrame) -> float:
    """Its links, laid end to end. With a slide, whose column of J has length 1, it is 1 m."""
    offsets = [*frame.tree.placements[frame.joints[1:], :3, 3], frame.offset[:3, 3]]
    length = float(np.linalg.norm(offsets, axis=1).sum())
    return 1.0 if frame.tree.slides[frame.joints].any() or length < 1e-6 else length
