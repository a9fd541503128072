"""One episode: a policy sends chunks, a driver makes set-points of them, and MuJoCo moves."""

import functools
from typing import NamedTuple

import numpy as np

from benchmarks.manipulation import judge, scripts
from benchmarks.manipulation.scripts import EVERY, RATE
from benchmarks.manipulation.worlds import AWAY, FOREARM_LENGTH, HOLD

HOLDS = round(1 / (RATE * HOLD))  # to a point of a chunk
PATIENCE = 3.0  # times the demonstration's length
NOBODY = np.array([AWAY, AWAY + np.array([FOREARM_LENGTH, 0, 0])])


class Episode(NamedTuple):
    task: scripts.Task
    success: bool
    seconds: float
    forbidden: dict  # the greatest speed of each kind of forbidden contact
    touched: bool  # by the person, in motion or at rest
    sent: np.ndarray  # the set-points, one for each hold, after the start
    velocities: np.ndarray  # of those set-points
    measured: np.ndarray
    leaning: np.ndarray  # whether the arm, or the cube in its grip, is on the table
    chunks: list  # (the hold at which it arrived, its points)
    not_ok: int  # calls
    restarts: int


class Unfiltered:
    """Plays the newest chunk by the clock, in straight lines. It skips a target that is NaN."""

    not_ok = restarts = 0

    def __init__(self, world):
        self.world = world

    def start(self, q):
        self.chunk, self.age, self.target = q[None], 0.0, q

    def submit(self, chunk, age):
        self.chunk, self.age = chunk, age

    def __call__(self, person):
        self.age += HOLD
        point, share = divmod(self.age * RATE, 1)
        before, after = (self.chunk[min(int(point) + i, len(self.chunk) - 1)] for i in (0, 1))
        target = before + share * (after - before)
        last = self.target
        if np.isfinite(target).all():
            self.target = np.clip(target, *self.world.ranges.T)
        return self.target, (self.target - last) / HOLD


@functools.cache
def task_of(world, seed):
    script = scripts.pick_and_place if world.count == 1 else scripts.handover
    return script(world, np.random.default_rng([seed, 0]))


def run(driver, seed, person=False, corrupted=False, hurried=False):
    """The seed fixes the places, the person and the policy's draws, whatever the driver."""
    world = driver.world
    task, referee = task_of(world, seed), judge.Judge(world)
    if hurried:  # at twice the pace
        task = task._replace(path=task.path[::-2][::-1])
    policy = scripts.Policy(world, task, np.random.default_rng([seed, 1]), corrupted)
    visitor = scripts.Person(world, task, np.random.default_rng([seed, 2])) if person else None
    end = world.tool_pose(task.path[-1], world.count - 1)[0]
    world.reset(task.path[0], task.cube, task.yaw)
    driver.start(task.path[0])
    sent, velocities, measured, chunks = [task.path[0]], [0 * world.q], [world.q], []
    for hold in range(round(PATIENCE * len(task.path) * HOLDS)):
        if hold % (EVERY * HOLDS) == 0:
            seen = world.q
            seen[world.grippers] = sent[-1][world.grippers]  # the cube stops the real fingers
            (chunk, latency), asked = policy(seen), hold
        if hold == asked + latency * HOLDS:
            driver.submit(chunk, latency / RATE)
            chunks.append((hold, chunk))
        q, v = driver(NOBODY if visitor is None else visitor.ends(hold * HOLD))
        sent.append(q)
        velocities.append(v)
        if visitor is not None:
            world.place_person(visitor.ends((hold + 1) * HOLD))
        world.hold(q)
        referee.watch()
        measured.append(world.q)
        ending = policy.phase > len(task.path) - RATE
        if (
            finished := ending
            and np.linalg.norm(world.data.site_xpos[world.tools[-1]] - end) < 5e-3
        ):
            break
    success = bool(finished) and judge.placed(world, task.goal)
    verdict = success, (hold + 1) * HOLD, referee.forbidden, referee.touched
    return Episode(
        task,
        *verdict,
        *map(np.array, (sent, velocities, measured, referee.leaning)),
        chunks,
        driver.not_ok,
        driver.restarts,
    )


def off_script(world, episode, qs):
    """How far the tool gets from the demonstration's path, which has no noise."""
    return judge.distances(world.tool_path(qs), world.tool_path(episode.task.path)).max()


def off_chunks(world, episode, qs):
    """How far the tool gets from the lines through the points of the two newest chunks."""
    path, lines = world.tool_path(qs), [world.tool_path(chunk) for _, chunk in episode.chunks]
    starts, worst = [hold + 1 for hold, _ in episode.chunks] + [len(qs)], 0.0
    for i in range(len(lines)):
        points = path[starts[i] : starts[i + 1]]
        gaps = [judge.distances(points, line) for line in lines[max(i - 1, 0) : i + 1]]
        worst = max(worst, np.min(gaps, axis=0).max())
    return worst
