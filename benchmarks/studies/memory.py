"""Memory against the number of runs, and against the horizon of a gradient."""

import json
import resource
import subprocess
import sys
import time

import jax

import cbfjax as cj
from benchmarks.cases import arm_filter, paper_policy
from benchmarks.studies.safety_case import five_metrics
from cbfjax._simulate.experiment import plan
from cbfjax._tune.starts import Starts
from cbfjax._tune.trials import batch_loss


def gradient_bytes(t1):
    """What XLA allocates for the gradient that `tune` takes, on 64 runs of the arm."""
    filt = arm_filter(dt=0.005)
    starts = Starts(filt.safe_set.sample(key := jax.random.key(0), 64))
    slope = jax.grad(
        lambda f: batch_loss(plan(f, paper_policy, t1), cj.Loss(effort=1.0), starts, key)[0]
    )
    return jax.jit(slope).lower(filt).compile().memory_analysis().temp_size_in_bytes


def measure_evaluation(runs):
    filt = arm_filter(1.0, dt=0.01)
    options = {"t1": 0.2, "metrics": five_metrics(filt)}
    cj.evaluate(filt, paper_policy, runs=1, **options)
    start = time.perf_counter()
    cj.evaluate(filt, paper_policy, runs=runs, **options)
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, time.perf_counter() - start


def main():
    short, long = gradient_bytes(5.0), gradient_bytes(50.0)
    print(
        f"gradient over 10,000 steps against 1,000: "
        f"{long / short:.2f}× the memory ({long / 2**20:.1f} MB)"
    )
    few, many = (
        json.loads(subprocess.check_output([sys.executable, "-m", __name__, str(runs)]))
        for runs in (10**5, 10**6)
    )
    memory, seconds = many[0] / few[0], many[1] / few[1]
    print(f"10⁶ runs against 10⁵: {memory:.3f}× the peak memory, {seconds:.1f}× the time")
    return long <= 4 * short and memory <= 1.2 and seconds <= 13


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(json.dumps(measure_evaluation(int(sys.argv[1]))))
