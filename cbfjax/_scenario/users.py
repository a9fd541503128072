"""Calling a user's own code, with errors that name it."""

import contextlib
from collections.abc import Iterator
from typing import Any

from .sources import Sources
from .table import Table


def made_by(table: Table, sources: Sources, kind: type, example: str) -> Any:
    """The object that the table's `function` names or returns."""
    reference = table.get("function", str)
    function = sources.function(reference)
    try:
        made = function if isinstance(function, kind) else function()
    except Exception as error:  # the user's function can raise anything
        raise ValueError(f"{reference}() raised {type(error).__name__}: {error}") from error
    if not isinstance(made, kind):
        raise ValueError(f"{reference}() must return {example}.")
    return made


@contextlib.contextmanager
def tracing(reference: str, but: type[Exception] | tuple[()] = ()) -> Iterator[None]:
    try:
        yield
    except but:
        raise
    except Exception as error:  # the user's function can raise anything
        raise ValueError(
            f"{reference} raised {type(error).__name__}: {str(error).partition(chr(10))[0]} "
            "It must be written with jax.numpy, with jnp.where in place of if."
        ) from error
