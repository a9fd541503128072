"""For someone who has an NVIDIA card: the kernel's answers, and then its speed.

Without one, the answers are checked on Warp's CPU back end, and nothing is timed.
"""

import os
from unittest import mock

import jax
import numpy as np

import cbfjax as cj
from benchmarks.cases import arm_filter, paper_policy
from benchmarks.device_code import call_of, job_of
from benchmarks.exported import hostile_calls
from benchmarks.studies.export import among_obstacles
from benchmarks.timing import judge, medians
from benchmarks.workloads import half_constrained, panda_filter
from cbfjax._kernel.settings import default_platform, in_plain_jax
from cbfjax._kernel.threads import map_in_threads

# One of each kind of robot: an arm, a drone, a point in wind, one among people, a differential
# drive, a car, an underactuated one, and a whole arm.
_KINDS = "arm", "drone", "wind", "crowd", "warehouse", "car", "cart_pole", "panda_table"
_HOSTILE, _BLOCK = 100_000, 2_000
_STATES, _RUNS = 2**17, 2**15


def check_answers(name, platform):
    """Statuses must be the same. So must answers, unless JAX's own turns on the last bit."""
    job = job_of(name)
    (call, shared), calls = call_of(job), hostile_calls(job.experiment.filt, _HOSTILE)
    blocks = list(zip(*(rows.reshape(-1, _BLOCK, rows.shape[1]) for rows in calls), strict=True))
    threaded = jax.jit(lambda *given: map_in_threads(call, *given, None, platform)[0])
    with in_plain_jax():
        plain = jax.jit(lambda *given: jax.vmap(call, (None, 0))(*given)[0])
        plain = plain.lower(shared, blocks[0]).compile()
    got, expected = (
        jax.tree.map(lambda *parts: np.concatenate(parts), *(side(shared, b) for b in blocks))
        for side in (threaded, plain)
    )
    statuses = np.sum(got.status != expected.status)
    rows = np.flatnonzero(differ(got.u, expected.u))
    # Each of those again, many times, with its state moved by a rounding error.
    again = np.resize(rows if len(rows) else [0], _BLOCK)
    nudges = np.random.default_rng(0).normal(1, np.finfo(float).eps, blocks[0][0].shape)
    nudged = plain(shared, (calls[0][again] * nudges, calls[1][again])).u
    unexplained = np.setdiff1d(rows, again[differ(nudged, expected.u[again])])
    print(
        f"  {name}: of {_HOSTILE:,} hostile calls, {expected.ok.mean():.0%} of them ok, {statuses} "
        f"differ in status, and {len(rows)} by over 1e-9, {len(unexplained)} where JAX is steady",
        flush=True,
    )
    return statuses == len(unexplained) == 0


def differ(got, expected):
    return ~(np.abs(got - expected).max(axis=1) <= 1e-9 * (1 + np.abs(expected).max(axis=1)))


def compiled(setting, function, *arguments):
    with mock.patch.dict(os.environ, CBFJAX_KERNEL=setting):
        lowered = jax.jit(lambda *given: jax.vmap(function)(*given)).lower(*arguments)
    assert ("@cbfjax_" in lowered.as_text()) == (setting == "1") or default_platform() == "cpu"
    return lowered.compile(), *arguments


def time_batch(name, filt, count):
    from benchmarks.peers import cbfpy_filter

    calls = half_constrained(filt, count)
    sides = {"kernel": compiled("1", filt, *calls), "plain vmap": compiled("0", filt, *calls)}
    if not filt.safe_set.constraints:  # The peer has no such filter.
        sides["cbfpy + qpax"] = compiled("0", cbfpy_filter(filt, "qpax"), *calls)
    times = medians(sides, 9, count)
    return judge(f"{name}, against plain vmap", times["plain vmap"] / times["kernel"], 20)


def time_runs(runs):
    filt = arm_filter(dt=0.005)

    def evaluate(setting):
        with mock.patch.dict(os.environ, CBFJAX_KERNEL=setting):
            return cj.evaluate(filt, paper_policy, runs=runs, t1=1.0, chunk=runs).unsafe

    # JAX keeps what it has traced, so the second side must not find the first one's.
    times = {}
    for name, setting in ("kernel", "1"), ("plain vmap", "0"):
        jax.clear_caches()
        times |= medians({name: (evaluate, setting)}, 3, 200 * runs)
    return judge("runs of the arm, against plain vmap", times["plain vmap"] / times["kernel"], 20)


def time_all(states, runs):
    met = []
    for x64 in False, True:
        with jax.enable_x64(x64):
            print(f"  in float{64 if x64 else 32}")
            filters = {
                "arm": arm_filter(),
                "Panda": panda_filter(),
                "eight posts": among_obstacles(),
            }
            met += [time_batch(name, filt, states) for name, filt in filters.items()]
            met.append(time_runs(runs))
    return met


def main():
    platform = default_platform()
    print(f"  on {jax.devices()[0].device_kind}")
    met = [check_answers(name, "cuda" if platform == "cuda" else "cpu") for name in _KINDS]
    if platform != "cuda":
        print("  JAX has no CUDA device here, so nothing is timed.")
        return all(met)
    return all([*met, *time_all(_STATES, _RUNS)])
