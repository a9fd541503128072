"""One wait or one slow path, timed in a fresh process: `python waits.py NAME FOLDER`.

It uses only what release 0.3.0 has, or asks first, so that one script times both. It prints a
number for each figure. FOLDER holds `map.yaml`.
"""

import json
import sys
import time
import warnings

import jax
import numpy as np

import cbfjax as cj
from cbfjax._scenario.sources import installed_file
from cbfjax.constraints import Avoid, Inside, SelfCollision

UR5 = "ur_description/urdf/ur5_robot.urdf"
PANDA = "panda_description/urdf/panda.urdf", "panda_description/srdf/panda.srdf"
G1 = "g1_description/urdf/g1_29dof_rev_1_0.urdf"
BALLS = np.array([[0.5, 0.4, 0.4], [-0.3, -0.4, 0.6], [0.3, -0.5, 0.9]])
BASE = [[0.25, 0.15], [-0.25, 0.15], [-0.25, -0.15], [0.25, -0.15]]
DRIVE = {"inputs": cj.Box([-2, -4], [2, 4]), "velocity": cj.Box([-0.4, -2], [1, 2]), "dt": 0.05}
AROUND = np.linspace(-np.pi, np.pi, 1440, endpoint=False)


def robot_file(name):
    return installed_file(f"example-robot-data:{name}")


def over_a_table(robot, dt, balls=BALLS, speed=1.0):
    above = cj.Region.from_halfspaces([[0, 0, 1]], [0], allow_unbounded=True)
    body, top = robot.body, speed * np.asarray(robot.velocity.upper)
    constraints = [Inside(body, above), Avoid(body, cj.Obstacles(balls, 0.1)), SelfCollision(body)]
    limits = {"inputs": robot.inputs, "velocity": cj.Box(-top, top), "dt": dt}
    return cj.design(robot, robot.region, **limits, constraints=constraints)


def first_answer(robot, **changes):
    step = cj.compile(over_a_table(robot, 0.002, **changes))
    assert step([0, -1.5, 1, 0, 1, 0, *[0] * 6], np.zeros(6)).ok


def seconds(function, *arguments, **options):
    start = time.perf_counter()
    function(*arguments, **options)
    return time.perf_counter() - start


def microseconds(function, calls):
    """The median, in the second of two rounds."""
    return [1e6 * np.median([seconds(function, *call) for call in calls]) for _ in range(2)][1]


def imports(folder):
    import trimesh  # noqa: F401

    from cbfjax import compile, design, systems  # noqa: F401

    return {}


def ur5(folder):
    first_answer(cj.systems.from_urdf(robot_file(UR5)))
    return {}


def edits(folder):
    first_answer(robot := cj.systems.from_urdf(robot_file(UR5)))
    return {
        "a moved obstacle, s": seconds(first_answer, robot, balls=BALLS + 0.05),
        "a changed limit, s": seconds(first_answer, robot, speed=0.8),
    }


def ranges_in_a_room(x, rng):
    ways = np.stack([np.cos(AROUND), np.sin(AROUND)]) + 1e-12
    return np.min((np.sign(ways) - x[:2, None]) / ways, axis=0) + rng.uniform(-0.02, 0.02, 1440)


def scan(folder):
    """A ball that is pushed about a small room."""
    limits = {"inputs": cj.Ball(2.0), "velocity": cj.Ball(1.0), "dt": 0.05}
    filt = cj.design(
        cj.systems.DoubleIntegrator(2),
        cj.Region.box([-10, -10], [10, 10]),
        constraints=[Avoid(cj.Body.ball(0.2))],
        uncertainty=cj.Uncertainty(obstacle_error=0.03),
        **limits,
    )
    rng, x, calls = np.random.default_rng(0), np.zeros(4), []
    example = {"ranges": np.ones(1440), "angles": AROUND, "max_range": 8.0}
    takes_ranges = "Obstacles.scan" in cj.compile.__doc__
    step = cj.compile(filt, obstacles=example if takes_ranges else cj.Obstacles.scan(**example))

    def call(x, u, ranges):
        seen = {"ranges": ranges, "pose": (x[0], x[1], 0.0)}
        return step(x, u, seen if takes_ranges else cj.Obstacles.scan(**example | seen))

    for push in np.repeat(rng.normal(0, 3, (15, 2)), 20, axis=0):
        calls.append((x, push, ranges_in_a_room(x, rng)))
        u = call(*calls[-1]).u
        x = x + 0.05 * np.r_[x[2:] + 0.025 * u, u]
    return {"1,440 ranges to a ball's answer, µs": microseconds(call, calls)}


def node(folder):
    """A base in a room 2 m wide. It stands in the middle, or drives up to the wall."""
    from cbfjax._ros.base import BaseMonitor

    filt = cj.design(
        cj.systems.DifferentialDrive(),
        cj.Region.box([-10, -10], [10, 10]),
        constraints=[Avoid(cj.Body.footprint(BASE))],
        uncertainty=cj.Uncertainty(obstacle_error=0.03),
        **DRIVE,
    )
    monitor, rng, now, found = BaseMonitor(cj.SetpointFilter(filt)), np.random.default_rng(0), 0, {}
    for name, wanted in ("with a clear way", 0.1), ("held by a wall", 1.0):
        place, twist, times = 0.0, np.zeros(3), []
        for _ in range(60):
            now, ranges = now + 0.05, ranges_in_a_room(np.array([place, 0]), rng)
            start = time.perf_counter()
            monitor.odometry(now, [place, 0, 0], twist)
            monitor.command(now, [wanted, 0, 0])
            monitor.scan(now, ranges, AROUND, (0.05, 8.0))
            twist = np.asarray(monitor.tick(now).send)
            times.append(time.perf_counter() - start)
            place += 0.05 * twist[0]
        assert 0.2 < place < 0.75, place
        found[f"the node's step on 1,440 beams, {name}, µs"] = 1e6 * np.median(times[30:])
        now += 10
    return found


def pushed(filt, size, count=300):
    """Calls at safe states all over, with inputs at random."""
    xs = np.asarray(filt.safe_set.sample(jax.random.key(0), count))
    return list(
        zip(xs, size * np.random.default_rng(0).normal(size=(count, filt.system.m)), strict=True)
    )


def slam(folder):
    floor = cj.Region.load(f"{folder}/map.yaml")
    inside = Inside(cj.Body.footprint(BASE), floor)
    filt = cj.design(cj.systems.DifferentialDrive(), floor, constraints=[inside], **DRIVE)
    return {"a footprint on a SLAM map, µs": microseconds(cj.compile(filt), pushed(filt, 3))}


def humanoid(folder):
    names = cj.systems.from_urdf(robot_file(G1), dynamics=False).joint_names
    legs = [name for name in names if any(part in name for part in ("hip", "knee", "ankle"))]
    robot = cj.systems.from_urdf(robot_file(G1), dynamics=False, lock=legs)
    limits = {"inputs": cj.Box(-10, 10), "velocity": cj.Box(-2, 2), "dt": 0.01}
    filt = cj.design(robot, robot.region, constraints=[SelfCollision(robot.body)], **limits)
    return {"G1's upper body, one call, µs": microseconds(cj.compile(filt), pushed(filt, 10))}


def batch(folder):
    urdf, srdf = map(robot_file, PANDA)
    robot = cj.systems.from_urdf(urdf, srdf=srdf, lock={"panda_finger_joint1": 0.0})
    filt = over_a_table(robot, 0.001)
    xs, us = map(np.array, zip(*pushed(filt, 10, 512), strict=True))
    run = jax.jit(jax.vmap(filt))
    each = microseconds(lambda: run(xs, us).u.block_until_ready(), [()] * 9) / 512
    return {"a batch for the whole Panda, µs a state": each}


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    print(json.dumps(globals()[sys.argv[1]](sys.argv[2])))
