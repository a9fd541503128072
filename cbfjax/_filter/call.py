"""One filter call, from its arguments to the path that suits its rows."""

import functools

import jax
from jaxtyping import Array

from .._arrays import cast
from .._constraints.local import LocalConstraint
from .._kernel import in_kernel
from .._systems.obstacles import Obstacles
from .base import BaseFilter
from .data import problem_data
from .exact import exact_call
from .guarded import guarded_call
from .outputs import Output
from .pending import check_path, path_across


@jax.jit
def call_filter(
    filt: BaseFilter,
    x: Array,
    u_nom: Array,
    obstacles: Obstacles | None = None,
    pending: Array | None = None,
    added: tuple[LocalConstraint, ...] = (),
) -> Output:
    """`added` are constraints for this call alone, as of the time at which its input acts."""
    filt, obstacles, added = cast((filt, obstacles, added), x.dtype)
    path = None
    if pending is not None and len(pending):
        states = path_across(filt, x, pending)
        x, path = states[-1], in_kernel(check_path, filt, states, obstacles)
        if obstacles is not None:
            obstacles, added = obstacles._later(len(pending) * (filt.dt or 0.0)), (*added, path)
    look = functools.partial(
        problem_data, filt, filt.safe_set._states().seeing(obstacles), x, u_nom, added
    )
    out = guarded_call(filt, look) if filt.safe_set._is_guarded or added else exact_call(filt, look)
    return out if path is None else path.applied_to(out)
