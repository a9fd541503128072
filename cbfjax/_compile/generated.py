"""One call through generated C, with bytes in and bytes out, since each array costs time."""

import ctypes
import math
import struct
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from .._codegen import Body, Unsupported, c_body, check_fit, compiler, load, stored_type
from .._kernel.settings import why_no_loop
from .program import Program, builder
from .signature import Traceable


def body_for(signature: Traceable, command: str) -> tuple[Body, Any]:
    """And the result, as shapes. Raises `Unsupported` with the reason if C is not the way."""
    if reason := why_no_loop():
        raise Unsupported(reason)
    compiler()
    jaxpr, shapes = signature.traced(command)
    inputs = [f"in{k}" for k in range(len(jaxpr.in_avals))]
    outputs = [f"out{k}" for k in range(len(jaxpr.out_avals))]
    return check_fit(c_body(jaxpr, inputs, outputs)), shapes


def generated(signature: Traceable, command: str) -> Callable[[list[np.ndarray]], Any]:
    """A function of arrays that have the signature's shapes and precision."""
    body, shapes = body_for(signature, command)
    real, lines, place = stored_type(signature.dtype), [], 0
    for k, shape in enumerate(signature.shapes):
        lines.append(f"const {real} *in{k} = given + {place};")
        place += math.prod(shape)

    # `struct` reads all the numbers at once, and leaves an empty string in each array's place.
    layout, arrays = "=", []
    for k, field in enumerate(jax.tree.leaves(shapes)):
        start, kind = struct.calcsize(layout), stored_type(field.dtype)
        lines.append(f"{kind} *out{k} = ({kind} *)(result + {start});")
        size = field.size * field.dtype.itemsize
        if field.shape:
            arrays.append((k, field.shape, field.dtype, start))
        code = {"l": "q"}.get(field.dtype.char, field.dtype.char)
        layout += (f"0s{size}x" if field.shape else code) + f"{-size % 8}x"

    head = f"void cbfjax_call(const {real} *restrict given, char *restrict result)"
    source = "\n".join(["#include <math.h>", head + " {", *lines, body.text + "}"])
    run = load(source).cbfjax_call
    run.restype = None
    result: Any = ctypes.c_double * (struct.calcsize(layout) // 8)
    unpack, build = struct.Struct(layout).unpack, builder(shapes)

    def call(arguments: list[np.ndarray]) -> Any:
        run(b"".join(map(np.ndarray.tobytes, arguments)), memory := result())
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
