"""Run small branching functions as one native loop over the batch, on a CPU."""

from .loop import (
    as_one_call,
    changing_as,
    fits_in_kernel,
    if_any,
    in_kernel,
    in_kernel_differentiable,
    with_derivative_of,
)

__all__ = [
    "as_one_call",
    "changing_as",
    "fits_in_kernel",
    "if_any",
    "in_kernel",
    "in_kernel_differentiable",
    "with_derivative_of",
]
