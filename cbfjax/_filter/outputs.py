"""What a filter call returns."""

from typing import NamedTuple

from jaxtyping import Array, Bool, Float, Int


class FilterOutput(NamedTuple):
    """`u` is always finite and within the limits, and carries the guarantee only where `ok`.

    `status` is a `Status` code. `alpha` and `m` are the program's α and M, or 0 where the
    fallback acted.
    """

    u: Float[Array, " m"]
    ok: Bool[Array, ""]
    status: Int[Array, ""]
    alpha: Float[Array, ""]
    m: Float[Array, ""]


class GuardedOutput(NamedTuple):
    """The result of a filter that has a braking set, constraints or an uncertainty.

    It starts as `FilterOutput` does. `guard` is the share of the way from the program's answer to
    the brake that the guard moved `u`: 0 if it did not act, and 1 if it braked. `clearance` is the
    least margin of the stopping segment, and `safe_set.names[nearest]` says whose it is.
    """

    u: Float[Array, " m"]
    ok: Bool[Array, ""]
    status: Int[Array, ""]
    alpha: Float[Array, ""]
    m: Float[Array, ""]
    guard: Float[Array, ""]
    clearance: Float[Array, ""]
    nearest: Int[Array, ""]


class LaggedOutput(NamedTuple):
    """A `GuardedOutput`, and `acting`: what to pass to the next call, if `u` is sent."""

    u: Float[Array, " m"]
    ok: Bool[Array, ""]
    status: Int[Array, ""]
    alpha: Float[Array, ""]
    m: Float[Array, ""]
    guard: Float[Array, ""]
    clearance: Float[Array, ""]
    nearest: Int[Array, ""]
    acting: Float[Array, "... m"]


Output = FilterOutput | GuardedOutput | LaggedOutput
