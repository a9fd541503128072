"""A function over a batch, as one JAX operation that takes its form only when it is lowered.

`vmap` merely notes which operands carry a new axis, so the function is traced once. On one CPU
device the axes then become loops inside one native call, and on a GPU the threads of one launch.
Anywhere else they become a plain `vmap`.
"""

import contextlib
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend import core
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from .._codegen import KERNEL, Unsupported
from .blocks import Flat
from .generated import Batches, Known, target_for
from .masking import iterates, masked
from .operations import equations
from .rules import Rule, product_as_sum
from .settings import in_plain_jax, is_plain, takes_threads, warn_of, why_no_native_call
from .thread_source import source_for
from .warp_kernel import launch

Trial = Callable[[str], str | None]  # why threads are not to be used on a platform

_FEWEST_ROWS = 16  # for generated C
_LARGE = 4000  # operations, from which C compiles sooner than XLA, and so serves any batch

_kernel = core.Primitive(KERNEL)
_kernel.multiple_results = True


def bind(
    jaxpr: core.Jaxpr,
    *operands: Array,
    known: Known = (),
    native: bool = True,
    trial: Trial | None = None,
) -> list[Array]:
    """Evaluate `jaxpr` on its constants and then its arguments.

    Only one that is vetted may be `native`. With a `trial`, each row may become a thread.
    """
    return _kernel.bind(*operands, jaxpr=jaxpr, batches=(), native=native, known=known, trial=trial)


def evaluate(jaxpr: core.Jaxpr, *operands: Array) -> list[Array]:
    split = len(jaxpr.constvars)
    return jax.core.eval_jaxpr(jaxpr, operands[:split], *operands[split:])


def _vectorised(*operands: Array, jaxpr: core.Jaxpr, batches: Batches, **_: object) -> list[Array]:
    function = functools.partial(masked if batches and iterates(jaxpr) else evaluate, jaxpr)
    return _mapped(function, batches)(*operands)


def _by_parts(
    *operands: Array, jaxpr: core.Jaxpr, batches: Batches, trial: Trial | None, **_: object
) -> list[Array]:
    """Operation by operation. The solves inside it, which XLA is slowest at, may take threads."""

    def threaded(equation: core.JaxprEqn) -> core.JaxprEqn | None:
        params = equation.params
        if equation.primitive is not _kernel or not iterates(params["jaxpr"]):
            return None
        return equation.replace(params={**params, "trial": params["trial"] or trial})

    return _mapped(functools.partial(evaluate, _replaced(jaxpr, threaded)), batches)(*operands)


def _mapped(function: Flat, batches: Batches) -> Flat:
    for mapped in batches:
        function = jax.vmap(function, in_axes=tuple(0 if m else None for m in mapped))
    return function


def _looped(*operands: Array, jaxpr: core.Jaxpr, batches: Batches) -> list[Array]:
    if not batches:
        return evaluate(jaxpr, *operands)

    def one(lane: list[Array | None]) -> list[Array]:
        values = [whole if v is None else v for v, whole in zip(lane, operands, strict=True)]
        return _looped(*values, jaxpr=jaxpr, batches=batches[:-1])

    return lax.map(one, [v if m else None for v, m in zip(operands, batches[-1], strict=True)])


def _native(*operands: Array, jaxpr: core.Jaxpr, batches: Batches, **_: object) -> list[Array]:
    from jax.experimental.xla_metadata import set_xla_metadata

    def anchored(*read: Array) -> list[Array]:
        # XLA aborts on a native call with an unused parameter, and fails on one whose only result
        # it splits among threads. A spare result that reads every parameter rules out both.
        spare = sum(
            (value[(0,) * value.ndim].astype(jnp.float32) < 1).astype(jnp.int32) for value in read
        )
        rest = iter(read)
        values = [next(rest) if v.size else jnp.zeros(v.shape, v.dtype) for v in operands]
        summed = rewritten(jaxpr, product_as_sum)
        return [*_looped(*values, jaxpr=summed, batches=batches), jnp.asarray(spare)]

    # The barrier keeps constants from being moved inside, which also frees their parameters.
    outputs = jax.jit(anchored)(*lax.optimization_barrier([v for v in operands if v.size]))
    return set_xla_metadata(outputs, xla_cpu_small_call="true", inlineable="false")[:-1]


def rewritten(jaxpr: core.Jaxpr, rule: Rule) -> core.Jaxpr:
    """A jaxpr, at every depth, with each operation for which `rule` has a function replaced."""

    def by_rule(equation: core.JaxprEqn) -> core.JaxprEqn | None:
        if (function := rule(equation)) is None:
            return None
        inner = jax.make_jaxpr(function)(*(var.aval for var in equation.invars)).jaxpr
        params = {"jaxpr": inner, "batches": (), "native": False, "known": (), "trial": None}
        return equation.replace(primitive=_kernel, params=params)

    return _replaced(jaxpr, by_rule)


def _replaced(part: Any, replace: Callable[[core.JaxprEqn], core.JaxprEqn | None]) -> Any:
    def replaced(equation: core.JaxprEqn) -> core.JaxprEqn:
        if (new := replace(equation)) is not None:
            return new
        if not any(core.jaxprs_in_params(params := equation.params)):
            return equation
        return equation.replace(params={k: _replaced(v, replace) for k, v in params.items()})

    if type(part) is tuple:
        return tuple(_replaced(one, replace) for one in part)
    if isinstance(part, core.Jaxpr):
        return part.replace(eqns=[replaced(equation) for equation in part.eqns])
    if isinstance(part, core.ClosedJaxpr):
        return part.replace(jaxpr=_replaced(part.jaxpr, replace))
    return part


@_kernel.def_abstract_eval
def _shapes(
    *operands: jax.core.ShapedArray, jaxpr: core.Jaxpr, batches: Batches, **_: object
) -> list[jax.core.AbstractValue]:
    results = [var.aval for var in jaxpr.outvars]
    for depth, mapped in enumerate(batches):
        operand = mapped.index(True)
        size = operands[operand].shape[sum(outer[operand] for outer in batches[depth + 1 :])]
        results = [core.unmapped_aval(size, 0, result) for result in results]
    return results


def _batch(operands: tuple, axes: tuple, *, batches: Batches, **params: Any) -> tuple[list, list]:
    if any(any(jax.typeof(operand).sharding.spec) for operand in operands):
        function = functools.partial(_vectorised, batches=batches, **params)
        outputs = jax.vmap(function, in_axes=tuple(axes))(*operands)
    else:
        pairs = zip(operands, axes, strict=True)
        moved = [
            operand if axis is None else jnp.moveaxis(operand, axis, 0) for operand, axis in pairs
        ]
        mapped = tuple(axis is not None for axis in axes)
        outputs = _kernel.bind(*moved, batches=(*batches, mapped), **params)
    return outputs, [0] * len(outputs)


def _suits_c(rows: int, jaxpr: core.Jaxpr, batches: Batches) -> bool:
    return rows >= _FEWEST_ROWS or (bool(batches) and sum(1 for _ in equations(jaxpr)) >= _LARGE)


def jvp_of_moving(
    function: Flat, operands: Sequence[Array], changes: Sequence, zero: type
) -> tuple[list[Array], list[Array]]:
    """`jax.jvp`, by only those operands whose change is not of the type `zero`."""
    moving = [i for i, change in enumerate(changes) if not isinstance(change, zero)]

    def varied(*moved: Array) -> list[Array]:
        replaced = dict(zip(moving, moved, strict=True))
        return function(*(replaced.get(i, operand) for i, operand in enumerate(operands)))

    return jax.jvp(varied, [operands[i] for i in moving], [changes[i] for i in moving])


def _changes(operands: tuple, changes: tuple, **params: Any) -> tuple[list[Array], list[Array]]:
    return jvp_of_moving(functools.partial(_by_parts, **params), operands, changes, ad.Zero)


def _lower(platform: str, context: Any, *operands: mlir.ir.Value, **params: Any) -> Sequence:
    def lowered(form: Flat) -> Sequence:
        function = functools.partial(form, **params)
        return mlir.lower_fun(function, multiple_results=True)(context, *operands)

    jaxpr, batches, trial = params["jaxpr"], params["batches"], params["trial"]
    # XLA could spread a batch over several devices, and a native call cannot talk to the others.
    axes = context.module_context.axis_context
    if isinstance(axes, mlir.ShardingContext):
        alone = axes.num_devices == 1
    else:
        alone = set(axes.mesh.axis_names) <= axes.manual_axes
    has_work = all(
        any(aval.size for aval in side) for side in (context.avals_in, context.avals_out)
    )
    if is_plain() or not (alone and has_work):
        return lowered(_vectorised)
    # An exported program must run in a process that has none of our code.
    exported = context.module_context.lowering_parameters.for_export
    if trial and batches and not exported and takes_threads(platform):
        try:
            if (reason := trial(platform)) is None:
                return lowered(functools.partial(_threaded, platform))
        except Unsupported as error:
            warn_of(str(error), "A batch is not one kernel")
        else:
            warn_of(reason)
            with in_plain_jax():
                return lowered(_vectorised)
    if platform == "cpu" and params["native"]:
        rows = math.prod(context.avals_out[0].shape[: len(batches)])
        if not exported and _suits_c(rows, jaxpr, batches):
            with contextlib.suppress(Unsupported):
                target = target_for(jaxpr, batches, params["known"])
                return jax.ffi.ffi_lowering(target)(context, *operands)
        if not why_no_native_call():
            return lowered(_native)
    return lowered(_by_parts if trial and not params["native"] else _vectorised)


def _threaded(
    platform: str, *operands: Array, jaxpr: core.Jaxpr, batches: Batches, known: Known, **_: object
) -> list[Array]:
    return launch(source_for(jaxpr, batches, known, len(jaxpr.outvars)), operands, platform)


_kernel.def_impl(_vectorised)
ad.primitive_jvps[_kernel] = _changes
batching.primitive_batchers[_kernel] = _batch
mlir.register_lowering(_kernel, mlir.lower_fun(_vectorised, multiple_results=True))
for _platform in "cpu", "cuda":
    mlir.register_lowering(_kernel, functools.partial(_lower, _platform), platform=_platform)
