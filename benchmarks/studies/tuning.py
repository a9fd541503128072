"""`tune` against a grid, where the best (γ, ε) lies inside it."""

import jax
import jax.numpy as jnp
import numpy as np

import cbfjax as cj
from benchmarks.cases import point_filter
from cbfjax._filter.filter import with_safe_set

GAMMAS, EPSILONS, T1, BATCH, STEPS = (0.5, 12.0), (0.01, 1.0), 4.0, 32, 140
STARTS = [(0.8, 0.02), (10.0, 0.05), (2.0, 0.9)]
LOSS = {"tracking": 1.0, "effort": 0.02, "margin": 30.0, "clearance": 0.05}
REGION = cj.Region.box([-1], [1])
WORLD = cj.Uncertainty(disturbance=3.0, disturbance_period=0.5)


def reference(t):
    return 1.3 * jnp.sin(1.5 * t)[None]


def policy(t, x):
    return 16 * (reference(t) - x[:1]) - 4 * x[1:]


def initial_states(seed, count):
    return np.c_[np.random.default_rng(seed).uniform(-0.3, 0.3, count), np.zeros(count)]


def start_filter(gamma, epsilon, solver=None):
    return point_filter(REGION, gamma, epsilon, dt=0.02, gains=cj.Gains(10.0, 100.0), solver=solver)


@jax.jit
def judged_loss(gamma, epsilon):
    """The same loss, written out from the samples, on 256 runs that tuning never sees."""
    filt = with_safe_set(start_filter(1.0, 0.1), gamma=gamma, epsilon=epsilon)

    def one(x0, key):
        run = cj.simulate(filt, policy, x0, T1, uncertainty=WORLD, key=key, step=0.02)
        terms = (
            LOSS["tracking"] * (run.xs[:, 0] - jax.vmap(reference)(run.ts)[:, 0]) ** 2
            + LOSS["effort"] * run.us[:, 0] ** 2
            + LOSS["margin"] * jnp.maximum(LOSS["clearance"] - run.margins, 0)
        )
        return terms[:-1].mean()

    return jax.vmap(one)(initial_states(1, 256), jax.random.split(jax.random.key(9), 256)).mean()


def grid(size):
    """The least loss on a logarithmic grid, and its row and column. Points with γδ ≤ ε are out."""
    losses = np.array(
        [
            [judged_loss(g, e) if e < g else np.inf for e in np.geomspace(*EPSILONS, size)]
            for g in np.geomspace(*GAMMAS, size)
        ]
    )
    return float(losses.min()), np.unravel_index(losses.argmin(), losses.shape)


def tuned(start, solver=None):
    loss, x0 = cj.Loss(reference=reference, **LOSS), initial_states(0, 512)
    filt = start_filter(*start, solver)
    return cj.tune(
        filt, policy, loss, x0=x0, t1=T1, steps=STEPS, batch=BATCH, uncertainty=WORLD, step=0.02
    )


def main():
    best, place = grid(40)
    print(f"40 × 40 grid: least loss {best:.5f} at row {place[0]}, column {place[1]}")
    passed = all(0 < index < 39 for index in place)
    for start, solver in [*((start, None) for start in STARTS), (STARTS[0], cj.solvers.Qpax())]:
        result = tuned(start, solver)
        found = float(result.filter.safe_set.gamma), float(result.filter.safe_set.epsilon)
        excess, share = float(judged_loss(*found)) / best - 1, result.rollouts / (1600 * BATCH)
        print(
            f"from {start} with {type(result.filter.solver).__name__}: "
            f"({found[0]:.4f}, {found[1]:.4f}), "
            f"{excess:+.2%} on the grid's best, "
            f"with {share:.1%} of a grid of {BATCH} runs a point"
        )
        passed &= excess <= 0.01 and share <= 0.1
    return passed
