"""What a user's function computes at one moment, whatever it reads from outside its arguments.

`jit` knows a function by its identity, so it would go on using the weights, numbers and globals
that it saw first. A recording is known by its traced program too, and the arrays that the
function captured are its leaves. New arrays then reuse the compiled code, and all else compiles.
"""

import dataclasses
import hashlib
import re
import weakref
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jaxtyping import PyTree, PyTreeDef

from ._arrays import AnyArray, UserFunction
from ._linalg import in_full_precision

_ADDRESS = re.compile(r"0x[0-9a-fA-F]+")
_DIGESTS: weakref.WeakKeyDictionary[core.Jaxpr, bytes] = weakref.WeakKeyDictionary()


class _Trace:
    """One call of `function(*arguments)`, with a `ShapeDtypeStruct` for each array."""

    def __init__(self, function: Callable[..., object], arguments: tuple) -> None:
        self.function, self.arguments = function, arguments
        shapes, others = eqx.partition(arguments, _is_shape)

        def call(arrays: tuple) -> PyTree:
            result, plain = eqx.partition(function(*eqx.combine(arrays, others)), eqx.is_array)
            self.plain = plain
            return result

        closed, result = jax.make_jaxpr(call, return_shape=True)(shapes)
        self.jaxpr, self.result = closed.jaxpr, jax.tree.structure(result)
        self.fixed = [None if _may_vary(value) else value for value in closed.consts]
        self.captured = [_copied(value) for value in closed.consts if _may_vary(value)]
        returned = [repr(leaf) for leaf in jax.tree.leaves(self.plain)]
        self.digest = _digest(self.jaxpr, self.fixed, returned)

    def run(self, captured: list[AnyArray], arguments: tuple) -> PyTree:
        values = iter(captured)
        consts = [
            _as(next(values), var.aval) if value is None else value
            for value, var in zip(self.fixed, self.jaxpr.constvars, strict=True)
        ]
        arrays = jax.tree.leaves(eqx.filter(arguments, eqx.is_array))
        results = core.jaxpr_as_fun(core.ClosedJaxpr(self.jaxpr, consts))(*arrays)
        return eqx.combine(jax.tree.unflatten(self.result, map(jnp.asarray, results)), self.plain)


@dataclasses.dataclass(frozen=True)
class _Program:
    # The identity stands for what a digest cannot read: callbacks, and rules for derivatives.
    identity: object
    digest: bytes
    result: PyTreeDef
    trace: _Trace = dataclasses.field(compare=False, repr=False)


class Recording(eqx.Module):
    """A function that no longer depends on anything but its leaves and its arguments."""

    own: PyTree  # the arrays of a function that is a pytree
    captured: list[AnyArray]
    name: str = eqx.field(static=True)
    program: _Program = eqx.field(static=True)

    def __call__(self, *args: object, **options: object) -> Any:
        arguments, trace = (self.own, args, options), self.program.trace
        if _kinds(arguments) == _kinds(trace.arguments):
            return trace.run(self.captured, arguments)
        # Another kind of key or of number needs another trace, which must be of the same moment.
        if _Trace(trace.function, trace.arguments).digest != trace.digest:
            raise ValueError(
                f"A value that the {self.name} function reads from outside its arguments has "
                "changed since the run was made. Put it back, or make the run again."
            )
        other = _Trace(trace.function, _shapes(arguments))
        alike = list(map(np.shape, other.captured)) == list(map(np.shape, self.captured))
        return other.run(self.captured if alike else other.captured, arguments)


def is_foreign(function: UserFunction) -> bool:
    """The package's own functions read nothing that changes."""
    module = getattr(function.unwrap(), "__module__", None) or ""
    return module.partition(".")[0] != __name__.partition(".")[0]


def recorded(
    function: UserFunction,
    *args: object,
    then: Callable[[PyTree], PyTree] = lambda result: result,
    anonymous: bool = False,
    **options: object,
) -> UserFunction:
    """`function` as it is now, traced for arguments like these.

    Args:
        then: is applied to the result.
        anonymous: whether another function that has the same program counts as equal.
    """
    if not is_foreign(function):
        return function
    leaves, structure = function.rest

    @in_full_precision  # A context that is entered later cannot reach a recording.
    def call(own: PyTree, args: tuple, options: dict[str, object]) -> PyTree:
        return then(eqx.combine(own, jax.tree.unflatten(structure, leaves))(*args, **options))

    trace = _Trace(call, _shapes((function.arrays, args, options)))
    captured, trace.captured = trace.captured, []  # A cache of programs must not hold weights.
    program = _Program(None if anonymous else function.rest, trace.digest, trace.result, trace)
    return UserFunction(function.name, Recording(function.arrays, captured, function.name, program))


def dated(name: str, function: Callable[..., object], *args: object) -> UserFunction:
    """A function that `jit` tells from an earlier self, which had captured other values."""
    wrapped = UserFunction(name, function)
    if not isinstance(now := recorded(wrapped, *args).unwrap(), Recording):
        return wrapped
    return UserFunction(name, function, _digest(now.program.digest, now.captured))


def _is_shape(value: object) -> bool:
    return isinstance(value, jax.ShapeDtypeStruct)


def _shapes(tree: PyTree) -> PyTree:
    def shape(leaf: object) -> object:
        if not eqx.is_array(leaf):
            return leaf
        kind = jax.typeof(leaf)
        return jax.ShapeDtypeStruct(kind.shape, kind.dtype, weak_type=kind.weak_type)

    return jax.tree.map(shape, tree)


def _kinds(tree: PyTree) -> tuple[list[object], PyTreeDef]:
    leaves, structure = jax.tree.flatten(_shapes(tree))
    return [(one.shape, one.dtype) if _is_shape(one) else one for one in leaves], structure


def _may_vary(value: object) -> bool:
    """NumPy's whole numbers are mostly indices, which compile to far less where they are known."""
    if isinstance(value, jax.core.Tracer):
        return True
    if isinstance(value, jax.Array):
        return not _is_key(value)
    return isinstance(value, np.ndarray) and jnp.issubdtype(value.dtype, jnp.inexact)


def _is_key(value: AnyArray) -> bool:
    return jnp.issubdtype(value.dtype, jax.dtypes.prng_key)


def _copied(value: AnyArray) -> AnyArray:
    return value if isinstance(value, jax.Array) else np.array(value)


def _as(value: AnyArray, kind: Any) -> AnyArray:
    """A run casts every leaf to its own precision."""
    return value if value.dtype == kind.dtype else value.astype(kind.dtype)


def _digest(*parts: object) -> bytes:
    digest = hashlib.sha256()
    for piece in map(_bytes, parts):
        digest.update(len(piece).to_bytes(8) + piece)
    return digest.digest()


def _bytes(value: Any) -> bytes:
    if isinstance(value, bytes):
        return value
    if isinstance(value, core.ClosedJaxpr):
        return _digest(value.jaxpr, value.consts)
    if isinstance(value, core.Jaxpr):
        if value not in _DIGESTS:
            _DIGESTS[value] = _digest(*_statements(value))
        return _DIGESTS[value]
    if isinstance(value, tuple | list):
        return _digest(*value)
    if isinstance(value, jax.core.Tracer):
        return str(jax.typeof(value)).encode()
    if eqx.is_array(value):
        with jax.ensure_compile_time_eval():
            data = np.asarray(jax.random.key_data(value) if _is_key(value) else value)
        return f"{value.dtype}{value.shape}".encode() + data.tobytes()
    return _ADDRESS.sub("", repr(value)).encode()


def _statements(jaxpr: core.Jaxpr) -> Iterator[object]:
    """All that a program says, without the digits that printing it would drop."""
    numbers: dict[core.Var, int] = {}

    def named(atom: core.Var | core.Literal) -> object:
        if isinstance(atom, core.Literal):
            return str(atom.aval), np.asarray(atom.val)
        return f"{numbers.setdefault(atom, len(numbers))}:{atom.aval}"

    yield [list(map(named, atoms)) for atoms in (jaxpr.constvars, jaxpr.invars)]
    for step in jaxpr.eqns:
        atoms = list(map(named, (*step.invars, *step.outvars)))
        yield step.primitive.name, atoms, sorted(step.params.items())
    yield list(map(named, jaxpr.outvars))
