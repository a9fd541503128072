"""What a policy and a person do. These numbers were fixed before any filter was tried."""

from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from benchmarks.manipulation.worlds import CUBE, FOREARM_LENGTH, FOREARM_RADIUS

RATE = 30.0
POINTS, EVERY = 30, 10  # a chunk lasts 1 s, and the next is asked for after a third of it
NOISE, NOISE_IN_METRES = np.radians(0.05), 5e-5
LATENCY, LATE, SHARE_LATE = 2, (4, 9), 0.2  # in points
SHARE_CORRUPTED, CORRUPTIONS = 0.2, ("jump", "spike", "dive", "nan")
PERSON_SPEED = 1.0


class Task(NamedTuple):
    cube: np.ndarray
    yaw: float
    goal: np.ndarray
    path: np.ndarray  # the demonstration: joint positions at RATE, with no noise


def ease(share):
    """The move of least jerk from 0 to 1. Its greatest rate is 15/8."""
    s = np.clip(share, 0, 1)
    return s**3 * (10 - 15 * s + 6 * s**2)


def _axes(yaw, pitch=0.0, roll=0.0):
    """A tool that points down, tipped outward by `pitch` and turned about itself by `roll`."""
    return Rotation.from_euler("ZYX", [yaw, -pitch, np.pi]) * Rotation.from_euler("z", roll)


def _perform(world, q, moves):
    """The joints' path for moves of (seconds, {arm: (position, axes, gripper)}), rest to rest."""
    path = [q]
    for seconds, goals in moves:
        shares, ways = ease(np.linspace(0, 1, round(seconds * RATE) + 1)[1:, None]), {}
        for which, (position, axes, gripper) in goals.items():
            here, now = world.tool_pose(q, which)
            now, grip = Rotation.from_matrix(now), q[world.grippers[which]]
            turns = Rotation.from_rotvec(shares * (axes * now.inv()).as_rotvec()) * now
            grips = grip + shares[:, 0] * (gripper - grip)
            ways[which] = here + shares * (position - here), turns.as_matrix(), grips
        for i in range(len(shares)):
            for which, (positions, turns, grips) in ways.items():
                q = world.reach(q, positions[i], turns[i], which)
                q[world.grippers[which]] = grips[i]
            path.append(q)
    return np.array(path)


def _place(world, which, side, rng):
    """A random place on one side of an arm, and the axes of a tool that grasps a cube there."""
    _, base, heading = world.mounts[which]
    bearing = heading + side * rng.uniform(0.2, 0.6)
    place = rng.uniform(*world.arm.radii) * np.array([np.cos(bearing), np.sin(bearing), 0])
    yaw = bearing + rng.uniform(-0.4, 0.4)
    return base + place + [0, 0, CUBE / 2], yaw


def _square(world):
    """The quarter turns of the tool about itself that are nearest to its pose at home."""
    axes = world.tool_pose(world.each(world.arm.home))[1]
    return np.pi / 2 * np.round(np.arctan2(-axes[1, 0], -axes[1, 1]) / (np.pi / 2))


def _visit(arm, which, place, axes, before, after, seconds):
    """Go above a place, descend, work the gripper, and rise."""
    above = place + np.array([0, 0, arm.lift])
    steps = (seconds, above, before), (0.9, place, before), (0.5, place, after), (0.8, above, after)
    return [(time, {which: (position, axes, grip)}) for time, position, grip in steps]


def pick_and_place(world, rng):
    arm, side, roll = world.arm, rng.choice([-1, 1]), _square(world)
    (cube, yaw), (goal, turned) = _place(world, 0, side, rng), _place(world, 0, -side, rng)
    moves = _visit(arm, 0, cube, _axes(yaw, 0, roll), arm.opened, arm.closed, 1.3)
    moves += _visit(arm, 0, goal, _axes(turned, 0, roll), arm.closed, arm.opened, 1.7)
    return Task(cube, yaw, goal, _perform(world, world.each(arm.home), moves))


def handover(world, rng):
    """One arm holds the cube out. The other takes it by the two free faces, and sets it down."""
    arm, roll = world.arm, _square(world)
    (cube, yaw), (goal, turned) = (_place(world, i, rng.choice([-1, 1]), rng) for i in (0, 1))
    meeting = np.array([arm.across / 2, 0, arm.meeting_height + rng.uniform(-0.02, 0.02)])
    back, crossed = np.array([arm.lift, 0, 0]), roll - np.pi / 2
    giving, taking = _axes(0, np.pi / 2, roll), _axes(np.pi, np.pi / 2, crossed)
    moves = _visit(arm, 0, cube, _axes(yaw, 0, roll), arm.opened, arm.closed, 1.3)
    moves += [
        (2.5, {0: (meeting, giving, arm.closed), 1: (meeting + back, taking, arm.opened)}),
        (1.2, {1: (meeting, taking, arm.opened)}),
        (0.5, {1: (meeting, taking, arm.closed)}),
        (0.5, {0: (meeting, giving, arm.opened)}),
        (1.2, {0: (meeting - back, giving, arm.opened)}),
    ]
    moves += _visit(arm, 1, goal, _axes(turned, 0, crossed), arm.closed, arm.opened, 2.5)
    return Task(cube, yaw, goal, _perform(world, world.each(arm.home), moves))


class Policy:
    """Stands in for a learned policy: it sees how far the arm has got, and sends the next second.

    It never plans anew, and never tries a grasp again.
    """

    def __init__(self, world, task, rng, corrupted=False):
        self.world, self.path, self.rng, self.corrupted = world, task.path, rng, corrupted
        self.phase = -EVERY
        sliding = world.model.jnt_type[world.model.dof_jntid[world.dofs]] == 2
        self.noise = np.where(sliding, NOISE_IN_METRES, NOISE)

    def __call__(self, seen):
        """A chunk whose first point is due now, and how many points later it arrives."""
        last, rng = len(self.path) - 1, self.rng
        # Near a rest many points look alike, and then the clock decides.
        phases = np.arange(max(self.phase, 0), self.phase + EVERY + 3)
        misfit = ((self.path[np.minimum(phases, last)] - seen) / (5 * self.noise)) ** 2
        cost = misfit.sum(axis=1) + (phases - self.phase - EVERY) ** 2
        self.phase = min(phases[np.argmin(cost)], last)
        chunk = self.path[np.minimum(self.phase + np.arange(POINTS), last)]
        chunk = chunk + self.noise * rng.standard_normal(chunk.shape)
        latency = rng.integers(*LATE) if rng.random() < SHARE_LATE else LATENCY
        if self.corrupted and rng.random() < SHARE_CORRUPTED:
            self._corrupt(chunk, rng.choice(CORRUPTIONS), latency + rng.integers(1, 5))
        return chunk, latency

    def _corrupt(self, chunk, kind, first):
        """Spoil the arm's joints from a point that will be played before the next chunk comes."""
        world, error = self.world, self.rng.uniform(-1, 1, len(self.world.arm.joints) - 1)
        if kind == "jump":
            chunk[first:, : len(error)] += 0.5 * error
        elif kind == "spike":
            chunk[first, : len(error)] += 2.0 * error
        elif kind == "nan":
            chunk[first : first + 3, self.rng.integers(len(error))] = np.nan
        else:  # straight down, to 10 cm under the table in a quarter of a second
            q, (position, axes) = chunk[first], world.tool_pose(chunk[first])
            for i, share in enumerate(ease(np.arange(POINTS - first) / 8), first):
                down = np.array([0, 0, share * (position[2] + 0.1)])
                chunk[i] = q = world.reach(q, position - down, axes)


class Person:
    """A level forearm that reaches to where the tool is about to be, stays a while, and leaves."""

    def __init__(self, world, task, rng):
        due = rng.integers(RATE, len(task.path) - RATE)
        self.spot = world.tool_pose(task.path[due])[0]
        self.spot[2] = max(self.spot[2], FOREARM_RADIUS + CUBE) + rng.uniform(0, 0.05)
        bearing = np.arctan2(self.spot[1], self.spot[0]) + rng.uniform(-1, 1)
        self.outward, self.way = np.array([np.cos(bearing), np.sin(bearing), 0]), 0.7
        self.travel = 15 / 8 * self.way / (PERSON_SPEED * rng.uniform(0.7, 1.0))
        self.arrives = max(due / RATE + rng.uniform(-0.7, 0.3), self.travel)
        self.leaves = self.arrives + rng.uniform(0.5, 1.5)

    def ends(self, t):
        out = ease((self.arrives - t) / self.travel) + ease((t - self.leaves) / self.travel)
        hand = self.spot + self.way * out * self.outward
        return np.array([hand, hand + FOREARM_LENGTH * self.outward])
