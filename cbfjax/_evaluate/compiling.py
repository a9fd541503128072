"""Compile a program while other work goes on, or load the one that an earlier command compiled."""

import contextlib
import secrets
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
from jax.experimental.serialize_executable import deserialize_and_load, serialize
from jax.sharding import Mesh

from .._codegen import Unsupported, compiler, most_stack
from .._kernel.generated import register, sources_in
from .._memo import Entry, entry_for
from .devices import is_one_cpu

Program = Callable[[], jax.stages.Compiled]  # it waits for the compiler


def start_compiling(
    function: jax.stages.Wrapped, mesh: Mesh, arrays: tuple, *static: Any, beside: bool = False
) -> Program:
    """`function(*arrays, *static)`. It is traced here. If `beside`, a thread does the rest."""
    entry = _entry(function, arrays, static) if is_one_cpu() else None
    if entry is None:
        traced = function.trace(*arrays, *static)
    elif (loaded := _load(entry, mesh, arrays)) is not None:
        return lambda: loaded
    else:
        traced = _under_new_name(lambda *given: function(*given, *static)).trace(*arrays)

    def finish() -> jax.stages.Compiled:
        lowered = traced.lower()  # which builds any generated C
        compiled = lowered.compile()
        # A call back to Python, as in diffrax's checks, cannot outlive its process.
        if entry is not None and "callback" not in (text := lowered.as_text()):
            with contextlib.suppress(ValueError, NotImplementedError, jax.errors.JaxRuntimeError):
                code, _, returned = serialize(compiled)
                entry.write((sources_in(text), code, returned))
        return compiled

    if not beside:
        compiled = finish()
        return lambda: compiled
    pool = ThreadPoolExecutor(1)
    future = pool.submit(finish)
    pool.shutdown(wait=False)
    return future.result


def _under_new_name(function: Callable[..., Any]) -> jax.stages.Wrapped:
    """So that it misses JAX's cache: a program loaded from there is serialised without its code."""
    function.__name__ = f"runs_{secrets.token_hex(8)}"
    return jax.jit(function)


def _entry(function: Any, arrays: tuple, static: tuple) -> Entry | None:
    leaves, structure = jax.tree.flatten(arrays)
    try:
        command = compiler()
    except Unsupported:
        command = ()
    types = [repr(jax.typeof(leaf)) for leaf in leaves]
    return entry_for(function.__qualname__, structure, types, static, command, most_stack())


def _load(entry: Entry, mesh: Mesh, arrays: tuple) -> jax.stages.Compiled | None:
    if (kept := entry.read()) is None:
        return None
    (sources, code, returned), device = kept, mesh.devices.item()
    given = jax.tree.structure((arrays, {}))
    try:
        for source in sources:
            register(source)
        return deserialize_and_load(code, given, returned, device.client, [device])
    except (Unsupported, jax.errors.JaxRuntimeError):
        return None
