"""Drive a base at things through drawn faults, and judge what its monitor did."""

import itertools
import time
from typing import NamedTuple

import numpy as np
import shapely
from shapely import affinity

from cbfjax._ros.base import BaseMonitor

from .bases import BASES, Floor, guard_of, turn
from .faults import FAULTS, Rig

_ROOM, _STEPS, _TEMPER = shapely.box(-2.5, -2, 2.5, 2), 240, 60
_DARK = [[2.5, -2], [2.5, 2]]


class Case(NamedTuple):
    seed: int
    base: str
    faults: tuple[str, ...]
    keep_curvature: bool = False

    @staticmethod
    def drawn(rng):
        faults = tuple(fault for fault in FAULTS if rng.random() < 0.4)
        return Case(
            int(rng.integers(10**6)), str(rng.choice(list(BASES))), faults, rng.random() < 0.3
        )


def _things(rng):
    """Crates and poles, none of which fits between two beams or into the shadow of a post."""
    found = []
    while len(found) < 4:
        (x, y), (length, width) = rng.uniform([-2.2, -1.7], [2.2, 1.7]), rng.uniform(0.06, 0.3, 2)
        crate = affinity.rotate(
            shapely.box(x - length, y - width, x + length, y + width), 90 * rng.random()
        )
        found += [crate] * (crate.distance(shapely.Point(0, 0)) > 0.6)
    return found


def _pilot(floor, rng):
    """At the nearest point or a corner, forward and back; spins; and commands of zero."""
    modes, corners = rng.integers(7, size=99), shapely.get_coordinates(floor.solid)
    picks = rng.integers(len(corners), size=99)

    def pilot(pose, k):
        mode, here = modes[k // _TEMPER], shapely.Point(pose[:2])
        nearest = shapely.shortest_line(floor.solid, here).coords[0]
        aim = corners[picks[k // _TEMPER]] if mode % 2 else np.array(nearest)
        ahead, left = way = turn(-pose[2]) @ (aim - pose[:2]) / np.linalg.norm(aim - pose[:2])
        if mode > 4 and k % _TEMPER > 20:
            return [0, 0, 2.0 * (mode - 5)]
        if floor.base != "drive":
            return [*way, 0.5 * (mode - 2)]
        return [-2, 0, -4 * left] if mode in (3, 4) else [2, 0, 3 * np.arctan2(left, ahead)]

    return pilot


def driven(case):
    rng = np.random.default_rng(case.seed)
    floor = Floor([_ROOM.exterior, *_things(rng)], [0, 0, rng.uniform(-3, 3)], case.base)
    rig = Rig(case.faults, case.seed, _DARK)
    guard = guard_of(case.base, "lag" in case.faults)
    monitor = BaseMonitor(guard, keep_curvature=case.keep_curvature, **rig.settings)
    return rig.run(monitor, floor, _pilot(floor, rng), _STEPS)


def failures(log):
    """The first step of each kind."""
    sent, asked = (np.hypot(*one[:, :2].T) for one in (log.twists, log.commands))
    gained = np.diff(np.abs(log.twists), axis=0, prepend=0) > 1e-9
    # A tick may be missed, so the command must have stood for a step.
    steady = np.append(False, np.all(np.diff(log.commands != 0, axis=0) == 0, axis=1))
    is_still = ~log.twists.any(axis=1)
    found = {
        "contact": log.gaps <= 0,
        "added travel": (np.diff(sent, prepend=0) > 1e-9) & (sent > asked + 1e-9),
        "added motion": gained[:, 2] & ~log.commands.any(axis=1),
        "silent": is_still & steady & log.commands.any(axis=1) & (log.problems == ""),
    }
    found["silent"] &= np.roll(is_still, 1) & np.roll(is_still, -1)
    return {kind: int(where.argmax()) for kind, where in found.items() if where.any()}


def shrunk(case, kind):
    """Without each fault that the failure does not need."""
    for fault in case.faults:
        fewer = case._replace(faults=tuple(one for one in case.faults if one != fault))
        case = fewer if kind in failures(driven(fewer)) else case
    return case


def hunt_node(seed, minutes, shrink):
    rng, end = np.random.default_rng(seed), time.monotonic() + 60 * minutes
    pairs, gaps, moving, failed = set(), [], [], 0
    while time.monotonic() < end:
        log = driven(case := Case.drawn(rng))
        pairs |= set(itertools.combinations((case.base, *case.faults), 2))
        gaps.append(log.gaps.min())
        moving.append(log.twists.any(axis=1).mean())
        failed += bool(found := failures(log))
        for kind, step in found.items():
            print(f"{kind} at step {step} of {case}", flush=True)
            if shrink:
                print(f"  and in {shrunk(case, kind)}", flush=True)
    possible = len(FAULTS) * (len(FAULTS) - 1) // 2 + len(FAULTS) * len(BASES)
    print(f"{len(gaps)} runs of {_STEPS} steps reached {len(pairs)} of {possible} pairings")
    print(f"The base moved in {np.mean(moving):.0%} of the steps, {min(gaps):.3f} m off at least")
    print(f"{failed} runs failed")
    return bool(gaps) and not failed
