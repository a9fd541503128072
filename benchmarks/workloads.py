"""The states and loops that are timed."""

import jax
import jax.numpy as jnp
import numpy as np

import cbfjax as cj
from benchmarks.cases import panda_urdf, paper_policy


def half_changed(filt, xs, *arguments):
    """A batched call, `xs`, and inputs around those that coast, of which the call changes half."""
    drifts, gains = jax.jit(jax.vmap(filt.system.affine))(xs)
    draws = jax.random.normal(jax.random.key(1), drifts.shape)
    coasting, pushes = (jnp.linalg.solve(gains, a[..., None])[..., 0] for a in (-drifts, draws))
    low, high, batched = 1e-2, 1e4, jax.jit(jax.vmap(lambda x, u: filt(x, u, *arguments).u))
    for _ in range(12):
        u_noms = coasting + np.sqrt(low * high) * pushes
        changed = np.mean(np.abs(batched(xs, u_noms) - u_noms).max(axis=1) > 1e-9)
        low, high = (low, np.sqrt(low * high)) if changed > 0.5 else (np.sqrt(low * high), high)
    print(f"  {len(xs):,} states, {changed:.0%} of them constrained")
    return batched, xs, u_noms


def half_constrained(filt, count):
    """The same for safe states drawn at random, without the call."""
    return half_changed(filt, filt.safe_set.sample(jax.random.key(0), count))[1:]


def panda_filter():
    robot = cj.systems.from_urdf(panda_urdf())
    return cj.SafetyFilter(robot, cj.SafeSet(robot.region, 0.5, 0.02, robot.velocity), robot.inputs)


def rollout(control, x0, steps, dt=0.005):
    """One loop for every side: the paper's policy, a held input and an RK4 step of the arm."""
    plant = cj.systems.TwoLinkArm()

    def step(x, t):
        u = control(x, paper_policy(t, x))
        slope, total = jnp.zeros_like(x), x
        for reach, weight in (0, 1 / 6), (1 / 2, 1 / 3), (1 / 2, 1 / 3), (1, 1 / 6):
            stage = x + reach * dt * slope
            slope = jnp.concatenate([stage[2:], plant.acceleration(stage, u)])
            total = total + weight * dt * slope
        return total, None

    return jax.lax.scan(step, x0, dt * jnp.arange(steps))[0]
