"""The worst time of an exported filter, on hostile calls."""

import tempfile
from pathlib import Path

import numpy as np

import cbfjax as cj
from benchmarks.cases import arm_filter
from benchmarks.exported import hostile_calls
from benchmarks.studies.export import CALLS, program, run

TIMED_CALLS = 10**7
# Each call is timed in several passes. Its least time is the code's, and its most is the machine's.
CLOCK = """
#include <stdio.h>
#include <time.h>
#include "guard.h"
static double calls[CALLS][GUARD_STATE_COUNT + GUARD_INPUT_COUNT], u[GUARD_INPUT_COUNT];
static float times[CALLS];
int main(void) {
  if (fread(calls, sizeof calls[0], CALLS, stdin) != CALLS) return 1;
  for (int pass = 0; pass < PASSES; pass++) {
    for (int k = 0; k < CALLS; k++) {
      struct timespec from, to;
      clock_gettime(CLOCK_MONOTONIC, &from);
      guard_step(calls[k], calls[k] + GUARD_STATE_COUNT, u);
      clock_gettime(CLOCK_MONOTONIC, &to);
      times[k] = 1e6 * (to.tv_sec - from.tv_sec) + 1e-3 * (to.tv_nsec - from.tv_nsec);
    }
    fwrite(times, sizeof times, 1, stdout);
  }
  return 0;
}
"""


def worst_time(name, filt, folder):
    clock = program(folder, CLOCK, "-O2", f"-DCALLS={CALLS}", f"-DPASSES={TIMED_CALLS // CALLS}")
    done = run(folder, clock, given=np.hstack(hostile_calls(filt, CALLS)).tobytes())
    times = np.frombuffer(done.stdout, np.float32).reshape(-1, CALLS)
    print(
        f"  {name}, µs in {times.size:,} calls: median {np.median(times):.2f}, the slowest call at "
        f"its best {times.min(axis=0).max():.1f}, the worst seen {times.max():.0f}"
    )


def main():
    for name, filt in ("arm", arm_filter()), ("drone", cj.load_scenario("drone").filter):
        with tempfile.TemporaryDirectory() as folder:
            cj.export_c(filt, folder)
            worst_time(name, filt, Path(folder))
    return True
