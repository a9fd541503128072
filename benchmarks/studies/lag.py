"""Actuators that lag and commands that get lost, in ragged regions; and what a lag costs."""

import numpy as np

import cbfjax as cj
from benchmarks.worlds import DT, drawn, filter_for, hostile, margins

CASES = {
    "a known lag": dict(lag=(0.3, 0.3)),
    "a known lag, 2 lost": dict(lag=(0.3, 0.3), missed=2),
    "a lag of 0.2 to 0.3 s": dict(lag=(0.2, 0.3)),
    "a lag of 0.2 to 0.3 s, 2 lost": dict(lag=(0.2, 0.3), missed=2),
}


def crossing_time(lag):
    """From rest, to within 0.5 m of the far wall of a 20 m room, at up to 5 m/s²."""
    point, room = cj.systems.DoubleIntegrator(2), cj.Region.box([0, 0], [20, 20])
    world = cj.Uncertainty(lag=lag) if lag else None
    filt = cj.design(point, room, inputs=cj.Ball(5.0), dt=DT, rule="bounded", uncertainty=world)
    run = cj.simulate(filt, lambda t, x: [5.0, 0.0], [0.5, 10, 0, 0], 15.0, uncertainty=world)
    assert run.safe and np.abs(run.xs[-1, 2:]).max() < 1e-3
    return float(run.ts[np.flatnonzero(run.xs[:, 0] >= 19.5)[0]])


def main(regions=4, runs=640, holds=1000):
    passed = True
    for name, fixed in CASES.items():
        found, calls, not_ok = [], 0, 0
        for seed in range(regions):
            world = drawn(seed, **fixed)
            record = hostile(world, filter_for(world), seed, runs, holds)
            found.append(margins(world, record))
            calls, not_ok = calls + record.ok.size, not_ok + int((~record.ok).sum())
        least = {key: round(min(one[key] for one in found), 4) for key in found[0]}
        print(f"{name}: {not_ok} of {calls:,} calls not ok; least margins {least}", flush=True)
        passed &= not not_ok and all(min(one.values()) >= 0 for one in found)
    none, known, ranged = map(crossing_time, (None, 0.3, (0.2, 0.3)))
    print(f"a crossing takes {none:.2f} s; with a lag of 0.3 s, {known / none:.2f}× that")
    print(f"with a lag of 0.2 to 0.3 s, {ranged / none:.2f}×")
    return passed and known <= 1.25 * none
