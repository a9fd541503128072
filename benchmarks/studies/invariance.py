"""A filter that certifies never breaks a limit and never fails."""

import jax
import numpy as np
import shapely

import cbfjax as cj
from benchmarks import reference
from benchmarks.cases import hexagon, hostile
from benchmarks.hostile import arcs

KINDS = [("ball", "switch"), ("box", "blend"), ("polytope", "switch"), ("ball", "blend")]


def random_limits(rng, kind, size):
    if kind == "ball":
        return cj.Ball(size)
    if kind == "box":
        return cj.Box(-size * rng.uniform(0.3, 1, 2), size * rng.uniform(0.3, 1, 2))
    angles = 2 * np.pi * (np.arange(5) + rng.uniform(0, 0.7, 5)) / 5
    return cj.Polytope(np.c_[np.cos(angles), np.sin(angles)], size * rng.uniform(0.3, 1, 5))


def random_region(rng, length):
    """A chain of three turned rectangles, and the same shape in shapely."""
    normals, offsets, shapes, start = [], [], [], rng.normal(size=2) * length
    for _ in range(3):
        angle, (long, half) = rng.uniform(0, 2 * np.pi), length * rng.uniform([0.5, 0.03], [1, 0.2])
        axes = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
        normals += [axes, -axes]
        offsets += [half - axes @ start, np.array([long + half, half]) + axes @ start]
        corners = [[-half, -half], [long + half, -half], [long + half, half], [-half, half]]
        shapes.append(shapely.Polygon(start + corners @ axes))
        start = start + long * axes[0]
    cells = np.arange(12).reshape(3, 4).tolist()
    return cj.Region.from_halfspaces(
        np.vstack(normals), np.hstack(offsets), cells
    ), shapely.union_all(shapes)


@jax.jit(static_argnums=3)
def hostile_runs(filt, policy, keys, steps):
    starts = filt.safe_set.sample(keys[0], len(keys))
    return jax.vmap(
        lambda x0, key: cj.simulate(filt, policy, x0, steps * filt.dt, key=key, step=filt.dt)
    )(starts, keys)


def breaches(filt, runs, shape):
    """How many runs of a point mass break a limit, judged without the package."""
    xs, us = np.array(runs.xs), np.array(runs.us)
    places = arcs(xs[:, :-1], us[:, :-1], filt.dt).reshape(len(xs), -1, 2)
    shapely.prepare(shape)
    broken = ~shapely.intersects_xy(shape, *np.hstack([places, xs[:, -1:, :2]]).T).all(axis=0)
    for limits, values in (filt.safe_set.velocity, xs[..., 2:]), (filt.inputs, us):
        if isinstance(limits, cj.Ball):
            broken |= ~(np.linalg.norm(values, axis=2) <= float(limits.radius)).all(axis=1)
        else:
            c, d = reference.limit_rows(limits, 2)
            broken |= ~(values @ c.T <= d * (1 + 1e-12)).all(axis=(1, 2))
    return int(broken.sum())


def trial(seed, kind, union, runs, steps):
    """(runs that break a limit, filter calls that are not ok, filter calls) of one random case."""
    rng = np.random.default_rng(seed)
    length, rate = 10 ** rng.uniform(-2, 3), 10 ** rng.uniform(-0.5, 1.5)
    region, shape = random_region(rng, length)
    push = length * rate**2
    inputs, velocity = random_limits(rng, kind, push), random_limits(rng, kind, length * rate / 2)
    filt = cj.design(
        cj.systems.DoubleIntegrator(2),
        region,
        inputs=inputs,
        velocity=velocity,
        dt=0.05,
        union=union,
    )
    assert cj.certify(filt).verdict == "proved"
    policy = hostile(push * 10 ** rng.uniform(0, 4), 2, rng.uniform(1, 60))
    result = hostile_runs(filt, policy, jax.random.split(jax.random.key(seed), runs), steps)
    return breaches(filt, result, shape), int(np.sum(result.statuses != 0)), result.statuses.size


def arm_under_gravity(runs):
    arm, torque = cj.systems.TwoLinkArm(gravity=9.81), cj.Box(-40, 40)
    filt = cj.design(arm, hexagon(), inputs=torque, dt=0.005)
    return filt, cj.evaluate(filt, hostile(60.0, 2, 200), runs=runs, t1=10.0)


def main():
    totals = np.sum([trial(seed, *KINDS[seed % 4], 64, 400) for seed in range(160)], axis=0)
    print("160 random cases: {} runs break a limit, {} calls fail, of {:,} calls".format(*totals))
    filt, result = arm_under_gravity(4096)
    print(f"arm under gravity, designed with gamma = {filt.safe_set.gamma:.3f}: {result}")
    return not (totals[0] or totals[1] or result.unsafe)
