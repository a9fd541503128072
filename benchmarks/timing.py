"""Interleaved timing, so that a machine whose speed drifts treats every side alike."""

import time

import jax
import numpy as np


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


def judge(what, ratio, least=None, most=None):
    met = ratio >= least if most is None else ratio <= most
    target = f"≥ {least}" if most is None else f"≤ {most}"
    print(f"{'met   ' if met else 'MISSED'} {what}: {ratio:.2f} (target {target})", flush=True)
    return bool(met)
