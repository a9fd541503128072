"""A Panda's tool under limits on its speed and its tilt, and a humanoid's arms at its sides.

MuJoCo is the judge of every pose, speed and distance. `python -m benchmarks.studies.tool twists`
runs one part.
"""

import itertools
import sys
import warnings

import jax
import mujoco
import numpy as np

import cbfjax as cj
from benchmarks import robots
from benchmarks.arms import Arm, Judge
from benchmarks.timing import in_blocks, judge

TOOL, DT, LIMIT, MOST = "panda_hand", 1 / 30, 0.25, 0.3
HOME = np.array([0, -0.3, 0, -2.2, 0, 1.9, 0.8])
REST = np.r_[HOME, np.zeros(7)]
G1 = Arm("example-robot-data", "g1_description/urdf/g1_29dof_rev_1_0.urdf")


def designed(robot, *constraints):
    limits = {"inputs": cj.Box(-10, 10), "velocity": robot.velocity, "dt": DT}
    return cj.design(robot, robot.region, constraints=constraints, **limits)


def measured(xs):
    """The tool's positions, speeds and tilts at ten moments of each hold."""
    model = robots.panda_in_mujoco()
    data, rates, found = mujoco.MjData(model), np.zeros((3, model.nv)), []
    site = model.body(TOOL).id
    for x, after in itertools.pairwise(xs):
        a = (after[7:] - x[7:]) / DT
        for t in np.arange(10) * DT / 10:
            data.qpos[:7] = x[:7] + t * x[7:] + t**2 / 2 * a
            mujoco.mj_kinematics(model, data)
            mujoco.mj_comPos(model, data)
            mujoco.mj_jacBody(model, data, rates, None, site)
            speed = np.linalg.norm(rates[:, :7] @ (x[7:] + t * a))
            found.append([*data.xpos[site], speed, np.arccos(max(min(-data.xmat[site, 8], 1), -1))])
    found = np.array(found)
    return found[:, :3], found[:, 3], found[:, 4]


def until_at(goal, step, state):
    """The set-points, and whether all were `ok` and the last is at the goal."""
    xs, is_ok = [REST], True
    while np.abs(xs[-1][:7] - goal).max() > 1e-3 and len(xs) < 600:
        out = step(state)
        state, is_ok = out.state, is_ok and bool(out.ok)
        xs.append(np.array(out.x))
    return np.array(xs), is_ok and len(xs) < 600


def speeds():
    """Twenty moves that would take a second without the limit."""
    robot = robots.panda(dynamics=False)
    filt = designed(robot, cj.constraints.ToolSpeed(robot, TOOL, LIMIT))
    guard, follower = cj.SetpointFilter(filt, slide=False), cj.ChunkFilter(filt, rate=30.0)
    goals, met = HOME + np.random.default_rng(0).uniform(-0.7, 0.7, (20, 7)), True
    shares = (1 - np.cos(np.linspace(0, np.pi, 31)))[:, None] / 2

    def by_set_points(goal):
        return until_at(goal, lambda x: guard(x, position=goal, velocity=np.zeros(7)), REST)

    def by_chunk(goal):
        state = follower.submit(follower.start(REST), HOME + shares * (goal - HOME))
        return until_at(goal, follower, state)

    for name, move in ("set-points", by_set_points), ("chunks", by_chunk):
        peak, taken, least = 0.0, 0.0, 0.0
        for goal in goals:
            xs, arrives = move(goal)
            own = measured(xs)[1]
            peak, taken, met = max(peak, own.max()), taken + len(own), met and arrives
            least += own.sum() / LIMIT
        met &= judge(f"{name}: the tool's peak speed, mm/s", 1e3 * peak, most=1e3 * LIMIT)
        met &= judge(f"{name}: time over that of its way at the limit", taken / least, most=1.15)
    return met


def twists():
    """The tool is told to turn on the spot for five seconds, and meets the limit on tilt."""
    robot, met = robots.panda(dynamics=False), True
    filt = designed(robot, cj.constraints.Tilt(robot, TOOL, MOST, up=(0, 0, -1)))
    for slide in False, True:
        guard = cj.SetpointFilter(filt, slide=slide)
        for rate in 0.5, 1.5:
            xs = [REST]
            for _ in range(150):
                x = xs[-1]
                wanted = robot.joint_velocity(x[:7] + DT * x[7:], TOOL, [0, 0, 0, rate, 0, 0])
                xs.append(np.array(guard(x, velocity=wanted).x))
            places, _, tilts = measured(np.array(xs))
            moved = 1e3 * np.linalg.norm(places - places[0], axis=1).max()
            print(f"  slide={slide}, {rate} rad/s: moves {moved:.2f} mm, tilts {tilts.max():.4f}")
            met &= 0.9 * MOST < tilts.max() <= MOST and (slide or moved < 2)
    return met


def humanoid():
    """The G1 with its legs locked. A missed contact would be at the edge of what is allowed."""
    names = G1.load(dynamics=False).joint_names
    legs = [name for name in names if any(part in name for part in ("hip", "knee", "ankle"))]
    robot, rng = G1.load(dynamics=False, lock=legs), np.random.default_rng(0)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The links .* are drawn")
        body, truth = robot.body.with_stand_off(0.002), Judge(G1.path, robot.joint_names)
    (i, j), radii = np.transpose(body.pairs), np.array(body.radii)
    place = jax.jit(jax.vmap(body.centres.unwrap()))

    def gaps(qs):
        at = np.array(place(qs))
        return np.min(np.linalg.norm(at[:, i] - at[:, j], axis=2) - radii[i] - radii[j], axis=1)

    filt = designed(robot, cj.constraints.SelfCollision(body))
    zero = np.zeros(robot.n)
    out, level = filt(np.r_[zero, zero], zero), filt.safe_set.barrier(np.r_[zero, zero])
    print(f"  {len(radii)} spheres, {len(i)} pairs; at zero: ok {out.ok}, barrier {level:.3f}")
    print(f"  {1e3 * out.clearance:.1f} mm clear, of {1e3 * truth.gaps(zero).min():.1f} mm")
    qs = np.clip(rng.normal(0, 0.15, (1000, robot.n)), *robot.region.bounds)
    allowed, free = gaps(qs) > 0, np.array([truth.gaps(q).min() > 0 for q in qs])
    inner, outer = (rng.choice(qs[side], 1000) for side in (allowed, ~free))
    for _ in range(12):
        middle = (inner + outer) / 2
        is_in = gaps(middle)[:, None] > 0
        inner, outer = np.where(is_in, middle, inner), np.where(is_in, outer, middle)
    missed = (allowed & ~free).sum() + sum(truth.gaps(q).min() <= 0 for q in inner)
    rejected = (free & ~allowed).sum() / free.sum()
    print(f"  near zero: {missed} contacts missed, {rejected:.0%} of the free poses rejected")
    return bool(out.ok and level >= 0 and not missed)


def calls():
    """What both limits add to a compiled call, with the tool at its limit on speed."""
    robot, sides = robots.panda(dynamics=False), {}
    slow = cj.constraints.ToolSpeed(robot, TOOL, LIMIT)
    level = cj.constraints.Tilt(robot, TOOL, MOST, up=(0, 0, -1))
    for name, constraints in ("neither limit", ()), ("both limits", (slow, level)):
        sides[name] = cj.compile(designed(robot, *constraints))
    in_blocks(sides, [(np.r_[HOME, 0.5, np.zeros(6)], np.full(7, 5.0))] * 200, 5)
    return True


PARTS = {part.__name__: part for part in (speeds, twists, humanoid, calls)}


def main(parts=tuple(PARTS)):
    return all([PARTS[part]() for part in parts])


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    raise SystemExit(not main(sys.argv[1:] or tuple(PARTS)))
