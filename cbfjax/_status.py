"""What became of a filter call or a solve."""

import enum

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int


class Status(enum.IntEnum):
    """The codes in `.status`. They are plain integers there, so that they survive `vmap`.

    ```python
    import cbfjax as cj

    assert "max_iterations" in cj.Status(3).message
    ```
    """

    SOLVED = 0
    OUTSIDE = 1
    INFEASIBLE = 2
    ITERATION_LIMIT = 3
    NOT_FINITE = 4
    OBSTRUCTED = 5

    @property
    def message(self) -> str:
        """What happened, and what to do about it."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.SOLVED: "The input is the nearest one that keeps the state in the safe set.",
    Status.OUTSIDE: (
        "The state is outside the safe set, so nothing is guaranteed; the input steers back. "
        "Start where safe_set.barrier(x) >= 0, and raise epsilon to absorb model error."
    ),
    Status.INFEASIBLE: (
        "No input within the limits meets every barrier; the input brakes. "
        "Lower gamma or widen the limits: certify(filt) says by how much."
    ),
    Status.ITERATION_LIMIT: (
        "The solver stopped without an answer; the input brakes. "
        "Raise the solver's max_iterations, or use float64."
    ),
    Status.NOT_FINITE: (
        "The state, an input, an obstacle, the dynamics or the cost holds a NaN or an infinity, "
        "the cost is not positive definite, or a traced parameter is out of range; the input "
        "brakes if it can. Check what was passed in."
    ),
    Status.OBSTRUCTED: (
        "An obstacle or another robot lies across the way to a stop, or comes on too fast, so "
        "contact may follow; the input avoids it or brakes as hard as it can. Walls and limits "
        "still hold. See obstacles earlier, or lower the speed limit."
    ),
}


def first_of(*cases: tuple[Bool[Array, ""], int | Array], otherwise: int | Array) -> Int[Array, ""]:
    """The status of the first case that holds."""
    status = jnp.asarray(otherwise, jnp.int32)
    for holds, code in reversed(cases):
        status = jnp.where(holds, jnp.asarray(code, jnp.int32), status)
    return status


def is_failure(status: Array) -> Bool[Array, ""]:
    """Whether the filter itself failed, as opposed to finding the state in trouble."""
    return (status > Status.OUTSIDE.value) & (status != Status.OBSTRUCTED.value)
