"""Calls and JAX's answers to them, for testing a compiler."""

from typing import NamedTuple

import jax
import numpy as np

from .._compile.signature import Signature
from .functions import Function

TOLERANCES = {"float64": 1e-9, "float32": 1e-3}
_MOST_CALLS, _FEWEST_CALLS, _MOST_NUMBERS = 64, 8, 20_000
_NUDGES = 4


class Vectors(NamedTuple):
    inputs: dict[str, np.ndarray]  # with a row for each call
    outputs: dict[str, np.ndarray]  # by their names in C, with the status


def vectors_for(
    function: Function, signature: Signature, states: np.ndarray, seen: list[np.ndarray]
) -> Vectors:
    """Safe states and others, with gentle and violent commands, and some that are not finite.

    A call is left out if JAX's own answer turns on the last bits of its arguments, as at the edge
    of the safe set: two correct compilers could differ there.
    """
    rng, real, count = np.random.default_rng(0), signature.dtype, len(states)

    def draw(shape: tuple[int, ...], largest: float) -> np.ndarray:
        sizes = 10 ** rng.uniform(-2, np.log10(largest), (count, *[1] * len(shape)))
        return sizes * rng.normal(size=(count, *shape))

    x, wanted, *options = function.inputs
    spread = states.reshape(-1, x.shape[-1]).std(axis=0)
    given = [states.copy(), draw(wanted.shape, 1e3), *(draw(one.shape, 1) for one in options)]
    given[0][1::4] += spread * rng.normal(size=given[0][1::4].shape)
    given = [value if value.ndim > 1 else np.abs(value) for value in given]
    if signature.given is not None:  # It comes last, and other numbers might mean nothing.
        given[-1] = np.tile(signature.given.packed(signature.given.example), (count, 1))
    for row, (which, value) in enumerate([(0, np.nan), (1, np.nan), (1, np.inf)]):
        given[which][2 * row + 2].flat[-1] = value

    noise = 16 * np.finfo(real).eps
    nudged = [
        np.concatenate([one, *(one * rng.normal(1, noise, one.shape) for _ in range(_NUDGES))])
        for one in given
    ]
    if signature.given is not None:  # It may hold an index.
        nudged[-1] = np.tile(given[-1], (1 + _NUDGES, 1))
    axes = (0,) * len(given) + (None,) * len(seen)
    batched = jax.jit(jax.vmap(signature.function(function.command), axes))
    answers = batched(*(one.astype(real) for one in nudged), *seen)._asdict()
    steady, outputs = np.ones(count, bool), {}
    for name, field in function.results.items():
        if name == "status" or field in function.outputs:
            values = np.asarray(answers[name]).reshape(1 + _NUDGES, count, -1)
            scale = 1 + np.abs(np.nan_to_num(values[0])).max(axis=1, keepdims=True)
            close = np.isclose(values, values[0], 0, TOLERANCES[str(real)] / 4 * scale, True)
            steady &= close.all(axis=(0, 2))
            outputs[field.name] = values[0]
    if not steady.any():
        raise ValueError(f"This filter's answers are lost in the rounding of {real}.")
    inputs = {
        field.name: value.astype(real).reshape(count, -1)[steady]
        for field, value in zip(function.inputs, given, strict=True)
    }
    return Vectors(inputs, {name: value[steady] for name, value in outputs.items()})


def states_for(signature: Signature) -> np.ndarray:
    robots = int(np.prod(signature.rows))
    count = int(np.clip(_MOST_NUMBERS // np.prod(signature.state), _FEWEST_CALLS, _MOST_CALLS))
    example = signature.given and signature.given.example
    states = signature.single.safe_set.sample(jax.random.key(0), count * robots, example)
    states = jax.vmap(signature.filt.start)(states) if signature.remembers else states
    return np.asarray(states, float).reshape(count, *signature.state)
