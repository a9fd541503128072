"""The falsifier against random runs, where failures are rare."""

import jax

import cbfjax as cj
from benchmarks.cases import point_filter

WORLD = cj.Uncertainty(disturbance=1.4, disturbance_period=0.1)
OPTIONS = {"t1": 3.0, "uncertainty": WORLD, "step": 0.05}


def policy(t, x):
    return [2.0]


def case():
    return point_filter(cj.Region.box([-1], [1]), dt=0.05, gains=cj.Gains(10.0, 100.0))


def main():
    result = cj.evaluate(case(), policy, runs=2_000_000, **OPTIONS)
    print(
        f"random: {result.unsafe} of {result.runs:,} runs fail, "
        f"a chance below {result.upper_bound:.2g}"
    )
    found = [cj.falsify(case(), policy, key=jax.random.key(seed), **OPTIONS) for seed in range(10)]
    saving = 1 / result.upper_bound / found[0].rollouts
    print(
        f"falsifier: {sum(one.found for one in found)} of 10 seeds find a failure in "
        f"{found[0].rollouts} rollouts, at least {saving:.0f}× fewer"
    )
    return result.upper_bound < 1e-4 and all(one.found for one in found) and saving >= 100
