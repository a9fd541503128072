"""A differential drive in IR-SIM, guarded by a noisy lidar that loses a fifth of its scans."""

import sys
import tempfile
from pathlib import Path

import numpy as np
import shapely
import yaml
from scipy import ndimage

import cbfjax as cj
from benchmarks import over_ros
from benchmarks.timing import judge
from cbfjax._ros.base import BaseMonitor

DT, START, GOAL, PERSON = 0.05, np.array([0.8, 0.8]), np.array([5.2, 5.2]), 1.0
SCENARIO = """
version = 1
system = { kind = "differential_drive" }
region = { lower = [-100, -100], upper = [100, 100] }
filter = { dt = 0.05 }
body = { footprint = [[0.25, 0.17], [-0.25, 0.17], [-0.25, -0.17], [0.25, -0.17]] }
constraints = [{ kind = "avoid" }]
uncertainty = { obstacle_error = 0.03, design = true }
policy = { kind = "hostile", acceleration = 2.0 }

[limits]
inputs = { lower = [-1.5, -4.0], upper = [1.5, 4.0] }
velocity = { lower = [-0.4, -1.5], upper = [1.0, 1.5] }
"""


def world(folder, seed, count=7):
    """A walled room with crates and posts, all at least 0.8 m from the start and the goal."""
    import irsim

    rng, things = np.random.default_rng(seed), []
    while len(things) < count:
        place, (length, width) = rng.uniform(0.5, 5.5, 2), rng.uniform(0.1, 0.7, 2).tolist()
        shape = {"name": "rectangle", "length": length, "width": width}
        shape = shape if rng.random() < 0.5 else {"name": "circle", "radius": length / 2}
        if min(np.linalg.norm(place - end) for end in (START, GOAL)) > 1.3:
            things.append({"shape": shape, "state": [*place.tolist(), rng.uniform(0, 3)]})
    walls = {"name": "linestring", "vertices": [[0, 0], [6, 0], [6, 6], [0, 6], [0, 0]]}
    lidar = dict(name="lidar2d", range_max=8, angle_range=6.2657, number=360, noise=True, std=0.01)
    robot = {
        "kinematics": {"name": "diff"},
        "shape": {"name": "rectangle", "length": 0.5, "width": 0.34},
        "state": [*START.tolist(), 0.8],
        "goal": [99, 99, 0],
        "vel_min": [-2, -2],
        "vel_max": [2, 2],
        "sensors": [lidar],
    }
    data = {"world": {"height": 6, "width": 6, "step_time": DT}, "robot": [robot]}
    data["obstacle"] = [*things, {"shape": walls, "state": [0, 0, 0]}]
    (path := Path(folder) / "world.yaml").write_text(yaml.safe_dump(data))
    return irsim.make(str(path), headless=True, log_level="ERROR", seed=seed)


def solid(env):
    return shapely.union_all([one.geometry for one in env.obstacle_list])


def hostile(env, rng):
    """Full speed at the nearest thing, forward or back, and now and then a spin."""
    things, modes = solid(env), rng.integers(4, size=999)

    def pilot(pose, k):
        here, there = np.array(shapely.shortest_line(shapely.Point(pose[:2]), things).coords)
        off, mode = np.arctan2(*(there - here)[::-1]) - pose[2], modes[k // 25]
        return [(2, 4 * np.sin(off)), (-2, -4 * np.sin(off)), (2, 0.3), (0.3, 3)][mode]

    return pilot


def sensible(env, rng):
    """Down a map of the distance to the goal, by ways that keep 0.42 m from everything."""
    x, y = np.meshgrid(*[np.arange(0, 6.01, 0.1)] * 2, indexing="ij")
    gaps = shapely.distance(solid(env), shapely.points(x, y))
    price = 1 + 300 * np.maximum(0.55 - gaps, 0) ** 2 + 50 * (gaps < 0.42)
    cost = np.where(np.hypot(x - GOAL[0], y - GOAL[1]) < 0.05, 0, 1e9)
    for _ in range(150):
        cost = np.minimum(cost, ndimage.minimum_filter(cost, 3) + price)

    def pilot(pose, k):
        cell = np.clip(np.rint(pose[:2] / 0.1).astype(int), 6, 54)
        for _ in range(4):
            around = cost[cell[0] - 1 : cell[0] + 2, cell[1] - 1 : cell[1] + 2]
            cell = np.clip(cell + np.unravel_index(np.argmin(around), (3, 3)) - 1, 1, 59)
        off = np.angle(np.exp(1j * (np.arctan2(*(0.1 * cell - pose[:2])[::-1]) - pose[2])))
        return 0.8 * max(np.cos(off), 0) ** 4, 3 * off

    return pilot


def drive(env, monitor, pilot, steps, arrives):
    """The least gap, whether it arrived, and the calls that had a problem."""
    things, twist, least, problems = solid(env), np.zeros(3), np.inf, []
    env.step(np.zeros((2, 1)))
    for k in range(steps):
        now, pose, scan = 1 + k * DT, env.robot.state[:3, 0].copy(), env.get_lidar_scan()
        monitor.odometry(now, pose, twist)
        if arrives(k):
            angles = scan["angle_min"] + scan["angle_increment"] * np.arange(360)
            monitor.scan(now, scan["ranges"], angles, (scan["range_min"], scan["range_max"]))
        monitor.command(now, np.insert(np.array(pilot(pose, k), float), 1, 0))
        twist, problem = monitor.tick(now)
        env.step(twist[::2, None])
        least = min(least, 0 if env.robot.collision else things.distance(env.robot.geometry))
        problems.append(problem not in ("", "Guarding."))
        if np.linalg.norm(pose[:2] - GOAL) < 0.2:
            return least, True, problems
    return least, False, problems


def trial(folder, seed, monitor, pilot, steps):
    env, rng = world(folder, seed), np.random.default_rng(seed)
    return drive(env, monitor, pilot(env, rng), steps, lambda k: not k or rng.random() > 0.2)


def blinded(guard):
    """Scans stop at top speed, as a person comes head-on. The least gap while the robot moves."""
    monitor, angles = BaseMonitor(guard, obstacle_speed=PERSON), np.linspace(-3.14, 3.12, 360)
    x, twist, least = 0.0, np.zeros(3), np.inf
    for k in range(100):
        person = 5.2 - PERSON * k * DT - x
        monitor.odometry(k * DT, [x, 0, 0], twist)
        monitor.command(k * DT, [1, 0, 0])
        if person > 1.9:
            monitor.scan(k * DT, np.where(abs(angles) < 0.1, person, np.inf), angles, (0, 8))
        twist = monitor.tick(k * DT).send
        x += DT * twist[0]
        least = min(least, person - 0.25 if twist[0] > 1e-3 else np.inf)
    return least


def main(worlds=100):
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder) / "base.toml").write_text(SCENARIO)
        guard, met = cj.SetpointFilter(cj.load_scenario(path).filter), []
        for pilot, steps in (hostile, 150), (sensible, 600):
            runs = [trial(folder, seed, BaseMonitor(guard), pilot, steps) for seed in range(worlds)]
            gaps, arrived, problems = zip(*runs, strict=True)
            calls = np.concatenate(problems)
            print(f"  {pilot.__name__}: {worlds} worlds, {len(calls)} calls, {calls.sum()} not ok")
            met.append(judge("least gap, cm", 100 * min(gaps), least=1e-6))
        met.append(judge("worlds in which it got to the goal", sum(arrived), least=worlds))
        met.append(judge("gap to the person at the stop, cm", 100 * blinded(guard), least=0))
        if reason := over_ros.why_not():
            print(f"  The run through the node is left out: {reason}.")
            return False
        return all(met) & (over_ros.isolated("-m", __name__, folder) == 0)


def through_the_node(folder):
    options = Path(folder) / "base.toml", "-p", "enable_stamped_cmd_vel:=true"
    with over_ros.running(over_ros.Base, *options) as node:
        gap, arrived, _ = trial(folder, 0, node, sensible, 600)
    return judge("through the node to the goal, least gap, cm", 100 * gap * arrived, least=1e-6)


if __name__ == "__main__":
    sys.exit(not through_the_node(sys.argv[1]))
