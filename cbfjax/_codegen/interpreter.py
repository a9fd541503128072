"""Walk a jaxpr, and add its work to a graph."""

import functools
import itertools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.extend import core
from jax.extend.source_info_util import summarize
from jaxtyping import ArrayLike

from . import arithmetic, control, indexing, keys
from .arrays import Arrays, Refs
from .expansions import EXPANSIONS
from .operations import BOOL, OPERATIONS, Unsupported, c_type

KERNEL = "cbfjax_kernel"
_CALLS = {
    *("checkpoint", "closed_call", "custom_jvp_call", "custom_vjp_call", "custom_vmap_call"),
    *("jit", "remat2"),
}
# These return their first operands.
_MARKERS = {
    *("cbfjax_lasting_rule", "copy", "device_put", "name", "nonbatchable", "optimization_barrier"),
    *("nondifferentiable_backward", "pvary", "random_clone", "reshard", "sharding_constraint"),
    "stop_gradient",
}


class _Located(Unsupported):
    """It says where in the source the operation is."""


def run(g: Arrays, jaxpr: Any, *operands: Refs) -> list[Refs]:
    """The jaxpr's results. It uses its own constants, unless the operands start with others."""
    closed, jaxpr = jaxpr, getattr(jaxpr, "jaxpr", jaxpr)
    if jaxpr.constvars and len(operands) == len(jaxpr.invars):
        operands = (*(_constant(g, value) for value in closed.consts), *operands)
    values = dict(zip((*jaxpr.constvars, *jaxpr.invars), operands, strict=True))

    def read(var: Any) -> Refs:
        return g.array(var.val, var.aval.dtype) if hasattr(var, "val") else values[var]

    for equation in jaxpr.eqns:
        try:
            results = _results(g, equation, [read(var) for var in equation.invars])
        except _Located:
            raise
        except Unsupported as error:
            if place := place_of(equation):
                raise _Located(f"{error}{place}") from None
            raise
        results = results if isinstance(results, list) else [results]
        values.update(zip(equation.outvars, map(np.asarray, results), strict=True))
    return [read(var) for var in jaxpr.outvars]


def place_of(equation: core.JaxprEqn) -> str:
    place = summarize(equation.source_info)
    return f", at {place}" if place else ""


def _constant(g: Arrays, value: ArrayLike) -> Refs:
    if isinstance(value, jax.core.Tracer):
        raise Unsupported("it holds traced values, as inside jit, vmap or grad")
    if keys.is_key(dtype := jax.typeof(value).dtype):
        with jax.core.eval_context():
            return keys.wrap(g, g.array(jax.random.key_data(value)), dtype)
    c_type(dtype)
    return g.array(value, dtype)


def _results(g: Arrays, equation: Any, xs: list[Refs]) -> Refs | list[Refs]:
    name, params = equation.primitive.name, equation.params
    avals = [var.aval for var in equation.outvars]
    if name in indexing.MOVES:
        return indexing.MOVES[name](*xs, **params)
    if name in _MARKERS:
        return xs[: len(avals)]
    if name in _CALLS:
        names = "jaxpr", "call_jaxpr", "call"
        return run(g, next(params[one] for one in names if one in params), *xs)
    if name in _CONTROL:
        return _CONTROL[name](g, xs, equation)
    if avals and not any(getattr(aval, "size", 1) for aval in avals):
        return [np.empty(aval.shape, np.int64) for aval in avals]
    if name in keys.KEY_OPERATIONS:
        return keys.results(g, run, equation, xs)
    if name in EXPANSIONS:
        given = tuple((var.aval.shape, var.aval.dtype) for var in equation.invars)
        return run(g, _expanded(name, given, tuple(params.items()), jax.enable_x64.value), *xs)
    if name == "call_hi_primitive":  # In JAX 0.12, some functions stay whole until lowered.
        lowered = jax.make_jaxpr(functools.partial(equation.primitive.to_lojax, **params))
        return run(g, lowered(*(var.aval for var in equation.invars)), *xs)
    if avals and (result := _computed(g, name, xs, params, avals[0])) is not None:
        return result
    raise Unsupported(f"the operation {name} has no form in C")


@functools.lru_cache(256)
def _expanded(name: str, operands: tuple, params: tuple, _x64: bool) -> core.ClosedJaxpr:
    function = functools.partial(EXPANSIONS[name], **dict(params))
    return jax.make_jaxpr(function)(*itertools.starmap(jax.ShapeDtypeStruct, operands))


def _computed(
    g: Arrays, name: str, xs: list[Refs], params: dict, aval: Any
) -> Refs | list[Refs] | None:
    dtype: Any = getattr(aval, "dtype", None)
    match name:
        case "add_any":
            return g.each("add", *xs)
        case "gt" | "ge":
            return g.each("l" + name[1], *xs[::-1], dtype=BOOL)
        case "div" | "rem" if dtype.kind != "f":
            return arithmetic.divide_whole(g, name, *xs)
        case "pow" | "mul":
            return g.each(name, *(arithmetic.convert(g, x, dtype) for x in xs))
        case "round":
            away = params["rounding_method"] == lax.RoundingMethod.AWAY_FROM_ZERO
            return g.each("round_away" if away else "round_even", *xs)
        case "shift_left" | "shift_right_arithmetic" | "shift_right_logical":
            return arithmetic.shift(g, name, *xs)
        case "convert_element_type":
            return arithmetic.convert(g, xs[0], dtype)
        case "bitcast_convert_type" if aval.shape == xs[0].shape and c_type(dtype):
            return g.each("bitcast", *xs, dtype=dtype)
        case "select_n":
            return np.broadcast_to(arithmetic.select(g, *xs), aval.shape)
        case "iota":
            places = np.indices(aval.shape, sparse=True)[params["dimension"]]
            return np.broadcast_to(g.array(places, dtype), aval.shape)
        case "empty" | "empty2":
            return np.broadcast_to(g.array(0, dtype), aval.shape)
        case "dot_general":
            return arithmetic.dot_general(g, xs[0], xs[1], params["dimension_numbers"], dtype)
        case "reduce":
            half, combine = len(xs) // 2, functools.partial(run, g, params["jaxpr"])
            return arithmetic.reduce(g, combine, xs[:half], params["dimensions"], xs[half:])
        case "dynamic_slice" | "dynamic_update_slice" | "gather":
            return getattr(indexing, name)(g, *xs, **params)
    if name.startswith("scatter"):
        op, update = name[len("scatter-") :], params["update_jaxpr"]

        def combined(old: Refs, new: Refs) -> Refs:
            if op or update is None:
                return g.each(op, old, new) if op else new
            return np.broadcast_to(run(g, update, old, new)[0], old.shape)  # either, or a number

        if op or update is None or not (update.eqns or update.constvars):
            return indexing.scatter(g, combined, *xs, **params)
    if name in arithmetic.REDUCTIONS:
        return arithmetic.reduce_by(g, arithmetic.REDUCTIONS[name], xs[0], params["axes"], dtype)
    return g.each(name, *xs, dtype=dtype) if name in OPERATIONS else None


def _split(xs: list[Refs], *counts: int) -> list[list[Refs]]:
    ends = [0, *itertools.accumulate(counts), len(xs)]
    return [xs[start:stop] for start, stop in itertools.pairwise(ends)]


def _cond(g: Arrays, xs: list[Refs], equation: core.JaxprEqn) -> list[Refs]:
    cases = [functools.partial(run, g, one, *xs[1:]) for one in equation.params["branches"]]
    if (platforms := equation.params.get("branches_platforms")) is not None:
        return next(c for c, p in zip(cases, platforms, strict=True) if not p or "cpu" in p)()
    return control.branch(g, xs[0], cases)


def _while(g: Arrays, xs: list[Refs], equation: core.JaxprEqn) -> list[Refs]:
    params = equation.params
    for_test, for_body, start = _split(xs, params["cond_nconsts"], params["body_nconsts"])
    lanes = params["cond_jaxpr"].out_avals[0].shape  # Under vmap, a lane that is done waits.

    def test(state: list[Refs]) -> Refs:
        return run(g, params["cond_jaxpr"], *for_test, *state)[0]

    def step(state: list[Refs]) -> list[Refs]:
        after = run(g, params["body_jaxpr"], *for_body, *state)
        if not lanes:
            return after
        going = test(state)
        return [
            g.each("select", going.reshape(lanes + (1,) * (new.ndim - len(lanes))), new, old)
            for new, old in zip(after, state, strict=True)
        ]

    def any_going(state: list[Refs]) -> Refs:
        return arithmetic.reduce_by(g, "or", test(state), range(len(lanes)), BOOL)

    longest = max((size for x in xs for size in x.shape), default=0)
    return control.while_loop(g, any_going, step, start, longest)


def _scan(g: Arrays, xs: list[Refs], equation: Any) -> list[Refs]:
    params = equation.params
    # What is not scanned keeps its shape in the body. JAX's releases differ in how they count it.
    body = params["jaxpr"]
    count = sum(
        a.aval.ndim == b.ndim for a, b in zip(equation.outvars, body.out_avals, strict=True)
    )
    whole = sum(x.ndim == aval.ndim for x, aval in zip(xs, body.in_avals, strict=True))
    consts, carry, items = _split(xs, whole - count, count)
    if not params["length"]:
        return [*carry, *(np.empty(var.aval.shape, np.int64) for var in equation.outvars[count:])]

    def step(state: list[Refs], item: list[Refs]) -> tuple[list[Refs], list[Refs]]:
        results = run(g, body, *consts, *state, *item)
        return results[:count], results[count:]

    way = -1 if params["reverse"] else 1
    carry, ys = control.scan(g, step, carry, [x[::way] for x in items], params["length"])
    return [*carry, *(y[::way] for y in ys)]


def _kernel(g: Arrays, xs: list[Refs], equation: Any) -> list[Refs]:
    """A loop for each vmap, so that each lane takes its own branches."""

    def looped(operands: list[Refs], batches: Sequence[Sequence[bool]]) -> list[Refs]:
        if not batches:
            return run(g, equation.params["jaxpr"], *operands)
        mapped = list(itertools.compress(operands, batches[-1]))

        def lane(_: list[Refs], items: list[Refs]) -> tuple[list[Refs], list[Refs]]:
            own = iter(items)
            values = [next(own) if m else x for x, m in zip(operands, batches[-1], strict=True)]
            return [], looped(values, batches[:-1])

        return control.scan(g, lane, [], mapped, len(mapped[0]), unroll=False)[1]

    if not any(var.aval.size for var in equation.outvars):
        return [np.empty(var.aval.shape, np.int64) for var in equation.outvars]
    return looped(xs, equation.params["batches"])


def _linear_solve(g: Arrays, xs: list[Refs], equation: core.JaxprEqn) -> list[Refs]:
    _, _, consts, _, right = _split(xs, *equation.params["const_lengths"])
    return run(g, equation.params["jaxprs"].solve, *consts, *right)


_CONTROL = {
    "cond": _cond,
    "custom_linear_solve": _linear_solve,
    "platform_index": lambda g, xs, equation: [g.array(0, np.int32)],  # `_cond` does not read it
    "scan": _scan,
    "while": _while,
    KERNEL: _kernel,
}
