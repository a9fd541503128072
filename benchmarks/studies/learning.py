"""A network trained through the corridor's filter, against one that is only filtered afterwards."""

import time

import equinox as eqx
import jax
import jax.numpy as jnp

import cbfjax as cj

GOAL, T1 = (6.75, 5.0), 8.0


class Network(eqx.Module):
    layers: eqx.nn.MLP

    def __init__(self, key):
        self.layers = eqx.nn.MLP(4, 2, 32, 2, jax.nn.tanh, key=key)

    def __call__(self, t, x):
        return 6 * jnp.tanh(self.layers((x - jnp.array([4.0, 3, 0, 0])) / 2.5))


def train(filt, seed, filtered, steps=300):
    loss, key = cj.Loss(tracking=1.0, effort=0.02, reference=GOAL), jax.random.key(seed)
    options = {"t1": T1, "steps": steps, "batch": 32, "step": filt.dt, "filtered": filtered}
    return cj.tune(filt, Network(key), loss, learn=["policy"], key=key, **options)


@eqx.filter_jit
def cost_when_filtered(filt, policy):
    def one(x0):
        run = cj.simulate(filt, policy, x0, T1, step=filt.dt)
        errors = run.xs[:-1, :2] - jnp.array([GOAL])
        return jnp.mean(jnp.sum(errors**2 + 0.02 * run.us[:-1] ** 2, axis=1))

    resting = filt.safe_set.sample(jax.random.key(99), 1024).at[:, 2:].set(0)
    safe = jax.vmap(filt.safe_set.barrier)(resting) >= 0
    return jnp.mean(jax.vmap(one)(resting), where=safe)


def main():
    corridor, passed = cj.load_scenario("corridor").filter, True
    safe_set = cj.SafeSet(corridor.safe_set.region, 2.0, 0.1, corridor.safe_set.velocity)
    filt = cj.SafetyFilter(corridor.system, safe_set, corridor.inputs, corridor.dt)
    for seed in range(3):
        for filtered in True, False:
            start = time.perf_counter()
            result = train(filt, seed, filtered)
            seconds, unsafe = time.perf_counter() - start, int(result.history.unsafe.sum())
            print(
                f"seed {seed}, trained {'through' if filtered else 'without'} the filter: cost "
                f"{cost_when_filtered(filt, result.policy):.3f}, "
                f"{unsafe} unsafe training runs, {seconds:.0f} s"
            )
            passed &= not filtered or (unsafe == 0 and seconds < 300)
    return passed
