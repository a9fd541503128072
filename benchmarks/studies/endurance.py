"""10⁸ hostile steps under the bounded brake, judged without the package."""

import jax
import numpy as np

import cbfjax as cj
from benchmarks.cases import HEXAGON_NORMALS, HEXAGON_OFFSETS, ell, hexagon, panda_urdf
from benchmarks.hostile import arcs, excess, pushed


def in_ell(q):
    return np.all((q >= 0) & (q <= 4), axis=-1) & ((q[..., 1] <= 1) | (q[..., 0] >= 3))


def in_hexagon(q):
    return np.all(np.asarray(q) @ HEXAGON_NORMALS.T + HEXAGON_OFFSETS >= 0, axis=-1)


def within(region):
    lower, upper = region.bounds
    return lambda q: np.all((q >= lower) & (q <= upper), axis=-1)


def cases():
    """(name, system, region, its judge, inputs, velocity, dt, push, steps in all)."""
    point, arm = cj.systems.DoubleIntegrator, cj.systems.TwoLinkArm(gravity=9.81)
    line, hall = cj.Region.box([0], [2]), cj.Region.box([0, 0, 0], [4, 3, 2])
    for dt in 0.001, 0.02, 0.3:
        yield "line", point(1), line, within(line), cj.Box(-1, 1), cj.Box(-1, 1), dt, 3.0, 2e7
        yield "hexagon", point(2), hexagon(), in_hexagon, cj.Box(-1, 2), cj.Box(-2, 2), dt, 3.0, 9e6
    for dt in 0.01, 0.1:
        yield "L", point(2), ell(), in_ell, cj.Ball(2.0), cj.Ball(1.5), dt, 5.0, 4e6
    yield "hall", point(3), hall, within(hall), cj.Box(-2, 2) & cj.Ball(3), None, 0.05, 30.0, 2e6
    for dt in 0.001, 0.01, 0.05:
        yield "arm", arm, hexagon(), in_hexagon, cj.Box(-40, 40), cj.Box(-3, 3), dt, 60.0, 1e6
    robot = cj.systems.from_urdf(panda_urdf())
    limits = robot.inputs, robot.velocity
    for dt in 0.001, 0.005:
        yield (
            "Panda",
            robot,
            robot.region,
            within(robot.region),
            *limits,
            dt,
            robot.inputs.upper,
            2e5,
        )


def main():
    totals = np.zeros(5, int)
    for name, system, region, holds, inputs, velocity, dt, push, steps in cases():
        filt = cj.design(system, region, inputs=inputs, velocity=velocity, dt=dt, rule="bounded")
        length, counts = int(np.clip(5 / dt, 1000, 5000)), np.zeros(5, int)
        runs, n = int(min(steps, 1e6) // length), system.n
        for key in jax.random.split(jax.random.key(0), int(np.ceil(steps / 1e6))):
            starts = filt.safe_set.sample(key, runs)
            xs, out = jax.device_get(pushed(filt, starts, key, push, max(3, 0.7 / dt), length))
            is_point = isinstance(system, cj.systems.DoubleIntegrator)
            positions = arcs(xs, out.u, dt, 2) if is_point else xs[..., :n]
            broken = max(excess(velocity, xs[..., n:]), excess(inputs, out.u)) > 1e-12
            counts += (
                out.ok.size,
                np.sum(~holds(positions)),
                broken,
                np.sum(~out.ok),
                np.sum(out.guard > 0),
            )
        print(f"  {name:<8} dt = {dt:<6} {_said(counts)}", flush=True)
        totals += counts
    print(f"  in all: {_said(totals)}")
    return bool(totals[0] >= 1e8 and not totals[1:4].any() and totals[4] < totals[0] / 100)


def _said(counts):
    steps, outside, broken, failed, guarded = counts
    return (
        f"{steps:,} steps, {outside} outside, {broken} batches past a limit, {failed} not ok, "
        f"guard {100 * guarded / steps:.4f}%"
    )
