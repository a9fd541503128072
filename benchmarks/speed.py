"""Speed against cbfpy and qpax, as ratios from one run with every side jitted alike."""

import dataclasses
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import cbfjax as cj
from benchmarks import reference
from benchmarks.cases import arm_filter, panda_urdf, paper_policy, point_filter
from benchmarks.peers import cbfpy_filter, qpax_filter
from benchmarks.timing import interleaved, judge, medians


def half_constrained(filt, count):
    """Safe states, and nominal inputs scaled until the filter changes half of them."""
    xs = filt.safe_set.sample(jax.random.key(0), count)
    drifts, gains = jax.vmap(filt.system.affine)(xs)
    coasting = -jnp.linalg.solve(gains, drifts[..., None])[..., 0]
    pushes = jnp.linalg.solve(gains, jax.random.normal(jax.random.key(1), drifts.shape)[..., None])[
        ..., 0
    ]
    low, high, batched = 1e-2, 1e4, jax.jit(jax.vmap(filt))
    for _ in range(12):
        u_noms = coasting + np.sqrt(low * high) * pushes
        changed = np.mean(np.abs(batched(xs, u_noms).u - u_noms).max(axis=1) > 1e-9)
        low, high = (low, np.sqrt(low * high)) if changed > 0.5 else (np.sqrt(low * high), high)
    print(f"  {count:,} states, {changed:.0%} of them constrained")
    return xs, u_noms


def check_answers(name, answer, filt, xs, u_noms):
    """Hold a side to DAQP, on the program that it solves: cbfpy's α is fixed."""
    dynamics, errors = jax.jit(filt.system.affine), []
    for x, u_nom, u in zip(*map(np.array, (xs[:300], u_noms[:300], answer[:300])), strict=True):
        z = reference.filter_answer(
            filt, x, u_nom, lambda x: map(np.array, dynamics(x)), fixed_alpha="cbfpy" in name
        )
        errors.append(np.abs(u - z[:-2]).max() / (1 + np.abs(z[:-2]).max()))
    print(f"  {name:<34}against DAQP: median {np.median(errors):.0e}, worst {np.max(errors):.0e}")
    assert name != "cbfjax" or np.max(errors) < 1e-9


def compare_batches(filt, count, peers):
    xs, u_noms = half_constrained(filt, count)
    sides = {name: (jax.jit(jax.vmap(one)), xs, u_noms) for name, one in peers.items()}
    sides["cbfjax"] = jax.jit(jax.vmap(filt)), xs, u_noms
    sides["cbfjax, float32"] = sides["cbfjax"][0], xs.astype("float32"), u_noms.astype("float32")
    for name, (function, *args) in sides.items():
        answer = function(*args)
        check_answers(name, getattr(answer, "u", answer), filt, xs, u_noms)
    times = medians(sides, 11, count)
    return {name: times[name] / times["cbfjax"] for name in peers}


def single_calls():
    """Our whole result against the peer's bare array, each waited for, over many states."""
    met = []
    for name, filt in ("arm", arm_filter()), ("7 joints", panda_filter()):
        xs, u_noms = half_constrained(filt, 200)
        sides = {"cbfjax": jax.jit(filt), "peer": jax.jit(cbfpy_filter(filt, "elastiqp"))}
        rounds = [
            interleaved({side: (f, x, u_nom) for side, f in sides.items()}, 15)
            for x, u_nom in zip(xs, u_noms, strict=True)
        ]
        ours, theirs = (1e6 * np.percentile([r[side] for r in rounds], [50, 99]) for side in sides)
        print(f"  median, 99th: cbfjax {ours.round(1)} µs, cbfpy + ElastiQP {theirs.round(1)} µs")
        for which, ratio in zip(("median", "99th percentile"), ours / theirs, strict=True):
            met.append(judge(f"{name}, one call, {which}, our time over theirs", ratio, most=1))
    return met


def single_calls_without_threads():
    """The same with JAX's asynchronous dispatch off for both, which must be set at start-up."""
    program = (
        "import jax; jax.config.update('jax_cpu_enable_async_dispatch', False);"
        "from benchmarks.speed import single_calls; single_calls()"
    )
    subprocess.run([sys.executable, "-c", program], check=True)
    return []


def panda_filter():
    robot = cj.systems.from_urdf(panda_urdf())
    return cj.SafetyFilter(robot, cj.SafeSet(robot.region, 0.5, 0.02, robot.velocity), robot.inputs)


def arm():
    filt = arm_filter()
    peers = {
        "cbfpy + ElastiQP": cbfpy_filter(filt, "elastiqp"),
        "cbfpy + qpax": cbfpy_filter(filt, "qpax"),
        "qpax on our program": qpax_filter(filt, "e"),
    }
    ratios = compare_batches(filt, 16384, peers)
    print(f"       arm, against qpax on our program: {ratios['qpax on our program']:.2f}")
    return [
        judge("arm, against cbfpy + ElastiQP", ratios["cbfpy + ElastiQP"], 10),
        judge("arm, against cbfpy + qpax", ratios["cbfpy + qpax"], 40),
    ]


def seven_joints():
    filt = panda_filter()
    ratios = compare_batches(filt, 4096, {"cbfpy + ElastiQP": cbfpy_filter(filt, "elastiqp")})
    return [judge("7 joints, against cbfpy + ElastiQP", ratios["cbfpy + ElastiQP"], 3)]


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


def closed_loop():
    filt = arm_filter(3.0)
    x0, peer = filt.safe_set.sample(jax.random.key(0), 4096), cbfpy_filter(filt, "elastiqp")
    sides = {
        name: (jax.jit(jax.vmap(lambda x0, control=control: rollout(control, x0, 1000))), x0)
        for name, control in (("cbfjax", lambda x, u: filt(x, u).u), ("cbfpy + ElastiQP", peer))
    }
    held = arm_filter(3.0, dt=0.005)
    sides["cbfjax.evaluate"] = (lambda: cj.evaluate(held, paper_policy, runs=4096, t1=5.0).runs,)
    times = {name: 1e6 * np.median(t) / 4096e3 for name, t in interleaved(sides, 3).items()}
    print("  µs a step: " + ", ".join(f"{name} {time:.2f}" for name, time in times.items()))
    theirs = times["cbfpy + ElastiQP"]
    print(f"       evaluate, against that loop on cbfpy: {theirs / times['cbfjax.evaluate']:.2f}")
    return [
        judge(
            "closed loop, against cbfpy + ElastiQP", times["cbfpy + ElastiQP"] / times["cbfjax"], 6
        )
    ]


def gradient():
    x0 = arm_filter(3.0).safe_set.sample(jax.random.key(0), 256)

    def cost(make_control):
        def of(parameters):
            filt = arm_filter(parameters[0])
            filt = dataclasses.replace(
                filt, safe_set=dataclasses.replace(filt.safe_set, epsilon=parameters[1])
            )
            return jnp.mean(jax.vmap(lambda x: rollout(make_control(filt), x, 200))(x0) ** 2)

        return of

    ours, point = cost(lambda filt: lambda x, u: filt(x, u).u), jnp.array([3.0, 0.1])
    sides = {
        "forward": (jax.jit(ours), point),
        "gradient": (jax.jit(jax.grad(ours)), point),
        'gradient with qpax (backend="i")': (
            jax.jit(jax.grad(cost(lambda f: qpax_filter(f, "i")))),
            point,
        ),
    }
    forward, backward, peer = medians(sides, 5, 256 * 200).values()
    return [
        judge("gradient of a rollout, over its forward pass", backward / forward, most=4),
        judge("gradient, against qpax", peer / backward, 10),
    ]


def pillars(side):
    """A hall with side × side pillars, each turned and moved a little."""
    rng, holes = np.random.default_rng(0), []
    for centre in 4 * np.indices((side, side)).reshape(2, -1).T + 2:
        angles = rng.uniform(0, 2 * np.pi) + np.pi / 2 * np.arange(4)
        holes.append(centre + rng.uniform(-0.4, 0.4, 2) + np.c_[np.cos(angles), np.sin(angles)])
    return cj.Region.from_polygon(4 * side * np.array([(0, 0), (1, 0), (1, 1), (0, 1)]), holes)


def map_size():
    sides = {}
    for region in pillars(3), pillars(7):
        filt = point_filter(region, dt=0.05)
        sides[f"{len(region.cells)} cells"] = jax.jit(jax.vmap(filt)), *half_constrained(filt, 8192)
    small, large = medians(sides, 11, 8192).values()
    return [judge("a large map over a small one", large / small, most=3)]


def one_bad_state():
    filt = arm_filter(1.0, inputs=cj.Box(-20, 20))
    xs, u_noms = half_constrained(filt, 10_000)
    batched, corner = jax.jit(jax.vmap(filt)), jnp.array([np.pi / 2 - 0.1, np.pi / 2 - 0.05, 0, 0])
    sides = {
        "clean": (batched, xs, u_noms),
        "one degenerate": (batched, xs.at[0].set(corner), u_noms.at[0].set(1e9)),
        "one infeasible": (batched, xs.at[0, 2:].set(90.0), u_noms),
    }
    clean, *bad = medians(sides, 21, 10_000).values()
    return [judge("one bad state, over a clean batch", max(bad) / clean, most=1.5)]


def command_line():
    with tempfile.TemporaryDirectory() as folder:
        environment = {k: v for k, v in os.environ.items() if not k.startswith(("XLA", "JAX"))}
        environment |= {"XDG_CACHE_HOME": folder, "PYTHONPATH": str(Path(cj.__file__).parents[1])}
        seconds, compiled = [], []
        for _ in range(2):
            start = time.perf_counter()
            command = [sys.executable, "-m", "cbfjax", "run", "arm"]
            subprocess.run(command, cwd=folder, env=environment, check=True, capture_output=True)
            seconds.append(time.perf_counter() - start)
            compiled.append(len(list(Path(folder, "cbfjax").iterdir())))
    print(f"  cold {seconds[0]:.1f} s, then {seconds[1]:.1f} s")
    return [
        judge("cbfjax run arm, cold, in seconds", seconds[0], most=30),
        judge("programs compiled the second time", compiled[1] - compiled[0], most=0),
    ]


PARTS = (
    arm,
    seven_joints,
    single_calls,
    single_calls_without_threads,
    closed_loop,
    gradient,
    map_size,
    one_bad_state,
    command_line,
)


def main():
    met = []
    for part in PARTS:
        print(part.__name__.replace("_", " "), flush=True)
        met += part()
    return all(met)
