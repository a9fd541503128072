"""Draw whole situations, and hunt for a claim that is untrue. See docs/hunt.md."""

import time
from pathlib import Path

import jax
import numpy as np

from benchmarks.hunt.chunks import hunt_chunks
from benchmarks.hunt.coverage import Coverage
from benchmarks.hunt.node.search import hunt_node
from benchmarks.hunt.search import trial
from benchmarks.hunt.shrink import script, shrunk
from benchmarks.hunt.slice import SLICE


def main(
    seed=0,
    minutes=10.0,
    scripts="cbfjax-hunt",
    only=(),
    ci=False,
    shrink=True,
    node=False,
    chunks=False,
):
    """`only` holds choices such as "robot=car", which every situation then has."""
    if chunks:
        return hunt_chunks(seed, minutes)
    if node:
        return hunt_node(seed, minutes, shrink)
    rng, coverage, trials = np.random.default_rng(seed), Coverage(), []
    end, fixed = time.monotonic() + 60 * minutes, dict(one.partition("=")[::2] for one in only)

    def has_time():
        return time.monotonic() < end

    def drawn():
        while has_time():
            yield coverage.next(rng, fixed)

    for situation in SLICE if ci else drawn():
        trials.append(result := trial(situation))
        coverage.add(result)
        print(result, flush=True)
        for failure in result.failures.values():
            situation, failure = shrunk(result.situation, failure, lambda: shrink and has_time())
            path = Path(scripts, f"{failure.kind.replace(' ', '_')}_{situation.seed}.py")
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(script(situation, failure))
            print(f"  {path} holds {situation!r}: {failure.text}", flush=True)
        if len(trials) % 8 == 0:
            jax.clear_caches()
    refused = sum(one.refusal is not None for one in trials)
    failed, calls = sum(bool(one.failures) for one in trials), sum(one.calls for one in trials)
    print(coverage)
    print(f"{len(trials)} situations: {refused} refused, {failed} failed; {calls:,} calls judged")
    return calls > 0 and not failed
