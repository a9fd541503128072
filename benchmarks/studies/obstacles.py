"""Obstacles at the call, things that move, and fleets."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from scipy.spatial import KDTree

import cbfjax as cj
from benchmarks.hostile import (
    arcs,
    brawl,
    charged,
    chased,
    coast,
    least_gap,
    pushed,
    turned,
)
from benchmarks.timing import judge, medians
from benchmarks.workloads import half_changed

POINT, ROOM = cj.systems.DoubleIntegrator(2), cj.Region.box([-10, -10], [10, 10])
RADIUS = 0.25


def robot(inputs=None, velocity=None, region=ROOM, sees=True):
    avoid = [cj.constraints.Avoid(cj.Body.ball(RADIUS))] * sees
    limits = dict(inputs=inputs or cj.Ball(3.0), velocity=velocity or cj.Ball(2.0), dt=0.05)
    return cj.design(POINT, region, **limits, constraints=avoid, rule="bounded")


def clear_starts(filt, obstacles, key, count):
    fixed = [cj.constraints.Avoid(cj.Body.ball(RADIUS), obstacles)]
    return dataclasses.replace(filt.safe_set, constraints=fixed).sample(key, count)


def balls(seed, count=100):
    rng = np.random.default_rng(seed)
    return cj.Obstacles(rng.uniform(-10, 10, (count, 2)), rng.uniform(0.1, 0.6, count))


def gaps(positions, obstacles):
    """From the robot's edge to the nearest ball."""
    distances, nearest = KDTree(obstacles.centres).query(positions, k=6)
    return np.min(distances - np.asarray(obstacles.radii)[nearest], axis=-1) - RADIUS


def hostile():
    filt, least, failed, guarded = robot(), np.inf, 0, 0
    for seed in range(10):
        key, seen = jax.random.key(seed), balls(seed)
        xs, out = pushed(
            filt, clear_starts(filt, seen, key, 500), key, 5.0, 40.0, 2000, obstacles=seen
        )
        least = min(least, gaps(arcs(xs, out.u, 0.05, 2), seen).min())
        failed, guarded = failed + np.sum(~out.ok), guarded + np.sum(out.guard > 0)
    print(f"  10,000,000 steps: least gap {least:.4f} m, guard {guarded / 1e5:.4f}%")
    return [least > 0, judge("calls that are not ok among 100 balls", failed, most=0)]


def moving():
    filt, west = robot(), jnp.array([-1.0, 0])
    _, out, distances = charged(filt, -4 * west, west, 2.0)
    xs, fast, _ = charged(filt, -3 * west, 15 * west, 2.0)
    print(f"  dodged by {distances.min() - RADIUS:.3f} m")
    people, keys = jnp.array([[5.0, 0], [-4, 4], [0, -6]]), jax.random.split(jax.random.key(0), 256)
    states, calls, places = chased(filt, keys, people, 0.3, 1.2, 1000)
    touched = np.linalg.norm(places - states[:, :, None, :2], axis=-1).min(axis=-1) < 0.3 + RADIUS
    speed = np.linalg.norm(states[..., 2:], axis=-1)[touched].max()
    print(f"  touched in {touched.mean():.0%} of {touched.size:,} steps, at up to {speed:.0e} m/s")
    reported = np.any(fast.status == cj.Status.OBSTRUCTED) and np.abs(xs[:, :2]).max() < 10
    return [out.ok.all() and distances.min() > RADIUS, reported, calls.ok.all() and speed < 1e-9]


def scattered(count):
    """Moving robots on a shaken grid, one to each 4 m²."""
    side, rng = int(np.ceil(np.sqrt(count))), np.random.default_rng(0)
    q = (
        2.0 * np.indices((side, side)).reshape(2, -1).T[:count]
        - side
        + rng.uniform(-0.3, 0.3, (count, 2))
    )
    return jnp.asarray(np.c_[q, rng.uniform(-0.8, 0.8, (count, 2))])


def fleets():
    fleet = cj.Fleet(robot(region=cj.Region.box([-40, -40], [40, 40]), sees=False), RADIUS)
    angles = 2 * np.pi * np.arange(16) / 16
    ring = 5 * np.c_[np.cos(angles), np.sin(angles)]
    run = cj.simulate(fleet, cj.policies.GoTo(POINT, -ring), np.c_[ring, 0 * ring], 20.0)
    away = np.linalg.norm(run.xs[..., :2] + ring, axis=-1).max(axis=1) > 0.1
    xs, out = brawl(fleet, scattered(100), jax.random.key(0), 2000)
    closest = min(least_gap(arcs(xs, out.u, 0.05, 2)), least_gap(arcs(run.xs, run.us, 0.05)))
    print(f"  least gap between robots {closest - 2 * RADIUS:.4f} m")
    step = jax.jit(lambda xs, us: fleet(xs, us).u)
    sides = {f"{n} robots": (step, scattered(n), 2 * scattered(n)[:, 2:]) for n in (100, 1000)}
    few, many = medians(sides, 21).values()
    return [
        closest > 2 * RADIUS and out.ok.all(),
        judge("seconds for sixteen to swap", run.ts[np.flatnonzero(away)[-1]] + 0.05, most=15),
        judge("1,000 robots over 100", many / few, most=15),
    ]


def against_cbfpy():
    from benchmarks.obstacle_peer import cbfpy_among

    speeds, seen, key = cj.Box(-2, 2), balls(0), jax.random.key(0)
    filt = robot(cj.Box(-3, 3), speeds)
    starts = clear_starts(filt, seen, key, 4096)

    def distances(q):
        return jnp.linalg.norm(q[None] - seen.centres, axis=1) - seen.radii - RADIUS

    def touching(control):
        def step(carry, key):
            xs, directions = carry[0], turned(carry[1], key, 40)
            return (coast(xs, jnp.clip(control(xs, 5 * directions), -3, 3), 0.05), directions), xs

        first = starts[:256].at[:, 2:].set(0), jnp.ones((256, 2))
        xs = jax.lax.scan(step, first, jax.random.split(key, 400))[1]
        return int(np.sum(gaps(np.asarray(xs[..., :2]), seen).min(axis=0) < 0))

    ours = half_changed(filt, starts, seen)
    peers = {
        gain: jax.jit(jax.vmap(cbfpy_among(filt, distances, speeds, gain))) for gain in (10.0, 2.0)
    }
    times = medians({"cbfjax": ours, "cbfpy + ElastiQP": (peers[2.0], *ours[1:])}, 7, len(starts))
    theirs = {gain: touching(peer) for gain, peer in peers.items()}
    print(f"  runs of 256 with a contact: cbfjax {touching(ours[0])}, cbfpy by its gain {theirs}")
    return [
        judge("a batch, against cbfpy + ElastiQP", times["cbfpy + ElastiQP"] / times["cbfjax"], 5)
    ]


def main():
    return all([*against_cbfpy(), *moving(), *fleets(), *hostile()])
