"""Filters drawn across the features, the worst worlds that they promise to bear, and a judge.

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

FEATURES = (
    *("ragged", "blend", "boxes", "paper", "posts", "people", "function", "body", "own"),
    *("disturbance", "delay", "lag", "missed", "tracking", "fleet"),
)
DT, RADIUS, WALKING, ROBOTS = 0.05, 0.15, 0.8, 3
POSTS, PIT, HANDLE = np.array([[2.0, 2.0], [7.0, 3.0]]), np.array([4.0, 1.5]), 0.3


class Below(cj.constraints.Constraint):
    def margins(self, segment):
        return (13 - jnp.stack([segment.start, segment.end]).sum(axis=1)) / 2**0.5

    @property
    def assumptions(self):
        return {"a half-plane is convex": "derived"}


def off_the_pit(q):
    return jnp.sum((q - PIT) ** 2) - 0.5**2


def swinging(q):
    """A sphere on a handle that turns as the robot moves."""
    return (q + HANDLE * jnp.array([jnp.cos(q[0]), jnp.sin(q[0])]))[None]


class World(NamedTuple):
    features: frozenset
    outline: np.ndarray
    mass: float
    force: float
    speed: float
    wind: float
    delay: int
    lag: tuple
    missed: int
    error: float


def drawn(features, seed, **fixed):
    rng, has = np.random.default_rng(seed), set(features).__contains__
    outline = np.array([[0, 0], [10, 0], [10, 8], [0, 8]], float)
    if has("ragged") or has("blend"):
        notched = [[0, 0], [10, 0], [10, 8], [6.5, 8], [5.5, 4.5], [4.5, 8], [0, 8], [1.5, 5]]
        outline = np.array(notched) + rng.uniform(-0.3, 0.3, (8, 2))
    mass = rng.uniform(0.3, 30)
    force = mass * rng.uniform(3, 6)
    return World(
        frozenset(features),
        outline,
        mass,
        force,
        speed=rng.uniform(1.5, 4),
        wind=has("disturbance") * force * rng.uniform(0.05, 0.15),
        delay=2 * has("delay"),
        lag=(has("lag") * rng.uniform(0.05, 0.35),) * 2,
        missed=2 * has("missed"),
        error=has("tracking") * rng.uniform(0.02, 0.2),
    )._replace(**fixed)


def filter_for(world):
    """It raises a ValueError for features that do not go together."""
    has, kinds = world.features.__contains__, cj.constraints
    body = cj.Body(swinging, RADIUS, curvature=HANDLE) if has("body") else cj.Body.ball(RADIUS)
    avoids = has("posts") or has("people") or has("body")
    constraints = [kinds.Avoid(body, cj.Obstacles(POSTS, 0.3))] * avoids + [Below()] * has("own")
    constraints += [kinds.Function(off_the_pit, curvature=2.0)] * has("function")
    uncertainty = None
    if world.wind or world.delay or world.lag[1] or world.missed:
        uncertainty = cj.Uncertainty(
            disturbance=world.wind or None,
            delay=world.delay * DT,
            lag=world.lag if world.lag[1] else None,
            missed=world.missed,
        )
    shape = (lambda size: cj.Box(-size, size)) if has("boxes") else cj.Ball
    filt = cj.design(
        cj.systems.DoubleIntegrator(2, world.mass),
        cj.Region.from_polygon(world.outline),
        inputs=shape(world.force),
        velocity=shape(world.speed),
        dt=DT,
        rule="brake" if has("paper") else "bounded",
        union="blend" if has("blend") else "switch",
        constraints=constraints,
        uncertainty=uncertainty,
    )
    if has("people"):
        cj._filter.filter.check_obstacles(filt, cj.Obstacles([[0, 0]], 0.2, speed=WALKING))
    filt = cj.SetpointFilter(filt, world.error).filter if world.error else filt
    return cj.Fleet(filt, RADIUS) if has("fleet") else filt


class Record(NamedTuple):
    """Axes: run, hold, robot, and for `q` and `v` four instants of the hold."""

    q: Any
    v: Any
    u: Any
    ok: Any
    person: Any


def _hold(q, v, acting, u, wind, lag, mass):
    t = DT * jnp.arange(1, 5)[None, :, None] / 4
    q, v, gap, steady = (one[:, None] for one in (q, v, (acting - u) / mass, (u + wind) / mass))
    gone = -jnp.expm1(-t / jnp.maximum(lag, 1e-12))
    qs = q + v * t + steady * t**2 / 2 + gap * lag * (t - lag * gone)
    return qs, v + steady * t + gap * lag * gone, u + (acting - u) * (1 - gone[0, -1, 0])


@functools.partial(jax.jit, static_argnames=("holds", "delay", "people", "measured"))
def _runs(subject, starts, keys, numbers, holds, delay, people, measured):
    mass, force, wind, lags, missed = numbers
    fleet = isinstance(subject, cj.Fleet)
    filt = subject.filter if fleet else subject
    lagged = filt.uncertainty is not None and filt.uncertainty.lag is not None

    def call(x, u_nom, seen, **rows):
        rows = {name: one for name, one in rows.items() if one is not None}
        if fleet:
            return subject(x, u_nom, seen, **rows)
        out = filt(x[0], u_nom[0], seen, **{name: one[0] for name, one in rows.items()})
        return jax.tree.map(lambda one: one[None], out)

    def run(x, key):
        # The ends of each range are the worst; the rest of the runs fill it.
        lag, loss, patience, style = jax.random.uniform(key, (4,))
        lag = lags[0] + (lags[1] - lags[0]) * jnp.clip(2 * lag - 0.5, 0, 1)

        def hold(carry, key):
            x, acting, modelled, queue, last, lost, direction, person = carry
            direction, (q, v) = turned(direction, key, 3 + 60 * patience), jnp.split(x, 2, axis=1)
            u_nom = 3 * force * (direction + fleet * (q.mean(axis=0, keepdims=True) - q) / 2)
            seen = cj.Obstacles(person[None], 0.2, speed=WALKING) if people else None
            told = (acting if measured else modelled) if lagged else None
            out = call(x, u_nom, seen, pending=queue if delay else None, acting=told)
            loses = (lost < missed) & (jax.random.uniform(key) < 1.3 * loss)
            last = jnp.where(loses, last, out.u)
            queue = jnp.concatenate([queue, last[:, None]], axis=1)
            gust = wind * jnp.sign(jnp.where(style < 0.5, v + 1e-3 * direction, direction))
            qs, vs, acting = _hold(q, v, acting, queue[:, 0], gust, lag, mass)
            if lagged:
                instead = jax.vmap(filt.acting_after)(modelled, queue[:, 0])
                modelled = jnp.where(loses, instead, out.acting)
            toward = (q[0] - person) * jnp.sign(direction[0, 0] + 0.3)
            moved = jnp.clip(person + DT * WALKING * toward / jnp.linalg.norm(toward), -1, 11)
            x, lost = jnp.hstack([qs[:, -1], vs[:, -1]]), jnp.where(loses, lost + 1, 0)
            carry = x, acting, modelled, queue[:, 1:], last, lost, direction, moved
            return carry, Record(qs, vs, out.u, out.ok, moved)

        still = jnp.zeros((len(x), 2))
        queue, direction = jnp.zeros((len(x), delay, 2)), jax.random.normal(key, still.shape)
        first = x, still, still, queue, still, missed, direction, jnp.array([-1.0, -1])
        return jax.lax.scan(hold, first, jax.random.split(key, holds))[1]

    return jax.vmap(run)(starts, keys)


def hostile(world, subject, seed, runs, holds, measured=False):
    """With `measured`, the filter is told the input that truly acts, and not its own model's."""
    fleet, people = "fleet" in world.features, "people" in world.features
    safe_set, key = (subject.filter if fleet else subject).safe_set, jax.random.key(seed)
    starts = np.array(
        safe_set.sample(key, 64 * -(-runs * (ROBOTS if fleet else 1) // 64) * (1 + fleet))
    )
    if fleet or people or world.delay:  # At rest, where the robot was going to stop.
        starts = np.hstack([jax.vmap(safe_set.stop)(starts), 0 * starts[:, 2:]])
    count = ROBOTS if fleet else 1
    starts = starts[: len(starts) // count * count].reshape(-1, count, 4)
    starts = starts[_gaps(starts[..., :2]) > 2.0][:runs]
    numbers = world.mass, world.force, world.wind, jnp.array(world.lag), jnp.array(world.missed)
    keys = jax.random.split(key, len(starts))
    return jax.device_get(
        _runs(subject, starts, keys, numbers, holds, world.delay, people, measured)
    )


def _gaps(q):
    """The least distance between robots, which are on the last axis but one."""
    first, second = np.triu_indices(q.shape[-2], 1)
    return np.linalg.norm(q[..., first, :] - q[..., second, :], axis=-1).min(-1, initial=np.inf)


def margins(world, record):
    """The least that each promise had to spare, in metres or as a share of a limit."""
    has, order = world.features.__contains__, np.inf if "boxes" in world.features else 2
    signs = np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]]) if world.error else np.zeros((1, 2))
    q, polygon = record.q[..., None, :] + world.error * signs, shapely.Polygon(world.outline)
    escapes = ~shapely.intersects_xy(polygon.buffer(1e-9), q[..., 0], q[..., 1])
    tried = np.vstack([q[escapes], q.reshape(-1, 2)[:: 1 + q.size // 40_000]])
    depths = shapely.distance(polygon.exterior, shapely.points(tried))
    speeds = np.linalg.norm(record.v, order, axis=-1)
    found = {
        "walls": -depths[: escapes.sum()].max() if escapes.any() else depths.min(),
        "speed": 1 - speeds.max() / world.speed,
        "input": 1 + 1e-12 - np.linalg.norm(record.u, order, axis=-1).max() / world.force,
    }
    turn = np.stack([np.cos(q[..., 0]), np.sin(q[..., 0])], axis=-1)
    centres = q + HANDLE * has("body") * turn
    if has("posts") or has("people") or has("body"):
        found["posts"] = np.linalg.norm(centres[..., None, :] - POSTS, axis=-1).min() - 0.3 - RADIUS
    if has("people"):
        gaps = np.linalg.norm(centres[:, :, :, -1] - record.person[:, :, None, None], axis=-1)
        moving = speeds[..., -1] > 0.1 * DT * world.force / world.mass
        found["people"] = gaps[moving].min(initial=np.inf) - 0.2 - RADIUS
    if has("function"):
        found["function"] = np.linalg.norm(q - PIT, axis=-1).min() - 0.5
    if has("own"):
        found["own"] = 13 - q.sum(axis=-1).max()
    if has("fleet"):
        found["fleet"] = _gaps(np.swapaxes(record.q, 2, 3)).min() - 2 * RADIUS - 2 * world.error
    return {name: float(value) for name, value in found.items()}
