"""The GPU's kernel, as far as it can be judged without one: its resources and its busy threads.

Each bundled scenario is built in float32 for sm_90, as one call and as a whole run.
"""

import equinox as eqx
import jax
import numpy as np

from benchmarks.device_code import (
    call_of,
    compiled_for,
    doubles_in,
    job_of,
    resources_of,
    run_and_arguments,
    source_of_runs,
)
from benchmarks.divergence import WARP, busy_share
from benchmarks.timing import judge
from cbfjax._bundled import bundled
from cbfjax._kernel.threads import source_of_map

_SAMPLES = 400  # of each run, over which busy threads are counted
_AIMED_AT = "arm", "drone"


def narrowed(tree):
    """Each array in the 32 bits that JAX now gives it."""

    def leaf(one):
        kind = jax.dtypes.canonicalize_dtype(one.dtype) if eqx.is_array(one) else None
        return one if kind is None else one.astype(kind)

    return jax.tree.map(leaf, tree)


def measured(name):
    with jax.enable_x64(True):  # In float32 the Panda's solver stalls, and `design` refuses it.
        job = job_of(name)
    job, met = job._replace(**narrowed({"experiment": job.experiment, "starts": job.starts})), []
    system, (run, shared, rows) = job.experiment.filt.system, run_and_arguments(job, 2 * WARP)
    row = np.zeros((1, system.layout.size), "f4"), np.zeros((1, system.m), "f4")
    sources = {"call": source_of_map(*call_of(job), row)[0], "run": source_of_runs(job)}
    for kind, source in sources.items():
        ptx = compiled_for(source, 90, ptx=True)
        assert not doubles_in(ptx)
        registers, stores, loads, stack = resources_of(ptx, 90)
        print(
            f"  {name}, a {kind}: {registers} registers, {stores:,} bytes of spill stores and "
            f"{loads:,} of loads, {stack:,} of stack",
            flush=True,
        )
        if name in _AIMED_AT:
            met.append(judge(f"{name}, a {kind}: bytes spilled", stores, most=0))
    share = busy_share(lambda *given: run(*given)[0], (*shared[:3], np.int32(_SAMPLES)), rows)
    return [*met, judge(f"{name}: the share of busy threads", share, 0.5)]


def main(names=None):
    with jax.enable_x64(False):
        return all([met for name in names or bundled() for met in measured(name)])
