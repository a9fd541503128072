"""`estimate_risk` against closed forms, and with the filter on against plain runs."""

import math
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from scipy.stats import binomtest, norm

import cbfjax as cj
from benchmarks.cases import point_filter

DT, HOLDS = 0.1, 10
# The distance that a unit force in each hold has added by the end.
LEVERS = DT**2 * (np.arange(HOLDS, 0, -1) - 0.5)
# A far wall behind, so that only one side can be reached.
OPTIONS = {"x0": [0.0, 0.0], "t1": DT * HOLDS, "step": DT, "filtered": False, "chunk": 1024}


def idle(t, x):
    return jnp.zeros(1)


def follower(t, x):
    """Pushes by its measured position for one hold, so that only the first noise matters."""
    return jnp.where(t < DT / 2, x[:1], 0)


def steady(t, x, key):
    return jax.random.normal(key)


def gusts(t, x, key):
    return jax.random.normal(jax.random.fold_in(key, (t / DT).astype(int)))


def bursts(t, x, key):
    """Calm but for one run in twenty, so that most runs tie."""
    rare, size = jax.random.split(key)
    return jax.random.bernoulli(rare, 0.05) * jax.random.normal(size)


def wall_at(distance):
    return point_filter(cj.Region.box([-100], [distance]), dt=DT)


def cases(risk):
    """(filter, policy, world) by name, each of which leaves its region with this probability."""
    far = norm.isf(risk)
    # Uniform forces pass the wall in a corner of their cube, a simplex to within 0.2% here.
    levers = np.array([7, 5, 3, 1]) / 32
    short = (risk * math.factorial(4) * np.prod(2 * levers)) ** (1 / 4)
    return {
        "one normal": (far / 2, idle, {"disturbance": steady}),
        "noise": (far * LEVERS[0], follower, {"noise": 1.0}),
        "ties": (norm.isf(risk / 0.05) / 2, idle, {"disturbance": bursts}),
        "four uniforms": (0.5 - short, idle, {"disturbance": 1.0, "disturbance_period": 0.25}),
        "ten normals": (far * np.linalg.norm(LEVERS), idle, {"disturbance": gusts}),
    }


def estimate(name, risk, seed, **options):
    distance, policy, world = cases(risk)[name]
    options = OPTIONS | ({"step": 0.05} if name == "four uniforms" else {}) | options
    key, world = jax.random.key(seed), cj.Uncertainty(**world)
    return cj.estimate_risk(wall_at(distance), policy, key=key, uncertainty=world, **options)


def in_the_plane(t, x):
    return jnp.zeros(2)


def normal_both_ways(t, x, key):
    return jax.random.normal(key, (2,))


def bounded_and_normal(t, x, key):
    first, second = jax.random.split(key)
    return jnp.stack([jax.random.uniform(first, minval=-1), jax.random.normal(second)])


class Scaled(eqx.Module):
    """Its sizes are arrays, so cases that differ only in them share one compiled program."""

    force: Callable
    sizes: jax.Array

    def __call__(self, t, x, key):
        return self.sizes * self.force(t, x, key)


def hiding_cases(risk):
    """(filter, world) by name. A unit force moves the robot by 0.5, and the nearest wall or side
    is the least likely to be reached."""

    def calm_along_x(force, spread):
        return cj.Uncertainty(disturbance=Scaled(force, jnp.array([spread, 1.0])))

    def room(near, far, **options):
        return point_filter(cj.Region.box([-9, -far], [near, far]), dt=0.5, **options)

    rare, far = norm.isf(risk / 1000), norm.isf(0.999 * risk / 2)
    wind, alone = calm_along_x(normal_both_ways, 0.05), norm.isf(risk / 2)
    speeds = cj.Box([-9, -far], [0.05 * rare, far])
    # Two slabs along the sides, and one ahead, which the ball's surface meets as it would a wall.
    centres = [[0.025 * rare + 1.1, 0], [0, far / 2 + 1.1], [0, -far / 2 - 1.1]]
    slabs = cj.Obstacles.boxes(centres, [[1, 9], [9, 1], [9, 1]])
    hall = cj.SafeSet(
        cj.Region.box([-30, -30], [30, 30]),
        2.0,
        0.01,
        constraints=[cj.constraints.Avoid(cj.Body.ball(0.1), slabs)],
    )
    return {
        "a near wall": (room(0.025 * rare, far / 2), wind),
        "a wall just out of reach": (
            room(0.0251, alone / 2),
            calm_along_x(bounded_and_normal, 0.05),
        ),
        "a wall that nothing pushes at": (room(0.05, alone / 2), calm_along_x(normal_both_ways, 0)),
        "a near obstacle": (cj.SafetyFilter(cj.systems.DoubleIntegrator(2), hall, dt=0.5), wind),
        "a near speed limit": (room(9, 9, velocity=speeds), wind),
    }


def estimate_hidden(name, risk, seed, **options):
    filt, world = hiding_cases(risk)[name]
    options = OPTIONS | {"x0": np.zeros(4), "step": 0.5, "uncertainty": world} | options
    return cj.estimate_risk(filt, in_the_plane, key=jax.random.key(seed), **options)


def pushing(t, x):
    return jnp.full(1, 3.0)


def wind(t, x, key):
    return 0.5 * gusts(t, x, key)


def filtered_case(stand_off=0.18):
    """Drawn starts, gusts, noise and an unknown mass, against a filter designed for none."""
    line, point = cj.Region.box([0], [1]), cj.systems.DoubleIntegrator(1)
    filt = cj.design(point, line, inputs=cj.Ball(3.0), dt=DT, rule="bounded", stand_off=stand_off)
    world = cj.Uncertainty(disturbance=wind, noise=0.002, spread={"mass": 0.1})
    return filt, {"t1": 1.5, "step": DT, "uncertainty": world, "chunk": 1024}


def against_closed_form(name, risk, repeats=100, **options):
    own = estimate if name in cases(risk) else estimate_hidden
    found = [own(name, risk, seed, **options) for seed in range(repeats)]
    ratios = np.array([(one.probability or 0) / risk for one in found])
    covered = sum(one.interval[0] <= risk <= one.interval[1] for one in found)
    print(
        f"{name}, {risk:g}: {ratios.min():.2f} to {ratios.max():.2f} of it, mean "
        f"{ratios.mean():.2f}; {covered} of {repeats} intervals cover; at most "
        f"{max(one.runs for one in found):,} runs",
        flush=True,
    )
    return ratios.min() >= 0.5 and ratios.max() <= 2 and covered >= 0.9 * repeats


def against_plain_runs(runs):
    filt, options = filtered_case()
    risk = cj.estimate_risk(filt, pushing, **options)
    plain = cj.evaluate(filt, pushing, key=jax.random.key(1), runs=runs, **options)
    low, high = binomtest(plain.unsafe, runs).proportion_ci()
    print(
        f"filter on: {risk.probability:.3g} ({risk.interval[0]:.3g} to {risk.interval[1]:.3g}) "
        f"from {risk.runs:,} runs; {plain.unsafe} of {runs:,} plain runs ({low:.3g} to {high:.3g})"
    )
    return low <= risk.interval[1] and risk.interval[0] <= high


def main():
    """The rarest burst needs the 10⁶ runs that the target allows. The rest get the default."""
    budgets = {("ties", 1e-9): {"runs": 10**6}}
    met = [
        against_closed_form(name, risk, **budgets.get((name, risk), {}))
        for name in (*cases(1e-3), *hiding_cases(1e-3))
        for risk in (1e-3, 1e-6, 1e-9)
    ]
    return all([*met, against_plain_runs(10**7)])
