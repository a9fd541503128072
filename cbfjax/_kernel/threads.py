"""A whole function as one thread for each row of a batch, which is how a GPU runs it."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax.extend import core
from jaxtyping import Array, PyTree, PyTreeDef

from .generated import Batches, Known
from .loop import flat_trace
from .primitive import Trial, bind
from .thread_source import Source, source_for
from .warp_kernel import launch

Out = TypeVar("Out")
# Its arguments are what all rows share, and one row.
Function = Callable[[PyTree, PyTree], tuple[PyTree, PyTree]]


def in_thread(trial: Trial, function: Callable[..., Out], *args: object) -> Out:
    """`function(*args)`, with its ordinary derivative. Under `vmap` it may be one launch."""
    jaxpr, operands, structure, known = flat_trace(function, args)
    if jaxpr.effects:
        return function(*args)
    outputs = bind(jaxpr, *operands, known=known, native=False, trial=trial)
    return jax.tree.unflatten(structure, outputs)


def map_in_threads(
    function: Function, shared: PyTree, rows: PyTree, watched: Array | None, platform: str
) -> tuple[PyTree, PyTree]:
    """`function(shared, row)` for each row, in one launch and with no derivative.

    Its first result is kept for every row, and its second only for the rows that are `watched`.
    Raises `Unsupported` with the reason if that cannot be built.
    """
    source, operands, structure = source_of_map(function, shared, rows)
    return jax.tree.unflatten(structure, launch(source, operands, platform, watched))


def source_of_map(
    function: Function, shared: PyTree, rows: PyTree
) -> tuple[Source, list[Array], PyTreeDef]:
    """And its operands, and the structure of its results."""
    traced, operands, structure = trace_of_map(function, shared, rows)
    return source_for(*traced), operands, structure


def trace_of_map(
    function: Function, shared: PyTree, rows: PyTree
) -> tuple[tuple[core.Jaxpr, Batches, Known, int], list[Array], PyTreeDef]:
    """The last of the four is the number of results that are kept for every row."""
    first, own = jax.tree.map(lambda column: column[0], rows), jax.tree.leaves(rows)
    jaxpr, operands, structure, known = flat_trace(function, (shared, first))
    common = operands[: len(operands) - len(own)]
    batches = ((False,) * len(common) + (True,) * len(own),)
    traced = jaxpr, batches, known, structure.children()[0].num_leaves
    return traced, [*common, *map(jnp.asarray, own)], structure
