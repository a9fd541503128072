"""Every public arm that is installed, as a new user meets it, with MuJoCo as the judge.

`python -m benchmarks.studies.arms UR5e FR3 --only poses moves` runs a part of it.
"""

import argparse
import tempfile
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import cbfjax as cj
from benchmarks.arms import ARMS, Judge
from cbfjax._scenario.starter import scenario_for

CLEAR, MOVES, SECONDS, DT = 0.03, 100, 9.0, 0.01


def starter(arm):
    """`cbfjax new --robot` and `cbfjax run`, with no edit."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "arm.toml")
        path.write_text(scenario_for(str(arm.path), path), encoding="utf-8")
        scenario = cj.load_scenario(path)
    filt, runs = scenario.filter, scenario.runs
    unsafe = cj.evaluate(filt, scenario.policy, runs=runs, chunk=16, **scenario.options).unsafe
    kinds = ", ".join(type(one).__name__ for one in filt.safe_set.constraints)
    mode = "torques" if scenario.setpoints is None else "set-points"
    return f"{unsafe} of {runs} unsafe ({mode}; {kinds})", unsafe == 0


def drawn(robot, count, rng, inset=0.0):
    lower, upper = np.clip(robot.region.bounds, -2 * np.pi, 2 * np.pi)
    return lower + (upper - lower) * rng.uniform(inset, 1 - inset, (count, robot.n))


def poses(arm):
    """Of 4,000 poses, the free ones that the body rejects, and the contacts that it misses."""
    robot = arm.load(dynamics=False)
    body, judge = robot.body, Judge(arm.path, robot.joint_names)
    qs, radii = drawn(robot, 4000, np.random.default_rng(1)), np.asarray(body.radii)
    fingers = [set(links) for links, why in robot.left_out.items() if "fingers" in why]
    counted = np.array([set(map(judge.link, pair)) not in fingers for pair in judge.pairs], bool)
    free = np.array([(judge.gaps(q, 1e-3)[counted] > 0).all() for q in qs])
    centres = np.asarray(jax.jit(jax.vmap(body.centres.unwrap()))(qs))
    i, j = np.array(body.pairs, int).reshape(-1, 2).T
    allowed = (np.linalg.norm(centres[:, i] - centres[:, j], axis=2) > radii[i] + radii[j]).all(1)
    rejected, missed = np.sum(free & ~allowed) / free.sum(), np.sum(allowed & ~free)
    text = f"{len(radii)} spheres, {len(i)} pairs, {rejected:.1%} rejected, {missed} missed"
    return text, rejected < 0.05 and not missed


def clear_moves(robot, judge):
    """Straight lines that keep 3 cm. Things that are built nearer keep most of their usual gap."""
    rng, moves = np.random.default_rng(2), []
    best = np.quantile([judge.gaps(q) for q in drawn(robot, 300, rng)], 0.9, axis=0)
    needed = np.where(best < CLEAR, best - 0.2 * np.abs(best) - 1e-3, CLEAR)

    def is_clear(q):
        return (judge.gaps(q, CLEAR) >= needed).all()

    ends = [q for q in drawn(robot, 3000, rng, inset=0.04) if is_clear(q)]
    while len(moves) < MOVES:
        start = ends[rng.integers(len(ends))]
        goal = start + np.clip(ends[rng.integers(len(ends))] - start, -2, 2)
        if all(map(is_clear, rng.permutation(np.linspace(start, goal, 60)))):
            moves.append((start, goal))
    return np.array(moves)


def moves(arm):
    """Set-points over a table, with a tracking error of 0.01 rad, or 1 mm on a slide."""
    robot = arm.load(dynamics=False)
    body, judge = robot.body, Judge(arm.path, robot.joint_names, table=True)
    above = cj.Region.from_halfspaces([[0, 0, 1]], [0], allow_unbounded=True)
    constraints = [cj.constraints.SelfCollision(body), cj.constraints.Inside(body, above)]
    units = np.where(np.array(robot.joint_units) == "m", 0.1, 1.0)
    limits = dict(inputs=cj.Box(-4 * units, 4 * units), velocity=cj.Box(-units, units), dt=DT)
    filt = cj.design(robot, robot.region, **limits, constraints=constraints)
    guard, lines = cj.SetpointFilter(filt, 0.01 * units), clear_moves(robot, judge)
    step = jax.jit(jax.vmap(lambda x, goal: guard(x, position=goal).x))
    xs, touched = jnp.asarray(np.c_[lines[:, 0], 0 * lines[:, 0]]), np.zeros(MOVES, bool)
    touching = np.min([judge.gaps(q, 1e-3) for q in lines[:, 0]], axis=0) <= 0  # as it is built
    for k in range(round(SECONDS / DT)):
        xs = step(xs, lines[:, 1])
        if k % 20 == 0:
            qs = np.asarray(xs)[:, : robot.n]
            touched |= [(judge.gaps(q, 1e-3)[~touching] <= 0).any() for q in qs]
        there = np.abs(np.asarray(xs) - np.c_[lines[:, 1], 0 * lines[:, 1]]).max(axis=1) < 1e-3
        if there.all():
            break
    text = f"{there.sum()} of {MOVES} arrive and rest, {touched.sum()} touch"
    return text, there.sum() >= 0.95 * MOVES and not touched.any()


PARTS = {"starter": starter, "poses": poses, "moves": moves}


def main(names=tuple(ARMS), parts=tuple(PARTS)):
    passed = True
    for name in names:
        if ARMS[name].path is None:
            print(f"  {name}: skipped. Run: pip install --no-deps {ARMS[name].package}")
            continue
        for part in parts:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                try:
                    text, met = PARTS[part](ARMS[name])
                except ValueError as error:
                    text, met = f"refused: {error}", False
            print(f"  {name}, {part}: {text}{'' if met else '  (target missed)'}", flush=True)
            passed &= bool(met)
    return passed


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(ARMS))
    parser.add_argument("--only", nargs="+", choices=list(PARTS), default=list(PARTS))
    jax.config.update("jax_enable_x64", True)
    arguments = parser.parse_args()
    raise SystemExit(not main(arguments.names, arguments.only))
