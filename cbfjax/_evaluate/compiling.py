"""Compile a program while other work goes on, or load the one that an earlier command compiled."""

import contextlib
import functools
import secrets
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor

import jax
from jax.experimental.serialize_executable import deserialize_and_load, serialize
from jax.sharding import Mesh
from jaxtyping import PyTree

from .._codegen import Unsupported, compiler, most_stack
from .._kernel.generated import leaving_unbuilt, register
from .._kernel.optimisation import Options
from .._kernel.settings import wants_threads
from .._memo import Entry, entry_for
from .._waiting import waiting
from .devices import for_threads, is_one_cpu

Program = Callable[[], Callable[..., PyTree]]  # it waits for the compilers


def start_compiling(
    function: jax.stages.Wrapped,
    mesh: Mesh,
    arrays: tuple,
    *static: object,
    options: Options | None = None,
    beside: bool = False,
) -> Program:
    """`function(*arrays, *static)`. A thread compiles it, if `beside` or if it is to be kept."""
    # A launch of Warp's is a call back to Python, which cannot outlive its process.
    is_kept = is_one_cpu() and not wants_threads()
    entry = _entry(function, arrays, (static, options)) if is_kept else None
    if entry is None and not beside:
        return _at_once(function.lower(*arrays, *static).compile(options))
    if entry is not None and (loaded := _load(entry, mesh, arrays)) is not None:
        return _at_once(loaded)

    def trace() -> jax.stages.Traced:
        # A new function each time, so that JAX lowers it again.
        def runs(*given: PyTree) -> PyTree:
            return function(*given, *static)

        # To be kept it must miss JAX's cache, whose programs are serialised without their code.
        runs.__name__ += "" if entry is None else f"_{secrets.token_hex(8)}"
        return jax.jit(runs).trace(*arrays)

    traced = trace()
    with leaving_unbuilt() as sources:
        lowered = traced.lower()

    def finish() -> jax.stages.Compiled:
        try:
            for source in sources:
                register(source)
        except Unsupported:  # Lowered as usual, a kernel that cannot be built falls to XLA.
            return trace().lower().compile(options)
        compiled = lowered.compile(options)
        # A call back to Python, as in diffrax's checks, cannot outlive its process.
        if entry is not None and "callback" not in lowered.as_text():
            with contextlib.suppress(ValueError, NotImplementedError, jax.errors.JaxRuntimeError):
                code, _, returned = serialize(compiled)
                entry.write((sources, code, returned))
        return compiled

    pool = ThreadPoolExecutor(1)
    future = pool.submit(finish)
    pool.shutdown(wait=False)
    return functools.cache(lambda: for_threads(_awaited(future)))


def _at_once(compiled: jax.stages.Compiled) -> Program:
    program = for_threads(compiled)
    return lambda: program


def _awaited(future: Future[jax.stages.Compiled]) -> jax.stages.Compiled:
    with waiting():
        return future.result()


def _entry(function: Callable[..., object], arrays: tuple, static: tuple) -> Entry | None:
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
