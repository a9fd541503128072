"""Docking under a speed limit that falls with the distance. See docs/state.md.

Set CBFJAX_RTA_PYTHON to the Python of an environment that has `run-time-assurance`.
"""

import json
import os
import subprocess
import time

import jax
import numpy as np

import cbfjax as cj
from benchmarks import docking_peer as peer

RUNS, HOLDS, STARTS = 10_000, 300, 6


def hostile(filt, call):
    """Pilots that ram the chief, thrust along their velocity, swerve, or thrash."""
    rng, xs = np.random.default_rng(0), np.array(filt.safe_set.sample(jax.random.key(0), RUNS))
    xs[::2] *= [0.1, 0.1, 0.2, 0.2]  # Half of them start near the chief.
    least, not_ok = np.full(RUNS, np.inf), 0
    for hold in range(HOLDS):
        if hold % 20 == 0:
            tempers, sizes = rng.integers(4, size=(RUNS, 1)), 10 ** rng.uniform(0, 2, (RUNS, 1))
        ways = -xs[:, :2], xs[:, 2:], xs[:, :1:-1] * [1, -1], rng.normal(size=(RUNS, 2))
        way = np.choose(tempers, ways)
        out = call(xs, sizes * way / (np.linalg.norm(way, axis=1, keepdims=True) + 1e-9))
        xs, rooms = peer.held(xs, np.asarray(out.u))
        least, not_ok = np.minimum(least, rooms), not_ok + int((~out.ok).sum())
    broken = int(np.sum(~(least >= 0)))
    print(f"{RUNS:,} hostile runs: {broken} violate, {not_ok} calls not ok, room {least.min():.2g}")
    return not broken


def batch_seconds(call, filt):
    """For one call, among states that ride the limit."""
    step, xs = cj.compile(filt), [np.array([100.0, 60, 0, 0])]
    for _ in range(350):
        u = step(xs[-1], np.clip(-0.2 * xs[-1][:2] - 3 * xs[-1][2:], -1, 1)).u
        xs.append(peer.held(xs[-1][None], u[None])[0][0])
    xs, spent = np.resize(xs, (RUNS, 4)), []
    for _ in range(9):
        wanted, began = np.clip(-0.2 * xs[:, :2] - 3 * xs[:, 2:], -1, 1), time.perf_counter()
        jax.block_until_ready(call(xs, wanted))
        spent.append(time.perf_counter() - began)
    return np.median(spent) / RUNS


def main():
    filt = cj.load_scenario("docking").filter
    call, step = jax.jit(jax.vmap(filt)), cj.compile(filt)
    is_safe = hostile(filt, call)
    angles, ranges = np.random.default_rng(1).uniform([0, 100], [2 * np.pi, 150], (STARTS, 2)).T
    starts = np.c_[ranges * np.cos(angles), ranges * np.sin(angles), np.zeros((STARTS, 2))].tolist()
    found = {"cbfjax": peer.flown(lambda x, u: step(x, u).u, starts)}
    if python := os.environ.get("CBFJAX_RTA_PYTHON"):
        ran = subprocess.run(
            [python, "-I", peer.__file__],
            input=json.dumps(starts),
            stdout=subprocess.PIPE,
            text=True,
            check=True,
        )
        found |= json.loads(ran.stdout.splitlines()[-1])
    for name, one in found.items():
        figures = "{time:.0f} s, {fuel:.3f} m/s, least room {room:.2g}".format(**one)
        print(f"{name:<22}{figures}, {1e6 * one['call']:.0f} µs a call")
    own = found.pop("cbfjax")
    safe = [one for one in found.values() if one["room"] >= 0 and one["time"] < peer.LONGEST]
    if not safe:
        print("No safe filter of the peer was run. Set CBFJAX_RTA_PYTHON.")
        return False
    ratios = [own[key] / min(one[key] for one in safe) for key in ("time", "fuel")]
    quicker = min(one["call"] for one in safe) / batch_seconds(call, filt)
    print(
        "Over its best safe ones: time {:.3f}, Δv {:.3f}".format(*ratios),
        f"; {quicker:.0f}× as quick",
    )
    return is_safe and max(ratios) <= 1.05 and quicker >= 100
