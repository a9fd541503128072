"""Long hostile runs in a ragged yard, under a lag and lost commands; and a judge for them.

The plant is a closed form, and the judge is NumPy and shapely. Neither uses the package.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import shapely

import cbfjax as cj
from benchmarks.hostile import turned

DT = 0.05


class World(NamedTuple):
    outline: np.ndarray
    mass: float
    force: float
    speed: float
    lag: tuple
    missed: int


def drawn(seed, lag, missed=0):
    rng = np.random.default_rng(seed)
    notched = [[0, 0], [10, 0], [10, 8], [6.5, 8], [5.5, 4.5], [4.5, 8], [0, 8], [1.5, 5]]
    outline, mass = np.array(notched) + rng.uniform(-0.3, 0.3, (8, 2)), rng.uniform(0.3, 30)
    return World(outline, mass, mass * rng.uniform(3, 6), rng.uniform(1.5, 4), lag, missed)


def filter_for(world):
    return cj.design(
        cj.systems.DoubleIntegrator(2, world.mass),
        cj.Region.from_polygon(world.outline),
        inputs=cj.Ball(world.force),
        velocity=cj.Ball(world.speed),
        dt=DT,
        uncertainty=cj.Uncertainty(lag=world.lag, missed=world.missed),
    )


class Record(NamedTuple):
    """Axes: run, hold, and for `q` and `v` four instants of the hold."""

    q: Any
    v: Any
    u: Any
    ok: Any


def _hold(x, acting, u, lag, mass):
    t = DT * jnp.arange(1, 5)[:, None] / 4
    q, v, gap, steady = (one[None] for one in (x[:2], x[2:], (acting - u) / mass, u / mass))
    gone = -jnp.expm1(-t / lag)
    qs = q + v * t + steady * t**2 / 2 + gap * lag * (t - lag * gone)
    return qs, v + steady * t + gap * lag * gone, u + (acting - u) * (1 - gone[-1, 0])


@functools.partial(jax.jit, static_argnames="holds")
def _runs(filt, starts, keys, numbers, holds):
    mass, force, lags, missed = numbers

    def run(x, key):
        # The ends of each range are the worst; the rest of the runs fill it.
        lag, loss, patience, _ = jax.random.uniform(key, (4,))
        lag = lags[0] + (lags[1] - lags[0]) * jnp.clip(2 * lag - 0.5, 0, 1)

        def hold(carry, key):
            x, acting, modelled, last, lost, direction = carry
            direction = turned(direction, key, 3 + 60 * patience)
            out = filt(x, 3 * force * direction[0], acting=modelled)
            loses = (lost < missed) & (jax.random.uniform(key) < 1.3 * loss)
            last, lost = jnp.where(loses, last, out.u), jnp.where(loses, lost + 1, 0)
            qs, vs, acting = _hold(x, acting, last, lag, mass)
            modelled = jnp.where(loses, filt.acting_after(modelled, last), out.acting)
            carry = jnp.append(qs[-1], vs[-1]), acting, modelled, last, lost, direction
            return carry, Record(qs, vs, out.u, out.ok)

        still = jnp.zeros(2)
        first = x, still, still, still, missed, jax.random.normal(key, (1, 2))
        return jax.lax.scan(hold, first, jax.random.split(key, holds))[1]

    return jax.vmap(run)(starts, keys)


def hostile(world, filt, seed, runs, holds):
    key = jax.random.key(seed)
    starts = filt.safe_set.sample(key, 64 * -(-runs // 64))[:runs]
    numbers = world.mass, world.force, jnp.array(world.lag), jnp.array(world.missed)
    return jax.device_get(_runs(filt, starts, jax.random.split(key, runs), numbers, holds))


def margins(world, record):
    """The least that each promise had to spare, in metres or as a share of a limit."""
    q, polygon = record.q, shapely.Polygon(world.outline)
    escapes = ~shapely.intersects_xy(polygon.buffer(1e-9), q[..., 0], q[..., 1])
    tried = np.vstack([q[escapes], q.reshape(-1, 2)[:: 1 + q.size // 40_000]])
    depths = shapely.distance(polygon.exterior, shapely.points(tried))
    found = {
        "walls": -depths[: escapes.sum()].max() if escapes.any() else depths.min(),
        "speed": 1 - np.linalg.norm(record.v, axis=-1).max() / world.speed,
        "input": 1 + 1e-12 - np.linalg.norm(record.u, axis=-1).max() / world.force,
    }
    return {name: float(value) for name, value in found.items()}
