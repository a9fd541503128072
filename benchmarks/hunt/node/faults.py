"""What real drivers and busy computers do to the messages between a base and its monitor."""

from typing import NamedTuple

import numpy as np

from benchmarks.studies.sensors import ranges_to

from .bases import DT, LAG, turn

FAULTS = (
    "noise",  # 1 cm, cut at 2.5 cm, and rounded to millimetres in float32
    "beam count",  # changes from scan to scan
    "dropouts",  # one beam in a hundred reads +inf
    "dark wall",  # reads +inf
    "short range",  # beyond 3.5 m, open space reads 0
    "posts",  # four of the robot's own
    "two lidars",  # on one topic
    "half views",  # 230° for each lidar
    "upside down",  # the last lidar is
    "lost scans",  # a fifth of them
    "late scans",  # by 0.1 s
    "late ticks",  # three in ten are missed, but never two in a row
    "jumps",  # of the odometry, by metres
    "lag",
)
_POSTS = np.array([[x, y] for x in (0.12, -0.12) for y in (0.13, -0.13)])
_SQUARE = 0.006 * np.array([[1, 1], [-1, 1], [-1, -1], [1, -1], [1, 1]])
_POST_SIDES = np.concatenate([np.stack([p + _SQUARE[:-1], p + _SQUARE[1:]], 1) for p in _POSTS])
_SCAN_PERIOD = 2  # steps


class Lidar(NamedTuple):
    frame: str
    pose: np.ndarray
    angles: np.ndarray


class Log(NamedTuple):
    """One row for each step."""

    gaps: np.ndarray
    poses: np.ndarray
    commands: np.ndarray
    twists: np.ndarray  # as they were sent
    problems: np.ndarray


class Rig:
    """`dark` is a wall, as two points. `spoil(k, messages)` may change what is heard at step k."""

    def __init__(self, faults=(), seed=0, dark=None, spoil=lambda k, messages: None):
        assert set(faults) <= set(FAULTS), faults
        self.faults, self.rng, self.spoil = set(faults), np.random.default_rng(seed), spoil
        self.dark = dark if "dark wall" in faults else None
        half = np.radians(115 if "half views" in faults else 179.5)
        angles = np.linspace(-half, half, 231 if "half views" in faults else 360)
        poses = {"front": [0.04, 0.0, 0.0], "rear": [-0.1, 0.0, np.pi]}
        names = list(poses)[: 1 + ("two lidars" in faults)]
        self.lidars = [Lidar(name, np.array(poses[name]), angles) for name in names]
        self.most = 3.5 if "short range" in faults else 8.0
        self.frame = np.zeros(3)  # the world's pose in the odometry's frame

    @property
    def settings(self):
        """What a user of such a robot would set."""
        frames, poses = [one.frame for one in self.lidars], [one.pose for one in self.lidars]
        own = dict(scan_frames=frames, scan_poses=np.ravel(poses).tolist())
        own |= dict(upside_down=frames[-1:]) if "upside down" in self.faults else {}
        own |= dict(zero_means="free") if "short range" in self.faults else {}
        return own | (dict(inf_means="wall") if self.dark is not None else {})

    def scan(self, lidar, plant):
        rng, faults, angles = self.rng, self.faults, lidar.angles
        ranges = np.array(plant.ranges(lidar), float)
        is_dark = np.zeros(len(ranges), bool)
        if self.dark is not None:
            place = plant.pose[:2] + turn(plant.pose[2]) @ lidar.pose[:2]
            bearings = plant.pose[2] + lidar.pose[2] + angles
            is_dark = ranges_to(np.array([self.dark], float), place, bearings) <= ranges + 0.01
        if "posts" in faults:
            own = ranges_to(_POST_SIDES, lidar.pose[:2], lidar.pose[2] + angles)
            ranges, is_dark = np.minimum(ranges, own), is_dark & (own == np.inf)
        if "noise" in faults:
            ranges = np.round(ranges + np.clip(rng.normal(0, 0.01, len(ranges)), -0.025, 0.025), 3)
        ranges[ranges >= self.most] = 0 if "short range" in faults else np.inf
        ranges[is_dark | (rng.random(len(ranges)) < 0.01 * ("dropouts" in faults))] = np.inf
        if "upside down" in faults and lidar is self.lidars[-1]:
            ranges = ranges[::-1]
        count = len(ranges) - rng.integers(3) * ("beam count" in faults)
        return ranges[:count].astype(np.float32), angles[:count], (0.05, self.most), lidar.frame

    def run(self, monitor, plant, pilot, steps, done=lambda pose: False):
        """`pilot(pose, k)` gives each command."""
        rng, faults, log, waiting = self.rng, self.faults, [], []
        twist, sent, problem, missed = np.zeros(3), np.zeros(3), "", False
        for k in range(steps):
            now, command = 1 + k * DT, np.array(pilot(plant.pose, k), float)
            if "jumps" in faults and rng.random() < 0.01:
                self.frame = rng.uniform(-3, 3, 3)
            place = self.frame[:2] + turn(self.frame[2]) @ plant.pose[:2]
            pose = np.append(place, self.frame[2] + plant.pose[2])
            for lidar in self.lidars if k % _SCAN_PERIOD == 0 else ():
                if "lost scans" not in faults or rng.random() > 0.2:
                    due = k + 2 * ("late scans" in faults)
                    waiting.append((due, (now, *self.scan(lidar, plant))))
            messages = {"odometry": [(now, pose, twist)], "command": [(now, command)]}
            messages["scan"] = [scan for due, scan in waiting if due == k]
            waiting = [one for one in waiting if one[0] > k]
            self.spoil(k, messages)
            for name, heard in messages.items():
                for fields in heard:
                    getattr(monitor, name)(*fields)
            if not (missed := "late ticks" in faults and not missed and rng.random() < 0.3):
                decided, problem = monitor.tick(now)
                sent = sent if decided is None else decided
            left = np.exp(-DT / LAG) if "lag" in faults else 0.0
            mean = sent + (twist - sent) * (1 - left) * LAG / DT * ("lag" in faults)
            twist = sent + left * (twist - sent)
            log.append((plant.step(mean), plant.pose.copy(), command, sent, problem))
            if done(plant.pose):
                break
        return Log(*map(np.array, zip(*log, strict=True)))
