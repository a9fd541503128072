"""Closed loops written without the simulator, which the studies and the tests share."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import cbfjax as cj


def coast(x, a, dt):
    """The state after `dt` of constant acceleration, along the last axis."""
    q, v = jnp.split(x, 2, axis=-1)
    return jnp.concatenate([q + dt * v + dt**2 / 2 * a, v + dt * a], axis=-1)


def hold(plant, x, u, dt):
    """Exact for a point mass, and otherwise RK4 in steps of at most 5 ms."""
    if isinstance(plant, cj.systems.DoubleIntegrator):
        return coast(x, u / plant.mass, dt)
    count = int(np.ceil(dt / 0.005))
    tableau = jnp.array([[0, 1 / 6], [1 / 2, 1 / 3], [1 / 2, 1 / 3], [1, 1 / 6]], x.dtype)

    def substep(_, x):
        def stage(carry, shares):
            at = x + shares[0] * dt / count * carry[0]
            slope = jnp.concatenate([at[plant.n :], plant.acceleration(at, u)])
            return (slope, carry[1] + shares[1] * dt / count * slope), None

        return jax.lax.scan(stage, (jnp.zeros_like(x), x), tableau)[0][1]

    return jax.lax.fori_loop(0, count, substep, x)


def turned(direction, key, holds):
    """The direction of a push, drawn anew about once in so many holds."""
    turn_key, fresh_key = jax.random.split(key)
    fresh = jax.random.normal(fresh_key, direction.shape, direction.dtype)
    draw = jax.random.uniform(turn_key, (*direction.shape[:-1], 1), direction.dtype)
    return jnp.where(draw * holds < 1, fresh, direction)


@functools.partial(jax.jit, static_argnames="steps")
def pushed(filt, starts, key, size, holds, steps, *, aim=None, obstacles=None, plant=None):
    """The states and the filter's results, for each start and step.

    The input is `size` times a random direction. `aim` = (goal, kp, kd) adds a servo.
    """

    def run(x0, key):
        def step(carry, key):
            x, direction = carry[0], turned(carry[1], key, holds)
            u_nom, n = size * direction, filt.system.n
            if aim is not None:
                u_nom += aim[1] * (aim[0] - x[:n]) - aim[2] * x[n:]
            out = filt(x, u_nom, obstacles)
            return (hold(plant or filt.system, x, out.u, filt.dt), direction), (x, out)

        first = x0, jax.random.normal(key, (filt.system.m,), x0.dtype)
        return jax.lax.scan(step, first, jax.random.split(key, steps))[1]

    return jax.vmap(run)(starts, jax.random.split(key, len(starts)))


@functools.partial(jax.jit, static_argnames=("steps", "delay"))
def in_wind(filt, starts, key, size, wind, noise, steps, delay, aim=None):
    """A point mass whose disturbance always points at the nearest walls of a box."""
    middle = (filt.safe_set.region.offsets[2:] - filt.safe_set.region.offsets[:2]) / 2

    def run(x0, key):
        def step(carry, key):
            x, queue, direction = carry
            turn_key, noise_key = jax.random.split(key)
            seen, direction = (
                x + noise * jax.random.normal(noise_key, x.shape),
                turned(direction, turn_key, 100),
            )
            u_nom = size * direction + (0 if aim is None else aim)
            out = filt(seen, u_nom, pending=queue if filt.uncertainty else None)
            queue = jnp.concatenate([queue, out.u[None]])
            gust = wind * jnp.sign(filt.safe_set.stop(x) - middle)
            return (coast(x, queue[0] + gust, filt.dt), queue[1:], direction), (x, out)

        x, queue = x0, jnp.zeros((0, 2))
        for _ in range(delay):
            queue = jnp.concatenate([queue, filt.brake(x)[None]])
            x = coast(x, queue[-1], filt.dt)
        first = x0, queue, jax.random.normal(key, (2,))
        return jax.lax.scan(step, first, jax.random.split(key, steps))[1]

    return jax.vmap(run)(starts, jax.random.split(key, len(starts)))


@functools.partial(jax.jit, static_argnames="steps")
def chased(filt, keys, people, radius, speed, steps):
    """States, results and the people's places. They chase the robot, and now and then retreat."""

    def run(key):
        def step(carry, key):
            x, places, direction = carry[0], carry[1], turned(carry[2], key, 30)
            out = filt(x, 5 * direction, cj.Obstacles(places, radius, speed=speed))
            toward = x[None, :2] - places
            toward /= jnp.linalg.norm(toward, axis=1, keepdims=True)
            moved = places + filt.dt * speed * toward * jnp.sign(direction[0] + 0.5)
            return (coast(x, out.u, filt.dt), moved, direction), (x, out, places)

        return jax.lax.scan(
            step, (jnp.zeros(4), people, jnp.ones(2)), jax.random.split(key, steps)
        )[1]

    return jax.vmap(run)(keys)


@jax.jit
def charged(filt, start, velocity, stiffness):
    """A robot that holds the origin, and a ball of radius 0.5 that is thrown at it."""

    def step(x, t):
        centre = start + t * velocity
        u_nom = -stiffness * x[:2] - 2 * stiffness**0.5 * x[2:]
        out = filt(x, u_nom, cj.Obstacles(centre[None], 0.5, velocity[None]))
        return coast(x, out.u, filt.dt), (x, out, jnp.linalg.norm(x[:2] - centre) - 0.5)

    return jax.lax.scan(step, jnp.zeros(4), filt.dt * jnp.arange(300))[1]


@functools.partial(jax.jit, static_argnames="steps")
def brawl(fleet, xs, key, steps):
    """Robots that all make for the middle, and push at random too."""

    def step(carry, key):
        xs, directions = carry[0], turned(carry[1], key, 20)
        out = fleet(xs, 6 * directions - 3 * xs[:, : xs.shape[1] // 2])
        return (coast(xs, out.u, fleet.filter.dt), directions), (xs, out)

    first = xs, jnp.zeros((len(xs), xs.shape[1] // 2))
    return jax.lax.scan(step, first, jax.random.split(key, steps))[1]


def arcs(xs, us, dt, points=4):
    """Positions of a unit mass between the samples too, with one more axis before the last."""
    (q, v), s = (
        np.split(np.asarray(xs, float)[..., None, :], 2, -1),
        np.arange(points)[:, None] * dt / points,
    )
    return q + v * s + np.asarray(us, float)[..., None, :] * s**2 / 2


def least_gap(positions):
    """The least distance between two robots, which are along the first axis but one."""
    first, second = np.triu_indices(positions.shape[1], 1)
    return np.linalg.norm(positions[:, first] - positions[:, second], axis=-1).min()


def excess(limits, values):
    """The largest share by which `values` pass limits that are made of boxes and balls."""
    values, shares = np.asarray(values, float), [-1.0]
    for part in () if limits is None else getattr(limits, "parts", (limits,)):
        if isinstance(part, cj.Ball):
            shares.append(np.linalg.norm(values / np.asarray(part.radius), axis=-1).max() - 1)
        else:
            shares += [np.max(values / np.asarray(bound)) - 1 for bound in (part.lower, part.upper)]
    return max(shares)
