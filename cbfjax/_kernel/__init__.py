"""Run small branching functions as one native loop over the batch, on a CPU."""

from .loop import fits_in_kernel, if_any, in_kernel, in_kernel_differentiable, with_derivative_of

__all__ = [
    "fits_in_kernel",
    "if_any",
    "in_kernel",
    "in_kernel_differentiable",
    "with_derivative_of",
]
