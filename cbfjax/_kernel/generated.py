"""A kernel's batch as generated C, which XLA calls through its foreign function interface."""

import contextlib
import ctypes
import hashlib
import weakref
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import ContextVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jaxtyping import Array

from .._arrays import AnyArray
from .._codegen import (
    Unsupported,
    c_batch,
    check_fit,
    compiler,
    flags_for_batch,
    has_avx2,
    is_key,
    load,
)
from .._linalg import MOST_ELEMENTS
from .device import cores

Batches = tuple[tuple[bool, ...], ...]  # for each vmap, innermost first: which operands it maps
Known = tuple[tuple[int, bytes], ...]  # the places and values of the operands that are built in

_HANDLER = """\
#include <math.h>
#include <stdbool.h>
#include "xla/ffi/api/c_api.h"

XLA_FFI_Error *cbfjax_handler(XLA_FFI_CallFrame *frame) {{
  void *asked = frame->extension_start;
  if (asked && frame->extension_start->type == XLA_FFI_Extension_Metadata) {{
    XLA_FFI_Metadata *metadata = ((XLA_FFI_Metadata_Extension *)asked)->metadata;
    metadata->api_version.major_version = XLA_FFI_API_MAJOR;
    metadata->api_version.minor_version = XLA_FFI_API_MINOR;
    metadata->traits = 0;
    return 0;
  }}
  void *in[{inputs}], *out[{outputs}];
  for (int k = 0; k < {inputs}; k++) in[k] = ((XLA_FFI_Buffer *)frame->args.args[k])->data;
  for (int k = 0; k < {outputs}; k++) out[k] = ((XLA_FFI_Buffer *)frame->rets.rets[k])->data;
  const int64_t *sizes = ((XLA_FFI_Buffer *)frame->rets.rets[0])->dims;
  const long long count = {count};
{body}  return 0;
}}
"""
_MOST_IN_LANES = 45_000  # operations
_libraries: dict[str, ctypes.CDLL] = {}
_unbuilt: ContextVar[list[str] | None] = ContextVar("unbuilt", default=None)
_sources: weakref.WeakKeyDictionary[core.Jaxpr, dict[tuple, tuple]] = weakref.WeakKeyDictionary()


def known_among(constants: Sequence[AnyArray]) -> Known:
    """Small tables of the code's own, such as indices. A filter's numbers stay arguments."""
    return tuple(
        (place, np.asarray(value, jax.typeof(value).dtype).tobytes())
        for place, value in enumerate(constants)
        if not isinstance(value, jax.core.Tracer)
        and not is_key(value.dtype)
        and np.size(value) <= MOST_ELEMENTS
        and (value.dtype.kind in "biu" or not isinstance(value, jax.Array))
    )


def target_for(jaxpr: core.Jaxpr, batches: Batches, known: Known) -> str:
    """The name that `ffi_call` knows it by. It serves any filter's numbers, and other sizes too.

    Raises `Unsupported` with the reason if C is not the way.
    """
    return target_of(handler_for(jaxpr, batches, known)[0])


def handler_for(
    jaxpr: core.Jaxpr, batches: Batches, known: Known, whole: int | None = None
) -> tuple[str, list[list[int]]]:
    """The C, and the order of each result's axes. Results after the first `whole` are watched."""
    compiler()
    made = _sources.setdefault(jaxpr, {})
    in_lanes = _MOST_IN_LANES if has_avx2() else 0
    if (key := (batches, known, in_lanes, whole)) not in made:
        rows = rows_of(batches)
        code = c_batch(jaxpr, rows, dict(known), in_lanes, whole)
        source = _HANDLER.format(
            inputs=len(rows) + (whole is not None),
            outputs=len(jaxpr.outvars),
            count=" * ".join(f"sizes[{k}]" for k in range(len(batches))),
            body=check_fit(code.body).text,
        )
        made[key] = source, code.axes
    return made[key]


def slots_of(watched: Array, count: int) -> Array:
    """For each row, a place at which `watched` lists it, or −1."""
    return jnp.full(count, -1, jnp.int32).at[watched].set(jnp.arange(len(watched), dtype=jnp.int32))


def target_of(source: str) -> str:
    if (unbuilt := _unbuilt.get()) is None:
        return register(source)
    if source not in unbuilt:
        unbuilt.append(source)
    return _name_of(source)


def rows_of(batches: Batches) -> list[str | None]:
    """C for each operand's own row, given a row of the whole batch. None if all rows share it."""
    return [_row_of(mapped[::-1]) for mapped in zip(*batches, strict=True)]


def _row_of(mapped: tuple[bool, ...]) -> str | None:
    """The outermost vmap comes first."""
    if all(mapped) or not any(mapped):
        return "row" if mapped[0] else None
    own = "0"
    for axis in (k for k, is_mapped in enumerate(mapped) if is_mapped):
        inner = "".join(f" / sizes[{k}]" for k in range(axis + 1, len(mapped)))
        own = f"({own}) * sizes[{axis}] + row{inner} % sizes[{axis}]"
    return own


@contextlib.contextmanager
def leaving_unbuilt() -> Iterator[list[str]]:
    """Within it, lowering only lists its sources. `register` each before the program compiles."""
    token = _unbuilt.set(sources := list[str]())
    try:
        yield sources
    finally:
        _unbuilt.reset(token)


def lower_building_together(function: jax.stages.Wrapped, *arguments: object) -> jax.stages.Lowered:
    """`function.lower(*arguments)`, with a C compiler for each of its kernels at once."""
    traced = function.trace(*arguments)
    try:
        with leaving_unbuilt() as sources:
            lowered = traced.lower()
        with ThreadPoolExecutor(cores()) as pool:
            list(pool.map(register, sources))
    except BaseException as error:
        function.clear_cache()  # type: ignore[attr-defined]  # It names code that was not built.
        if not isinstance(error, Unsupported):
            raise
        return function.lower(*arguments)  # which falls to XLA
    return lowered


def register(source: str) -> str:
    if (name := _name_of(source)) not in _libraries:
        flags = "-I", jax.ffi.include_dir(), *flags_for_batch(source)
        library = load(f"/* jaxlib {jax.lib.__version__} */\n{source}", *flags)
        # A name can be given to one function only, and threads may race to here.
        handler = _libraries.setdefault(name, library).cbfjax_handler
        jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(handler), platform="cpu")
    return name


def _name_of(source: str) -> str:
    return "cbfjax_" + hashlib.sha256(source.encode()).hexdigest()[:32]
