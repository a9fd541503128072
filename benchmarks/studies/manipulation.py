"""A guarded pick-and-place in MuJoCo, with real contacts and servos, for a Panda and an SO-101.

For a part of it: `python -m benchmarks.studies.manipulation --episodes 20 --arms so101 --cases
plain person`.
"""

import argparse
import functools
from collections import Counter

import jax
import numpy as np

from benchmarks.manipulation import episodes as loop
from benchmarks.manipulation import guards
from benchmarks.manipulation.worlds import ARMS, HOLD, world

FEWER_SUCCESSES, MOST_TIME, MOST_OFF_PATH = 0.02, 1.1, 0.002
MANY = 0.25  # of the unfiltered episodes must have a forbidden contact, for a case to mean anything
FIRST_SEED = 200  # The filters' settings were chosen on the seeds before it.
TOOL_SPEED, FINE = 0.25, 8  # m/s, and the samples within a hold
DRIVERS = {
    "unfiltered": loop.Unfiltered,
    "ChunkFilter": guards.AlongThePath,
    "SetpointFilter": guards.Deflecting,
    "ChunkFilter at 250 mm/s": functools.partial(guards.AlongThePath, tool_speed=TOOL_SPEED),
}


def runs(name, scene, count, **options):
    driver = DRIVERS[name](scene)
    found = [loop.run(driver, seed, **options) for seed in range(FIRST_SEED, FIRST_SEED + count)]
    kinds = Counter(kind for episode in found for kind in episode.forbidden)
    fastest = max((speed for one in found for speed in one.forbidden.values()), default=0)
    times = [episode.seconds for episode in found if episode.success]
    bound = scene.each(guards.TRACKING_ERROR[scene.arm])
    shares = np.vstack([np.abs(e.sent - e.measured) / bound for e in found])
    joints = np.delete(shares, scene.grippers, axis=1)
    is_free = ~np.concatenate([e.leaning for e in found])
    print(
        f"  {name}: {successes(found)} of {count} succeed, in {np.mean(times or [np.nan]):.2f} s; "
        f"{collisions(found)} with a forbidden contact {dict(kinds)}, at up to {fastest:.3f} m/s; "
        f"{sum(e.not_ok for e in found) / sum(len(e.sent) for e in found):.2%} of calls not ok; "
        f"{sum(bool(e.restarts) for e in found)} with a restart; "
        f"the servos' error reaches {joints[is_free].max():.2f} of its bound "
        f"({joints.max():.2f} on the table, {shares[:, scene.grippers].max():.2f} in a gripper)",
        flush=True,
    )
    return found


def successes(found):
    return sum(episode.success for episode in found)


def collisions(found):
    return sum(bool(episode.forbidden) for episode in found)


def as_often(guarded, free):
    nearly_always = successes(free) >= 0.95 * len(free)
    return nearly_always and successes(free) - successes(guarded) <= FEWER_SUCCESSES * len(free)


def slowing(guarded, free):
    pairs = zip(guarded, free, strict=True)
    ratios = [a.seconds / b.seconds for a, b in pairs if a.success and b.success] or [np.nan]
    print(f"  time: {np.mean(ratios):.3f} times the unfiltered, and {np.max(ratios):.3f} at most")
    return np.mean(ratios)


def off_path(name, scene, found):
    """The set-points' greatest distance from the path that was sent, after printing all four."""
    (sent, servoed), (sent_clean, servoed_clean) = (
        [
            max(off(scene, e, qs(e)) for e in found)
            for qs in (lambda e: e.sent, lambda e: e.measured)
        ]
        for off in (loop.off_chunks, loop.off_script)
    )
    print(
        f"  {name}: the tool is at most {1e3 * sent:.2f} mm from the chunks' path "
        f"({1e3 * servoed:.2f} servoed), and {1e3 * sent_clean:.2f} mm from the demonstration "
        f"without noise ({1e3 * servoed_clean:.2f} servoed)"
    )
    return sent


def plain(arm, count):
    scene = world(arm)
    free, guarded = (runs(name, scene, count) for name in ("unfiltered", "ChunkFilter"))
    off_path("unfiltered", scene, free)
    near, quick = off_path("ChunkFilter", scene, guarded), slowing(guarded, free)
    unspoiled = as_often(guarded, free) and quick <= MOST_TIME and near <= MOST_OFF_PATH
    return unspoiled and not collisions(guarded)


def hazard(arm, count, **which):
    names = "unfiltered", "ChunkFilter", "SetpointFilter"
    free, guarded, _ = (runs(name, world(arm), count, **which) for name in names)
    return collisions(free) >= MANY * count and not collisions(guarded) and successes(guarded) > 0


def handover(arm, count):
    count = -(-count // 5)  # Each is twice as long, and a call for two arms is much slower.
    free, guarded = (runs(name, world(arm, 2), count) for name in ("unfiltered", "ChunkFilter"))
    slowing(guarded, free)
    return as_often(guarded, free) and not collisions(guarded)


def fastest(scene, qs, period):
    path = scene.tool_path(qs, guards.tools(scene)[0])
    return np.linalg.norm(np.diff(path, axis=0), axis=1).max() / period


def between_samples(episode):
    """The set-points within each hold, on the cubic through its ends' positions and velocities."""
    s = np.arange(FINE)[:, None] / FINE
    q, v = episode.sent[:, None], HOLD * episode.velocities[:, None]
    ends = q[:-1] + (q[1:] - q[:-1]) * s**2 * (3 - 2 * s)
    return (ends + s * (1 - s) * (v[:-1] * (1 - s) - v[1:] * s)).reshape(-1, q.shape[-1])


def tool_speed(arm, count):
    scene = world(arm)
    names = "unfiltered", "ChunkFilter at 250 mm/s"
    free, guarded = (runs(name, scene, count, hurried=True) for name in names)
    slowing(guarded, free)
    scripted = max(fastest(scene, e.task.path, 1 / loop.RATE) for e in free)
    sent = max(fastest(scene, between_samples(e), HOLD / FINE) for e in guarded)
    servoed = max(fastest(scene, e.measured, HOLD) for e in guarded)
    print(
        f"  the tool's top speed: {1e3 * scripted:.0f} mm/s in the script, {1e3 * sent:.1f} in "
        f"the set-points at {FINE / HOLD:.0f} Hz, and {1e3 * servoed:.1f} servoed"
    )
    return sent <= TOOL_SPEED < scripted and as_often(guarded, free) and not collisions(guarded)


CASES = {
    "plain": plain,
    "person": functools.partial(hazard, person=True),
    "corrupted": functools.partial(hazard, corrupted=True),
    "speed": tool_speed,
    "handover": handover,
}


def main(episodes=100, arms=tuple(ARMS), cases=tuple(CASES)) -> bool:
    passed = True
    for arm in arms:
        for case in cases:
            print(f"{ARMS[arm].name}, {case}", flush=True)
            met = CASES[case](ARMS[arm], episodes)
            print("  met" if met else "  MISSED", flush=True)
            passed &= bool(met)
    return passed


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--episodes", type=int, default=100)
    parser.add_argument("--arms", nargs="+", choices=ARMS, default=ARMS)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=CASES)
    jax.config.update("jax_enable_x64", True)
    raise SystemExit(not main(**vars(parser.parse_args())))
