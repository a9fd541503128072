"""One call through generated C, with bytes in and bytes out, since each array costs time."""

import ctypes
import math
import struct
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, PyTree

from .._arrays import is_traced
from .._codegen import Unsupported, c_body, check_fit, compiler, load, most_stack, stored_type
from .._kernel.settings import why_no_loop
from .._memo import remembered_as
from .parameters import Parameters
from .program import Program, builder
from .signature import Traceable


class Source(NamedTuple):
    text: str
    result: PyTree  # as shapes
    layout: str  # for `struct`, which leaves an empty string in each array's place
    arrays: list[tuple[int, tuple[int, ...], np.dtype, int]]  # each one's field, and its first byte


def source_for(signature: Traceable, command: str) -> Source:
    """Raises `Unsupported` with the reason if C is not the way."""
    if reason := why_no_loop():
        raise Unsupported(reason)
    compiler()
    if is_traced(signature.filt):
        raise Unsupported("it holds traced values, as inside jit, vmap or grad")
    own = Parameters(signature.filt)
    key = own.form, signature.form, command, most_stack()
    return remembered_as(key, lambda: _source_for(signature, command, own))


def _source_for(signature: Traceable, command: str, own: Parameters) -> Source:
    def call(numbers: list[Array], *arrays: Array) -> Any:
        return signature.called(own.filter_with(numbers), command, *arrays)

    jaxpr, shapes = jax.make_jaxpr(call, return_shape=True)(own.types, *signature.examples)
    real, lines, place = stored_type(signature.dtype), [], 0
    for k, (aval, start) in enumerate(zip(own.types, own.packed()[1], strict=True)):
        kind = stored_type(aval.dtype)
        lines.append(f"const {kind} *in{k} = (const {kind} *)(numbers + {start});")
    for k, shape in enumerate(signature.shapes, len(lines)):
        lines.append(f"const {real} *in{k} = given + {place};")
        place += math.prod(shape)

    layout, arrays, inputs = "=", [], [f"in{k}" for k in range(len(lines))]
    for k, field in enumerate(fields := jax.tree.leaves(shapes)):
        start, kind = struct.calcsize(layout), stored_type(field.dtype)
        lines.append(f"{kind} *out{k} = ({kind} *)(result + {start});")
        size = field.size * field.dtype.itemsize
        if field.shape:
            arrays.append((k, field.shape, field.dtype, start))
        code = {"l": "q"}.get(field.dtype.char, field.dtype.char)
        layout += (f"0s{size}x" if field.shape else code) + f"{-size % 8}x"

    body = check_fit(c_body(jaxpr, inputs, [f"out{k}" for k in range(len(fields))]))
    pointers = f"const char *restrict numbers, const {real} *restrict given, char *restrict result"
    text = ["#include <math.h>", f"void cbfjax_call({pointers}) {{", *lines, body.text + "}"]
    return Source("\n".join(text), shapes, layout, arrays)


def generated(signature: Traceable, command: str) -> Callable[[list[np.ndarray]], Any]:
    """A function of arrays that have the signature's shapes and precision."""
    text, shapes, layout, arrays = source_for(signature, command)
    run, numbers = load(text).cbfjax_call, Parameters(signature.filt).packed()[0]
    run.restype = None
    result: Any = ctypes.c_double * (struct.calcsize(layout) // 8)
    unpack, build = struct.Struct(layout).unpack, builder(shapes)

    def call(arguments: list[np.ndarray]) -> Any:
        run(numbers, b"".join(map(np.ndarray.tobytes, arguments)), memory := result())
        fields = list(unpack(memory))
        for k, shape, dtype, start in arrays:
            fields[k] = np.ndarray(shape, dtype, memory, start)
        return build(fields)

    return call


def program_for(signature: Traceable, command: str) -> Callable[[list[np.ndarray]], Any]:
    """Through C where that is the way, and else through XLA."""
    try:
        return generated(signature, command)
    except Unsupported:
        return Program(signature.function(command), signature.shapes, signature.dtype)
