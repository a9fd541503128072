"""The bounded brake: how near bang-bang it comes, and what it costs."""

import time

import jax
import jax.numpy as jnp
import numpy as np
from scipy.ndimage import map_coordinates

import cbfjax as cj
from benchmarks.cases import ell, hexagon, panda_urdf
from benchmarks.hostile import pushed
from benchmarks.timing import judge, medians
from benchmarks.workloads import half_changed

POINT = cj.systems.DoubleIntegrator


def trip(length, a, top):
    """The time to the last 2% over bang-bang's for the whole trip, and the viable share."""
    region, limits = (
        cj.Region.box([0], [length]),
        dict(inputs=cj.Box(-a, a), velocity=cj.Box(-top, top)),
    )
    filt = cj.design(POINT(1), region, **limits, dt=0.02, rule="bounded")
    start = jnp.array([[filt.safe_set.epsilon / filt.safe_set.gamma, 0.0]])
    xs, out = pushed(
        filt, start, jax.random.key(0), 0.0, 1.0, 600, aim=(jnp.array([1e3]), 1.0, 0.0)
    )
    assert out.ok.all() and xs[0, :, 0].max() <= length
    peak = min(top, np.sqrt(a * length))
    q, v = np.meshgrid(np.linspace(0, length, 500), np.linspace(-peak, peak, 500) * np.sqrt(2))
    stops = q + v * np.abs(v) / (2 * a)
    viable = (stops >= 0) & (stops <= length) & (np.abs(v) <= top)
    safe = jax.vmap(filt.safe_set.barrier)(np.c_[q.ravel(), v.ravel()]).reshape(q.shape) >= 0
    assert not np.any(safe & ~viable)
    seconds = 0.02 * np.flatnonzero(xs[0, :, 0] >= 0.98 * length)[0]
    return seconds / (length / peak + peak / a), float(safe.sum() / viable.sum())


def ell_share(speeds=21, filt=None):
    """Against the states that can stay in an L on a lattice, with each axis within ±1 m/s².

    Accelerations of −1, 0 and 1 held for `dt` take lattice points to lattice points, so the
    iteration needs no interpolation.
    """
    filt = filt or cj.design(
        POINT(2), ell(), inputs=cj.Box(-1, 1), velocity=cj.Box(-2, 2), dt=0.02, rule="bounded"
    )
    half = speeds // 2
    dt = 2 / half
    q, v = np.arange(round(4 / (dt**2 / 2)) + 1) * dt**2 / 2, np.arange(-half, half + 1)
    inside = (q[None, :] <= 1 + 1e-9) | (q[:, None] >= 3 - 1e-9)
    viable, pad = np.broadcast_to(inside, (speeds, speeds, *inside.shape)).copy(), 2 * half + 1

    def reaches(table, axis):
        """Whether some acceleration along one axis leads into `table`."""
        table = np.moveaxis(table, (axis, axis + 2), (0, 1))
        padded, found = np.pad(table, [(1, 1), (pad, pad), (0, 0), (0, 0)]), np.zeros_like(table)
        for row, speed in enumerate(v):
            for a in (-1, 0, 1):
                found[row] |= padded[row + 1 + a, pad + 2 * speed + a :][: len(q)]
        return np.moveaxis(found, (0, 1), (axis, axis + 2))

    while (smaller := viable & reaches(reaches(viable, 0), 1)).sum() < viable.sum():
        viable = smaller
    xs = np.random.default_rng(0).uniform([0, 0, -2, -2], [4, 4, 2, 2], (200_000, 4))
    places = np.c_[xs[:, 2:] / dt + half, xs[:, :2] / q[1]].T
    could = map_coordinates(viable.astype(np.float32), places, order=1)
    return float(np.sum(jax.vmap(filt.safe_set.barrier)(xs) >= 0) / could.sum())


def panda():
    robot, start = cj.systems.from_urdf(panda_urdf()), time.perf_counter()
    limits = dict(inputs=robot.inputs, velocity=robot.velocity, dt=0.001)
    filt = cj.design(robot, robot.region, **limits, rule="bounded")
    seconds, rated = time.perf_counter() - start, np.asarray(robot.velocity.upper)
    stops = [float(filt.safe_set.stop(np.r_[np.zeros(7), v]).max()) for v in np.diag(rated)]
    lower, upper = robot.region.bounds

    def alone(joint):
        def step(x, _):
            drift, gain = robot.affine(x)
            wanted = 20.0 * (jnp.arange(7) == joint) - 20 * x[7:] * (jnp.arange(7) != joint)
            a = drift + gain @ filt(x, jnp.linalg.solve(gain, wanted - drift)).u
            return x + 0.001 * jnp.concatenate([x[7:] + 0.0005 * a, a]), x[7 + joint]

        q = jnp.where(jnp.arange(7) == joint, lower + 0.1, (lower + upper) / 2)
        return jax.lax.scan(step, jnp.pad(q, (0, 7)), length=1000)[1].max()

    reached = jax.jit(jax.vmap(alone))(jnp.arange(7)) / rated
    print(f"  radii {np.round(filt.safe_set.braking.radius, 1)}, stops {np.round(stops, 2)}")
    paper = cj.SafeSet(robot.region, 0.65, 0.02, robot.velocity)
    paper = cj.SafetyFilter(robot, paper, robot.inputs, 0.001, speed_reserve=0.9)
    met = [
        judge("Panda, seconds to design", seconds, most=10),
        judge("Panda, least share of a rated speed", reached.min(), 0.95),
        judge("Panda, longest stop in rad", max(stops), most=0.7),
    ]
    return met, (filt, paper)


def cost(name, bounded, paper, count):
    sides = {
        rule: half_changed(filt, filt.safe_set.sample(jax.random.key(0), count))
        for rule, filt in ((f"{name}, bounded", bounded), (f"{name}, paper's brake", paper))
    }
    ours, theirs = medians(sides, 7, count).values()
    return judge(f"{name}, a batch over the paper's brake", ours / theirs, most=2)


def main():
    met = []
    for case in (2.0, 1.0, 2.0), (50.0, 5.0, 15.0):
        ratio, share = trip(*case)
        met.append(judge(f"{case[0]:g} m, time over bang-bang", ratio, most=1.1))
        met.append(judge(f"{case[0]:g} m, share of viable states", share, 0.92))
    print(f"       L-shaped room, share of viable states: {ell_share():.2f}")
    own, pair = panda()
    cases = {
        "point": (POINT(2), cj.Region.box([0, 0], [6, 4]), cj.Ball(3.0), cj.Ball(2.0), 0.02),
        "arm": (
            cj.systems.TwoLinkArm(gravity=9.81),
            hexagon(),
            cj.Box(-40, 40),
            cj.Box(-3, 3),
            0.002,
        ),
    }
    for name, (system, region, inputs, velocity, dt) in cases.items():
        limits = dict(inputs=inputs, velocity=velocity, dt=dt)
        filters = (cj.design(system, region, **limits, rule=rule) for rule in ("bounded", "brake"))
        met.append(cost(name, *filters, 8192))
    return all([*met, *own, cost("Panda", *pair, 2048)])
