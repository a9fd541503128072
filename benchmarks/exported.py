"""What the study and the tests of exported filters share."""

import jax
import numpy as np

STRICT = "-std=c99", "-pedantic", "-Wall", "-Wextra", "-Wshadow", "-Werror"
SANITISED = "-fsanitize=address,undefined,float-cast-overflow", "-fno-sanitize-recover=all"


def hostile_calls(filt, count):
    """A third of the states are moved off the safe set, and 4% of calls are not finite."""
    rng = np.random.default_rng(0)
    safe = np.asarray(filt.safe_set.sample(jax.random.key(1), min(count, 4096)), float)
    xs = safe[rng.integers(len(safe), size=count)]
    shifts = safe.std(axis=0) * rng.normal(size=xs.shape) * 10 ** rng.uniform(-3, 0.5, (count, 1))
    xs += np.where(rng.random((count, 1)) < 1 / 3, shifts, 0)
    u_noms = rng.normal(size=(count, filt.system.m)) * 10 ** rng.uniform(-2, 3, (count, 1))
    for array in xs, u_noms:
        broken = rng.random(array.shape) < 0.02 / array.shape[1]
        array[broken] = rng.choice([np.nan, np.inf, -np.inf], broken.sum())
    return xs, u_noms
