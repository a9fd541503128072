"""Interleaved timing, so that a machine whose speed drifts treats every side alike."""

import os
import time
from unittest import mock

import jax
import numpy as np

from cbfjax._filter.call import call_filter


def interleaved(sides, repeats):
    """The seconds of each repeat of each side. The first call, which compiles, is left out."""
    seconds = {name: [] for name in sides}
    for _ in range(repeats + 1):
        for name, (function, *args) in sides.items():
            start = time.perf_counter()
            jax.block_until_ready(function(*args))
            seconds[name].append(time.perf_counter() - start)
    return {name: np.array(times[1:]) for name, times in seconds.items()}


def medians(sides, repeats, per=1):
    """Each side's median in microseconds for one of `per` items, printed with the cores it used."""
    times = {name: 1e6 * np.median(t) / per for name, t in interleaved(sides, repeats).items()}
    for name, (function, *args) in sides.items():
        wall, busy = time.perf_counter(), time.process_time()
        while time.perf_counter() - wall < 0.3:
            jax.block_until_ready(function(*args))
        cores = (time.process_time() - busy) / (time.perf_counter() - wall)
        print(f"  {name:<34}{times[name]:10.3f} µs on {cores:.1f} cores", flush=True)
    return times


def in_blocks(sides, calls, repeats):
    """Each side's median microseconds a call. A side makes all the calls before the next begins."""
    times = {name: [] for name in sides}
    for _ in range(repeats + 1):
        for name, function in sides.items():
            for args in calls:
                start = time.perf_counter()
                function(*args)
                times[name].append(1e6 * (time.perf_counter() - start))
    for name in sides:
        times[name], *tail = np.percentile(times[name][len(calls) :], [50, 99, 99.9])
        print(f"  {name:<34}{times[name]:10.1f} µs; 99th {tail[0]:.1f}, 99.9th {tail[1]:.1f}")
    return times


def compiled_plain(function, *args):
    """`function` without the native loop, as on a GPU or a newer JAX."""
    with mock.patch.dict(os.environ, CBFJAX_NATIVE_LOOP="0"):
        call_filter.clear_cache()
        compiled = jax.jit(function).lower(*args).compile()
    call_filter.clear_cache()
    assert "xla_cpu_small_call" not in compiled.as_text()
    return compiled


def judge(what, ratio, least=None, most=None):
    met = ratio >= least if most is None else ratio <= most
    target = f"≥ {least}" if most is None else f"≤ {most}"
    print(f"{'met   ' if met else 'MISSED'} {what}: {ratio:.2f} (target {target})", flush=True)
    return bool(met)
