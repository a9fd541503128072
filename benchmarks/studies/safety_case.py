"""Planted causes for `explain`, a closed form for `compare`, and what metrics cost."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import cbfjax as cj
from benchmarks.cases import arm_filter, paper_policy, point_filter
from benchmarks.timing import judge, medians

NAMES = "abcdefghij"
# Each is a share of the runs, from scores p and q that are uniform on (0, 1).
SHAPES = {
    "threshold": lambda p, q: p > 0.96,
    "band": lambda p, q: abs(p - 0.4) < 0.02,
    "corner": lambda p, q: (p > 0.8) & (q < 0.2),
    "sum": lambda p, q: p + q > 1.72,
    "opposite corners": lambda p, q: (2 * p - 1) * (2 * q - 1) > 0.6,  # no effect on average
}
_PAIRS = "corner", "sum", "opposite corners"
_STRAY = 0.005  # the share of runs that fail whatever their parameters


class Planted(eqx.Module):
    """A policy that drives out of the region if its parameters have the planted shape."""

    parameters: dict
    causes: jax.Array
    shape: jax.Array  # an index of SHAPES, or −1 for none
    stray: jax.Array

    def __call__(self, t, x, key):
        p, q = jnp.stack([self.parameters[name] for name in NAMES])[self.causes]
        is_planted = jnp.stack([*(one(p, q) for one in SHAPES.values()), False])[self.shape]
        fails = is_planted | (jax.random.uniform(key) < self.stray)
        return jnp.where(fails, 10.0, 0.0)[None]


def planted(shape, seed, runs=3000):
    """The explanation, and the names of the true causes."""
    causes = np.random.default_rng(seed).choice(len(NAMES), 2, replace=False)
    index, stray = (-1, 0.04) if shape is None else (list(SHAPES).index(shape), _STRAY)
    parameters = {name: jnp.zeros(()) for name in NAMES}
    policy = Planted(parameters, jnp.asarray(causes), jnp.asarray(index), jnp.asarray(stray))
    result = cj.evaluate(
        point_filter(cj.Region.box([-1], [1]), dt=1.0, gamma=1.0),
        policy,
        key=jax.random.key(seed),
        x0=np.random.default_rng(seed).uniform(-0.1, 0.1, (runs, 2)),
        t1=1.0,
        step=1.0,
        filtered=False,
        draws=dict.fromkeys(NAMES, stats.uniform()),
        per_run=True,
    )
    count = 0 if shape is None else 2 if shape in _PAIRS else 1
    return cj.explain(result), {NAMES[k] for k in causes[:count]}


def causes():
    first = whole = 0
    for seed, shape in enumerate(4 * list(SHAPES)):
        why, true = planted(shape, seed)
        first += bool(why.ranking) and why.ranking[0] in true
        whole += set(why.ranking) == true
        print(f"  {shape} of {sorted(true)}: {why.ranking}; {why.rule}", flush=True)
    alarms = sum(bool(planted(None, 100 + seed)[0].ranking) for seed in range(20))
    print(f"  the ranking is exactly the causes in {whole} of 20")
    return [
        judge("of 20 planted causes, those that rank first", first, 19),
        judge("of 20 problems with no cause, those that name one", alarms, most=0),
    ]


def coast(t, x):
    return jnp.zeros(1)


def nudge(t, x):
    return jnp.full(1, -0.1)


def steady(t, x, key):
    return jax.random.normal(key)


def end_squared(run):
    return run.xs[-1, 0] ** 2


def paired(seed, runs=400):
    """Which intervals cover. In a second the robot moves by half the force, z or z − 0.1."""
    filt = point_filter(cj.Region.box([-100], [0.75]), dt=1.0, gamma=1.0)
    both = cj.compare(
        {"coast": (filt, coast), "nudge": (filt, nudge)},
        key=jax.random.key(seed),
        runs=runs,
        x0=[0.0, 0.0],
        t1=1.0,
        step=1.0,
        filtered=False,
        uncertainty=cj.Uncertainty(disturbance=steady),
        metrics={"end": end_squared},
    )
    truths = {"unsafe": stats.norm.sf(1.6) - stats.norm.sf(1.5), "end": 0.1**2 / 4}
    found = both.differences["nudge"]
    return [found[k].interval[0] <= truth <= found[k].interval[1] for k, truth in truths.items()]


def top_speed(run):
    return jnp.max(jnp.abs(run.xs[:, run.xs.shape[1] // 2 :]))


def roughness(run):
    return jnp.mean(jnp.diff(run.us, axis=0) ** 2)


def five_metrics(filt):
    goal = np.mean(filt.safe_set.region.bounds, axis=0)
    return {
        "energy": cj.metrics.energy,
        "filtered": cj.metrics.share_filtered,
        "time": cj.metrics.time_to_goal(goal, 0.3),
        "speed": top_speed,
        "roughness": roughness,
    }


def cost(name, filt, policy, **options):
    five = five_metrics(filt)

    def evaluate(metrics):
        return cj.evaluate(filt, policy, metrics=metrics, **options).unsafe

    times = medians({"none": (evaluate, None), "five": (evaluate, five)}, 7, options["runs"])
    return judge(f"{name}: five metrics, over none", times["five"] / times["none"], most=1.2)


def costs():
    met = [cost("the arm", arm_filter(dt=0.005), paper_policy, runs=8192, t1=5.0)]
    for name in "wind", "corridor":
        one = cj.load_scenario(name)
        met.append(cost(name, one.filter, one.policy, runs=2048, **one.options))
    return met


def main():
    covered = np.sum([paired(seed) for seed in range(100)], axis=0)
    met = [
        judge(f"of 100 paired intervals for {name}, those that cover", count, 90)
        for name, count in zip(("a share of unsafe runs", "a mean"), covered, strict=True)
    ]
    return all([*met, *causes(), *costs()])
