"""What a GPU takes without the kernel, on a CPU: a plain `vmap` over hostile states.

On a GPU each trip of a loop, and each branch, is a wait on the host. Operations are counted before
XLA fuses them, so they bound the launches from above. No GPU time is measured.
"""

import functools
import time
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core

from benchmarks.hostile import pushed
from benchmarks.studies.export import among_obstacles
from benchmarks.timing import judge
from cbfjax._kernel import primitive


def counted(jaxpr, *operands):
    """The results, and (waits on the host, operations) that were needed for them."""
    values = dict(zip((*jaxpr.constvars, *jaxpr.invars), operands, strict=True))
    total, operations = jnp.zeros(2, int), 0

    def read(var):
        return var.val if isinstance(var, core.Literal) else values[var]

    for equation in jaxpr.eqns:
        xs, params, name = (
            list(map(read, equation.invars)),
            equation.params,
            equation.primitive.name,
        )
        if name == "while":
            results, more = counted_loop(xs, **params)
        elif name == "cond":
            cases = [functools.partial(closed, one) for one in params["branches"]]
            results, more = lax.switch(xs[0], cases, *xs[1:])
            more += np.array([1, 0])
        elif name == primitive.KERNEL:
            plain = jax.make_jaxpr(functools.partial(primitive._vectorised, **params))(*xs)
            results, more = closed(plain, *xs)
        elif name == "jit":
            results, more = closed(params["jaxpr"], *xs)
        else:
            results = equation.primitive.bind(*xs, **equation.primitive.get_bind_params(params))
            results = results if equation.primitive.multiple_results else [results]
            more, operations = None, operations + 1
        total = total if more is None else total + more
        values.update(zip(equation.outvars, results, strict=True))
    results = [jnp.asarray(read(var), var.aval.dtype) for var in jaxpr.outvars]
    return results, total + np.array([0, operations])


def closed(jaxpr, *operands):
    return counted(jaxpr.jaxpr, *jaxpr.consts, *operands)


def counted_loop(xs, cond_jaxpr, body_jaxpr, cond_nconsts, body_nconsts):
    for_test, for_body = xs[:cond_nconsts], xs[cond_nconsts : cond_nconsts + body_nconsts]

    def going(state):
        return closed(cond_jaxpr, *for_test, *state)[0][0]

    def step(carry):
        (after, more), lanes = closed(body_jaxpr, *for_body, *carry[0]), going(carry[0])
        kept = [
            jnp.where(lanes.reshape(lanes.shape + (1,) * (new.ndim - lanes.ndim)), new, old)
            for new, old in zip(after, carry[0], strict=True)
        ]
        return kept, carry[1] + more + np.array([1, 0])

    start = xs[cond_nconsts + body_nconsts :], jnp.array([1, 0])
    return lax.while_loop(lambda carry: jnp.any(going(carry[0])), step, start)


def measured(filt, batches):
    """The mean of (waits, operations, CPU µs a state) for a batch, and the last answers."""
    jaxpr = jax.make_jaxpr(jax.vmap(filt))(*batches[0])
    program = jax.jit(functools.partial(closed, jaxpr)).lower(*batches[0]).compile()
    start, outs = time.process_time(), jax.block_until_ready([program(*one) for one in batches])
    seconds = (time.process_time() - start) / len(batches) / len(batches[0][0])
    return np.array([*np.mean([out[1] for out in outs], axis=0), 1e6 * seconds]), outs[-1][0][0]


def hardest(filt, batches):
    """The waits of each batch's hardest state alone, which no way of batching can go below."""
    jaxpr = jax.make_jaxpr(filt)(*(rows[0] for rows in batches[0]))
    waits = jax.jit(lambda rows: lax.map(lambda row: closed(jaxpr, *row)[1][0], rows))
    return np.mean([waits(one).max() for one in batches])


def main():
    filt = among_obstacles()
    starts = filt.safe_set.sample(jax.random.key(0), 1024)
    xs = pushed(filt, starts, jax.random.key(1), 6.0, 30, 200)[0][:, 8::8]
    xs = jnp.moveaxis(xs, 1, 0).reshape(3, 8192, -1)
    batches = list(zip(xs, 6 * jax.random.normal(jax.random.key(2), (3, 8192, 2)), strict=True))
    ours, answers = measured(filt, batches)
    with mock.patch.object(primitive, "masked", primitive.evaluate):
        bare, expected = measured(filt, batches)
    for name, figures in ("masked", ours), ("a bare vmap", bare):
        print("  {:<12}{:,.0f} waits, {:,.0f} operations, {:.1f} µs a state".format(name, *figures))
    print(f"  the hardest state of a batch needs {hardest(filt, batches):.0f} waits by itself")
    np.testing.assert_allclose(answers, expected, atol=1e-9)
    names = "waits", "operations", "CPU time"
    return all(
        [judge(f"{n}, fewer by", b / o, 4) for n, b, o in zip(names, bare, ours, strict=True)]
    )
