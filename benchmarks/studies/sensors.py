"""Noisy obstacles, scans and distance fields."""

import functools

import jax
import numpy as np

import cbfjax as cj
from benchmarks.robots import panda
from benchmarks.timing import in_blocks, judge

RADIUS, ERROR, ACCELERATION, DT = 0.2, 0.03, 2.0, 0.05
WORLD, ROOM = cj.Uncertainty(obstacle_error=ERROR), cj.Region.box([-10, -10], [10, 10])
AROUND = np.linspace(-np.pi, np.pi, 360, endpoint=False)


@functools.cache
def disc(noisy=True, body=None):
    """A round base that moves in any direction."""
    return cj.design(
        cj.systems.DoubleIntegrator(2),
        ROOM,
        inputs=cj.Ball(ACCELERATION),
        velocity=cj.Ball(1.0),
        dt=DT,
        constraints=[cj.constraints.Avoid(body or cj.Body.ball(RADIUS))],
        uncertainty=WORLD if noisy else None,
    )


@functools.cache
def stepper(kind):
    """The disc, compiled for a kind of obstacles."""
    example = {
        "points": lambda: cj.Obstacles(np.zeros((360, 2)), 0.0),
        "scan": lambda: cj.Obstacles.scan(np.ones(360), AROUND, 5.0),
        "field": lambda: cj.Obstacles.field(np.ones((121, 81)), [0, 0], 0.05),
    }
    return cj.compile(disc(noisy=kind != "field"), obstacles=example[kind]())


def driven(step, x, pilot, sensor, steps):
    """The states, inputs and statuses of a run. `pilot` and `sensor` are functions of (x, k)."""
    x, log = np.asarray(x, float), []
    for k in range(steps):
        out = step(x, pilot(x, k), obstacles=sensor(x, k))
        log.append((x, out.u, out.status))
        x = np.r_[x[:2] + DT * x[2:] + DT**2 / 2 * out.u, x[2:] + DT * out.u]
    return map(np.array, zip(*log, strict=True))


def toward(goal):
    return lambda x, k: 4 * (np.subtract(goal, x[:2]) - x[2:])


def at_random(rng, steps, holds=30):
    pushes = 2 * ACCELERATION * rng.normal(size=(steps // holds + 1, 2))
    return lambda x, k: pushes[k // holds]


def ranges_to(walls, place, angles):
    """Along each beam, the distance to the nearest of some segments, of shape (count, 2, 2)."""
    (ax, ay), (ex, ey) = (walls[:, 0] - place).T, (walls[:, 1] - walls[:, 0]).T
    dx, dy = np.cos(angles)[:, None], np.sin(angles)[:, None]
    with np.errstate(divide="ignore", invalid="ignore"):
        across = dx * ey - dy * ex
        far, share = (ax * ey - ay * ex) / across, (ax * dy - ay * dx) / across
    return np.min(np.where((far > 0) & (share >= 0) & (share <= 1), far, np.inf), axis=1)


def noisy_ring(seed, steps):
    """Pushed at 360 points with 1 cm of noise: the gaps, the statuses and the input's jumps."""
    rng, ring = np.random.default_rng(seed), 2 * np.c_[np.cos(AROUND), np.sin(AROUND)]
    push = ACCELERATION * ring[rng.integers(360)] / 2

    def sensor(x, k):
        noise = 0.01 * rng.normal(size=ring.shape)
        noise *= np.minimum(1, ERROR / np.linalg.norm(noise, axis=1, keepdims=True))
        return {"centres": ring + noise, "radii": 0.0}

    xs, us, statuses = driven(stepper("points"), np.zeros(4), lambda x, k: push, sensor, steps)
    jumps = np.linalg.norm(np.diff(us, axis=0), axis=1) / ACCELERATION
    gaps = 2 - RADIUS - np.linalg.norm(xs[:, :2], axis=1)
    return gaps, statuses, np.sqrt(np.mean(jumps**2))


def ring():
    runs = [noisy_ring(seed, 600) for seed in range(16)]
    gaps, statuses, jumps = map(np.array, zip(*runs, strict=True))
    return [
        judge("least gap to the noisy ring, cm", 100 * gaps.min(), least=0),
        judge("widest gap at rest, cm", 100 * gaps[:, 300:].max(), most=10),
        judge("calls that are not ok", np.count_nonzero(statuses), most=0),
        judge("change of the input in a call, rms % of its limit", 100 * jumps.max(), most=10),
    ]


def field_speed():
    """The Panda among three balls, given as such and as a field, under torques at random."""
    robot, rng = panda(), np.random.default_rng(0)
    centres = np.array([[0.5, 0.3, 0.4], [0.5, -0.3, 0.4], [0.0, 0.5, 0.7]])
    axis = np.linspace(-1.3, 1.3, 128)
    places = np.stack(np.meshgrid(axis, axis, axis, indexing="ij"), axis=-1)
    distances = np.min([np.linalg.norm(places - c, axis=-1) for c in centres], axis=0) - 0.12
    seen = {
        "three balls": cj.Obstacles(centres, 0.12),
        "a field of 128³": cj.Obstacles.field(distances, [-1.3] * 3, axis[1] - axis[0]),
    }
    limits = dict(inputs=robot.inputs, velocity=robot.velocity, dt=0.001)
    filt = cj.design(robot, robot.region, **limits, constraints=[cj.constraints.Avoid(robot.body)])
    call, poses = jax.jit(filt), filt.safe_set.sample(jax.random.key(0), 400)
    calls = [(x, jax.numpy.asarray(5 * rng.normal(size=7))) for x in poses]
    calls = [one for one in calls if all(call(*one, both).ok for both in seen.values())]
    sides = {
        name: lambda x, u, own=own: call(x, u, own).u.block_until_ready()
        for name, own in seen.items()
    }
    balls, field = in_blocks(sides, calls, 3).values()
    return [judge(f"the field over the balls, at {len(calls)} states", field / balls, most=1.5)]


def main():
    return all(ring() + field_speed())
