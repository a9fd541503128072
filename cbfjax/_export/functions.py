"""The C functions of a filter: their parameters, and their definitions."""

import math
from typing import NamedTuple

import jax
import numpy as np

from .._codegen import Body, c_body, c_type
from .._compile.signature import Signature
from .._status import Status

# Results that a controller can do without. They go in a struct.
DETAILS = "alpha", "m", "guard", "clearance", "nearest", "change", "intervened"


class Field(NamedTuple):
    name: str
    shape: tuple[int, ...]
    dtype: np.dtype

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def member(self) -> str:
        """As a variable, or in a struct."""
        return f"{c_type(self.dtype)} {self.name}" + f"[{max(self.size, 1)}]" * bool(self.shape)

    def pointer(self, owner: str = "") -> str:
        return owner + self.name if self.shape else f"(&{owner}{self.name})"


class Function(NamedTuple):
    prefix: str
    command: str
    inputs: list[Field]
    obstacles: list[Field]
    results: dict[str, Field]  # by the name of the result's field in Python
    body: Body

    @property
    def name(self) -> str:
        return f"{self.prefix}_{'step' if self.command == 'u_nom' else self.command}"

    @property
    def outputs(self) -> list[Field]:
        """One status is returned, so only a fleet's are among these."""
        fields = self.results.values()
        return [one for one in fields if one.shape and one.name not in (*DETAILS, "ok")]

    @property
    def details(self) -> list[Field]:
        return [one for one in self.results.values() if one.name in DETAILS]

    @property
    def parameters(self) -> dict[str, str]:
        """The type of each."""
        given = {
            one.name: f"const {c_type(one.dtype)} *" if one.shape else f"{c_type(one.dtype)} "
            for one in self.inputs
        }
        seen = {"obstacles": f"const {self.prefix}_obstacles *"} if self.obstacles else {}
        return given | seen | {one.name: f"{c_type(one.dtype)} *" for one in self.outputs}

    def head(self, detailed: bool) -> str:
        listed = [kind + name for name, kind in self.parameters.items()]
        listed += [f"{self.prefix}_details *details"] * detailed
        return f"int {self.name}{'_detailed' * detailed}({', '.join(listed)})"


def function_for(signature: Signature, command: str, prefix: str) -> Function:
    jaxpr, shapes = signature.traced(command)
    real, seen = signature.dtype, signature.sightings.blank if signature.sightings else {}
    inputs = [Field(name, shape, real) for name, shape in signature.arguments(command).items()]
    obstacles = [Field(name, blank.shape, real) for name, blank in seen.items()]
    taken = {"x", *(one.name for one in inputs)}
    results = {
        path.name: Field("next_" * (path.name in taken) + path.name, aval.shape, aval.dtype)
        for (path,), aval in jax.tree.leaves_with_path(shapes)
    }
    reads = [one.pointer() for one in inputs] + [one.pointer("obstacles->") for one in obstacles]
    writes = [
        None if name == "ok" else one.pointer("details->" * (name in DETAILS))
        for name, one in results.items()
    ]
    body = c_body(jaxpr, reads, writes, bounded=True)
    return Function(prefix, command, inputs, obstacles, results, body)


def definition(function: Function) -> str:
    """The function, and its twin that gives the details too."""
    api, status = f"{function.prefix.upper()}_API", function.results["status"]
    limit = Status.ITERATION_LIMIT.value
    locals_ = "  int overran = 0;\n" + "  int status = 0;\n" * (not status.shape)
    end = f"  return overran && !status ? {limit} : status;\n"
    if status.shape:
        end = (
            "  int first = 0;\n"
            f"  for (int i = 0; i < {status.size}; i++) {{\n"
            f"    status[i] = overran && !status[i] ? {limit} : status[i];\n"
            "    first = first ? first : status[i];\n"
            "  }\n"
            "  return first;\n"
        )
    detailed = bool(function.details)
    text = f"{api} {function.head(detailed)} {{\n{locals_}{function.body.text}{end}}}\n"
    if detailed:
        text += (
            f"\n{api} {function.head(False)} {{\n"
            f"  {function.prefix}_details details;\n"
            f"  return {function.name}_detailed({', '.join(function.parameters)}, &details);\n"
            "}\n"
        )
    return text


def start_head(function: Function) -> str:
    real, prefix = c_type(function.inputs[0].dtype), function.prefix
    return f"{prefix.upper()}_API void {prefix}_start(const {real} *x, {real} *state)"


def _start(function: Function, signature: Signature) -> str:
    x = jax.ShapeDtypeStruct(function.results["x"].shape, signature.dtype)
    body = c_body(jax.make_jaxpr(signature.filt.start)(x), ["x"], ["state"])
    return f"{start_head(function)} {{\n{body.text}}}\n"


def source(functions: list[Function], signature: Signature) -> str:
    guard = (
        "#if defined(__FAST_MATH__) || (defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__)\n"
        '#error "Build this file without -ffast-math: the filter must see NaN and infinity."\n'
        "#endif\n"
    )
    includes = f'#include "{functions[0].prefix}.h"\n\n#include <math.h>\n'
    start = [_start(functions[0], signature)] if signature.remembers else []
    return "\n".join([includes, guard, *start, *map(definition, functions)])
