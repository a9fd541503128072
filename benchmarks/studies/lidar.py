"""A differential drive in IR-SIM, guarded by the ROS node through every fault at once."""

import sys
import tempfile
from pathlib import Path

import numpy as np
import shapely
import yaml
from scipy import ndimage

from benchmarks import over_ros
from benchmarks.hunt.node.bases import DT, Floor, guard_of, scenario, turn
from benchmarks.hunt.node.faults import FAULTS, Rig
from benchmarks.timing import judge
from cbfjax._ros.base import BaseMonitor

START, GOAL, PERSON = np.array([0.8, 0.8]), np.array([5.2, 5.2]), 1.0
BEHIND = [[0, 0], [6, 0]]  # the dark wall
# A wall is taken to lie between the returns at its ends, so each lidar must see both ends.
EVERY_FAULT = [fault for fault in FAULTS if fault != "half views"]


def world(folder, seed, lidars, count=7):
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
    sensors = [
        dict(name="lidar2d", range_max=8, number=len(one.angles), offset=one.pose.tolist())
        | dict(angle_range=float(np.ptp(one.angles)))
        for one in lidars
    ]
    robot = {
        "kinematics": {"name": "diff"},
        "shape": {"name": "rectangle", "length": 0.5, "width": 0.34},
        "state": [*START.tolist(), 0.8],
        "goal": [99, 99, 0],
        "vel_min": [-2, -2],
        "vel_max": [2, 2],
        "sensors": sensors,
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


class Simulated:
    """IR-SIM as a rig's plant: it moves the base, casts the beams and judges contact."""

    def __init__(self, env, lidars):
        self.env, self.things = env, solid(env)
        self.sensors = dict(zip((one.frame for one in lidars), env.robot.sensors, strict=True))
        self.step(np.zeros(3))

    @property
    def pose(self):
        return self.env.robot.state[:3, 0].copy()

    def step(self, twist):
        self.env.step(twist[::2, None])
        return 0 if self.env.robot.collision else self.things.distance(self.env.robot.geometry)

    def ranges(self, lidar):
        return self.sensors[lidar.frame].get_scan()["ranges"]


def trial(folder, seed, faults, pilot, steps, monitor=None):
    """The least gap, whether it arrived, and the steps at which it was stopped for a fault."""
    rig = Rig(faults, seed, dark=BEHIND)
    env = world(folder, seed, rig.lidars)
    steer, plant = pilot(env, np.random.default_rng(seed)), Simulated(env, rig.lidars)
    monitor = monitor or BaseMonitor(guard_of("drive", "lag" in faults), **rig.settings)

    def arrived(pose):
        return np.linalg.norm(pose[:2] - GOAL) < 0.2

    log = rig.run(monitor, plant, lambda *at: np.insert(steer(*at), 1, 0), steps, arrived)
    return log.gaps.min(), arrived(plant.pose), np.char.startswith(log.problems, "Stopping")


def tight_places():
    def run(base, wall, pilot, faults, pose=(0, 0, 0)):
        rig = Rig(faults)
        monitor = BaseMonitor(guard_of(base), **rig.settings)
        return rig.run(monitor, Floor([wall], pose, base), pilot, 200).twists[40:]

    def share(lower, upper, faults):
        wall = shapely.box(-3, lower, 7, upper).exterior
        return 100 * run("drive", wall, lambda pose, k: [0.5, 0, 0], faults)[:, 0].mean() / 0.5

    def outward(pose, k):
        return [*turn(np.arctan2(pose[1], pose[0])) @ [0.5, 0.5], 0]

    ring = shapely.Point(0, 0).buffer(2, quad_segs=64).exterior
    changes = np.diff(run("round", ring, outward, ["noise"], (1.6, 0, 0)), 2, axis=0) / DT
    jitter = 100 * np.sqrt(np.mean(np.sum(changes**2, axis=1))) / 2.0
    return [
        judge("speed in a 0.6 m corridor, with noise, %", share(-0.3, 0.3, ["noise"]), least=80),
        judge("speed along a wall 5 cm off, %", share(-0.22, 3, []), least=80),
        judge("the same with noise, %", share(-0.22, 3, ["noise"]), least=80),
        judge("speed along a wall 8 cm off, with noise, %", share(-0.25, 3, ["noise"]), least=80),
        judge("change of the input along a noisy ring, rms % of its limit", jitter, most=10),
    ]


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
        met = [*tight_places()]
        for pilot, steps in (hostile, 150), (sensible, 900):
            runs = [trial(folder, seed, EVERY_FAULT, pilot, steps) for seed in range(worlds)]
            gaps, arrived, stops = zip(*runs, strict=True)
            calls = np.concatenate(stops)
            print(f"  {pilot.__name__}: {len(calls)} steps, {calls.sum()} braked for a fault")
            met.append(judge("least gap, cm", 100 * min(gaps), least=1e-6))
        met.append(judge("worlds in which it got to the goal", sum(arrived), least=0.95 * worlds))
        met.append(judge("gap to the person, cm", 100 * blinded(guard_of("drive")), least=0))
        if reason := over_ros.why_not():
            print(f"  The run through the node is left out: {reason}.")
            return False
        return all(met) & (over_ros.isolated("-m", __name__, folder) == 0)


def through_the_node(folder):
    faults = [fault for fault in EVERY_FAULT if fault != "late ticks"]  # Its own timer ticks.
    settings = Rig(faults, dark=BEHIND).settings | {"enable_stamped_cmd_vel": True}
    path = over_ros.with_settings(Path(folder) / "base.toml", scenario("drive", True), settings)
    with over_ros.running(over_ros.Base, path) as node:
        gap, arrived, _ = trial(folder, 0, faults, sensible, 900, node)
    return judge("through the node to the goal, least gap, cm", 100 * gap * arrived, least=1e-6)


if __name__ == "__main__":
    sys.exit(not through_the_node(sys.argv[1]))
