"""The headline table: ratios from one run, with every side jitted alike."""

import dataclasses
import os

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import cbfjax as cj
from benchmarks import reference
from benchmarks.cases import arm_filter, paper_policy
from benchmarks.peers import cbfpy_filter
from benchmarks.timing import compiled_plain, in_blocks, interleaved, judge, medians
from benchmarks.workloads import half_constrained, panda_filter, rollout

ON_CPU = jax.default_backend() == "cpu"
# ElastiQP, the quicker of cbfpy's solvers, has no GPU form.
BACKEND, PEER = ("elastiqp", "cbfpy + ElastiQP") if ON_CPU else ("qpax", "cbfpy + qpax")


def check_answers(name, answer, filt, xs, u_noms):
    """Hold a side to DAQP, on the program that it solves: cbfpy's α is fixed."""
    dynamics, errors = jax.jit(filt.system.affine), []
    for x, u_nom, u in zip(*map(np.array, (xs[:300], u_noms[:300], answer[:300])), strict=True):
        z = reference.filter_answer(
            filt, x, u_nom, lambda x: map(np.array, dynamics(x)), fixed_alpha="cbfpy" in name
        )
        errors.append(np.abs(u - z[:-2]).max() / (1 + np.abs(z[:-2]).max()))
    print(f"  {name:<34}against DAQP: median {np.median(errors):.0e}, worst {np.max(errors):.0e}")
    assert name not in ("cbfjax", "cbfjax, plain vmap") or np.max(errors) < 1e-9


def compare_batches(filt, count, backends, plain):
    xs, u_noms = half_constrained(filt, count)
    sides = {name: jax.jit(jax.vmap(cbfpy_filter(filt, one))) for name, one in backends.items()}
    sides["cbfjax"] = jax.jit(jax.vmap(filt))
    if plain:
        sides["cbfjax, plain vmap"] = compiled_plain(jax.vmap(filt), xs, u_noms)
    sides = {name: (function, xs, u_noms) for name, function in sides.items()}
    for name, (function, *args) in sides.items():
        answer = function(*args)
        check_answers(name, getattr(answer, "u", answer), filt, xs, u_noms)
    return medians(
        sides | {"dynamics alone": (jax.jit(jax.vmap(filt.system.affine)), xs)}, 9, count
    )


def arm():
    times = compare_batches(arm_filter(), 16384, {PEER: BACKEND, "cbfpy + qpax": "qpax"}, True)
    return [
        judge(f"arm, against {PEER}", times[PEER] / times["cbfjax"], 20),
        judge("arm, against cbfpy + qpax", times["cbfpy + qpax"] / times["cbfjax"], 40),
        judge(f"arm, plain vmap, against {PEER}", times[PEER] / times["cbfjax, plain vmap"], 8),
    ]


def seven_joints():
    times = compare_batches(panda_filter(), 4096, {PEER: BACKEND}, False)
    return [judge(f"7 joints, against {PEER}", times[PEER] / times["cbfjax"], 10)]


def single_calls():
    """NumPy in and out, on the CPU: our whole result against the peer's bare array."""
    met = []
    for name, filt in ("arm", arm_filter()), ("7 joints", panda_filter()):
        calls = list(zip(*map(np.array, half_constrained(filt, 500)), strict=True))
        with jax.default_device(jax.devices("cpu")[0]):
            peer = jax.jit(cbfpy_filter(filt, "elastiqp"))
            sides = {
                "cbfjax.compile": cj.compile(filt),
                "cbfpy + ElastiQP": lambda x, u_nom, peer=peer: np.asarray(peer(x, u_nom)),
            }
            ours, theirs = in_blocks(sides, calls, 20).values()
        met.append(
            judge(f"{name}, one call, our median time over theirs", ours / theirs, most=0.25)
        )
    return met


def learnt_dynamics():
    """The arm, with a network of two layers of 64 added to its drift."""
    plain, net = arm_filter(), eqx.nn.MLP(4, 2, 64, 2, jnp.tanh, key=jax.random.key(0))
    affine = plain.system.affine
    system = cj.systems.from_functions(
        lambda x: affine(x)[0] + net(x), lambda x: affine(x)[1], 2, 2
    )
    learnt, (xs, u_noms) = dataclasses.replace(plain, system=system), half_constrained(plain, 16384)
    print(f"  {cj.which_path(learnt)}")
    sides = {
        "plain filter": (jax.jit(jax.vmap(plain)), xs, u_noms),
        "network alone": (jax.jit(jax.vmap(lambda x: net(x))), xs),
        "filter with the network": (jax.jit(jax.vmap(learnt)), xs, u_noms),
    }
    *parts, whole = medians(sides, 9, len(xs)).values()
    return [judge("learnt dynamics, over the sum of the parts", whole / sum(parts), most=1.3)]


def new_constraints():
    """A point in a room, with round limits. No peer has these, so the times stand alone."""
    room, point = cj.Region.box([0, 0], [10, 10]), cj.systems.DoubleIntegrator(2)
    limits = {"inputs": cj.Ball(3.0), "velocity": cj.Ball(2.0), "dt": 0.05}
    posts = cj.Obstacles(np.random.default_rng(0).uniform(1, 9, (8, 2)), 0.3)
    avoid = cj.constraints.Avoid(cj.Body.ball(0.2), posts)
    filters = {
        "the paper's brake": cj.design(point, room, **limits),
        "the bounded brake": cj.design(point, room, **limits, rule="bounded"),
        "and eight obstacles": cj.design(point, room, **limits, constraints=[avoid]),
    }
    sides = {
        name: (jax.jit(jax.vmap(filt)), *half_constrained(filt, 8192))
        for name, filt in filters.items()
    }
    paper, bounded, _ = medians(sides, 9, 8192).values()
    return [judge("the bounded brake, over the paper's", bounded / paper, most=2)]


def closed_loop():
    filt, runs, steps = arm_filter(3.0), 512, 1000
    x0, peer = filt.safe_set.sample(jax.random.key(0), runs), cbfpy_filter(filt, BACKEND)
    sides = {
        name: (jax.jit(jax.vmap(lambda x0, control=control: rollout(control, x0, steps))), x0)
        for name, control in (("cbfjax", lambda x, u: filt(x, u).u), (PEER, peer))
    }
    times = {name: 1e6 * np.median(t) / runs / steps for name, t in interleaved(sides, 3).items()}
    print("  µs a step: " + ", ".join(f"{name} {time:.2f}" for name, time in times.items()))
    return [judge(f"closed loop, against {PEER}", times[PEER] / times["cbfjax"], 12)]


def cores():
    allowed = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else ()
    if not ON_CPU or len(allowed) < 2:
        print("  not measured: it needs two CPU cores that a process can be held to")
        return []
    filt, runs, steps = arm_filter(3.0, dt=0.005), 2048, 1000

    def evaluate(count):
        os.sched_setaffinity(0, sorted(allowed)[:count])
        cj.evaluate(filt, paper_policy, runs=runs, t1=steps * filt.dt)
        os.sched_setaffinity(0, allowed)

    sides = {count: (evaluate, count) for count in (2, 1)}
    two, one = (1e6 * np.median(t) / runs / steps for t in interleaved(sides, 3).values())
    print(f"  evaluate, µs a step: {one:.2f} on one core, {two:.2f} on two")
    return [judge("evaluate, two cores against one", one / two, 1.7)]


def main():
    met = []
    for part in (
        arm,
        seven_joints,
        single_calls,
        learnt_dynamics,
        new_constraints,
        closed_loop,
        cores,
    ):
        print(part.__name__.replace("_", " "), flush=True)
        met += part()
    return all(met)
