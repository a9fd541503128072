"""Noisy obstacles, scans and distance fields."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import cbfjax as cj
from benchmarks.hostile import coast
from benchmarks.timing import judge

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


def driven(filt, starts, pilot, sensor, steps):
    """The states and results of runs. `pilot` and `sensor` are functions of (x, step, key)."""

    def run(x0, key):
        def step(x, k):
            out = filt(x, pilot(x, k, key), sensor(x, k, jax.random.fold_in(key, k)))
            return coast(x, out.u, filt.dt), (x, out)

        return jax.lax.scan(step, x0, jnp.arange(steps))[1]

    keys = jax.random.split(jax.random.key(0), len(starts))
    return jax.device_get(jax.jit(jax.vmap(run))(jnp.asarray(starts, float), keys))


def noisy_ring(runs, steps):
    """Pushed at a ring of 360 points with 1 cm of noise: gaps, `ok`, and the input's jumps."""
    ring = 2 * np.c_[np.cos(AROUND), np.sin(AROUND)]

    def sensor(x, k, key):
        noise = 0.01 * jax.random.normal(key, ring.shape)
        noise *= jnp.minimum(1, ERROR / jnp.linalg.norm(noise, axis=1, keepdims=True))
        return cj.Obstacles(ring + noise, 0.0)

    def pilot(x, k, key):
        push = jax.random.normal(key, (2,))
        return ACCELERATION * push / jnp.linalg.norm(push)

    xs, out = driven(disc(), np.zeros((runs, 4)), pilot, sensor, steps)
    jumps = np.linalg.norm(np.diff(out.u[:, steps // 2 :], axis=1), axis=-1) / ACCELERATION
    gaps = 2 - RADIUS - np.linalg.norm(xs[..., :2], axis=-1)
    return gaps, out.ok, np.sqrt(np.mean(jumps**2, axis=1))


def ring():
    gaps, ok, jumps = noisy_ring(64, 600)
    return [
        judge("least gap to the noisy ring, cm", 100 * gaps.min(), least=0),
        judge("widest gap at rest, cm", 100 * gaps[:, 300:].max(), most=10),
        judge("calls that are not ok", np.sum(~ok), most=0),
        judge("change of the input in a call, rms % of its limit", 100 * jumps.max(), most=10),
    ]


def main():
    return all(ring())
