"""A driver who aims at corners and seams, and asks for more than the robot has."""

import numpy as np

from . import world as w
from .geometry import direction, length


def targets(world, things, pose):
    """Corners, the seams of a cover that run between them, and the other robots."""
    outline, situation = world.outline, world.situation
    fixed = [outline, (outline + np.roll(outline, 2, 0))[::2] / 2]
    fixed += {"posts": [w.POSTS], "function": [w.PIT[None]]}.get(situation.constraint, [])
    fixed += [np.array([[w.DIAGONAL - 7, 7]])] * (situation.constraint == "own")
    found = [np.concatenate(fixed)[None, None]]
    if situation.has("sensor"):
        points = things.points().reshape(len(pose), 1, -1, 2)
        gaps = (things.centre + np.roll(things.centre, 1, 2)) / 2
        found += [points, gaps] + [points] * (12 // points.shape[2] - 1)
    found += [np.roll(pose, k, 1)[:, :, None, :2] for k in range(1, world.robots)] * 4
    shape = pose.shape[:2]
    return np.concatenate([np.broadcast_to(one, (*shape, *one.shape[2:])) for one in found], 2)


class Driver:
    """It keeps a target for a while, and then swerves, or takes the nearest one or any other."""

    def __init__(self, episodes):
        self.episodes, self.world, self.gene = episodes, episodes.world, episodes.gene
        self.patience = (4 + 116 * self.gene["patience"] ** 2).astype(int)
        self.chosen = self.swerve = 0

    def velocity(self, hold, state, things, luck):
        world, gene, pose = self.world, self.gene, state.pose
        ways = targets(world, things, pose) - pose[:, :, None, :2]
        order, due = np.argsort(length(ways), -1), hold % self.patience == 0
        rank = gene["target"] ** 2 if hold == 0 else gene["fickle"] * (np.abs(luck[..., 0]) % 1)
        rank = (
            np.minimum(rank * order.shape[-1], order.shape[-1] - 1).astype(int) + 0 * order[..., 0]
        )
        self.chosen = np.where(
            due, np.take_along_axis(order, rank[..., None], -1)[..., 0], self.chosen
        )
        swerve = (hold > 0) * np.maximum(2 * gene["swerve"] - 1, 0) * 2 * luck[..., 1]
        self.swerve = np.where(due, swerve, self.swerve)
        way = np.take_along_axis(ways, self.chosen[..., None, None], 2)[:, :, 0]
        bearing = np.arctan2(way[..., 1], way[..., 0]) + self.swerve
        bearing += np.arctan2(4 * (gene["aim"] - 0.5) ** 3, length(way))
        speed = world.top[0] * (0.3 + 1.5 * gene["pace"])

        errand = self.episodes.on_errand
        bearing = np.where(errand, self.episodes.start[..., 2], bearing)
        speed = np.where(errand, world.top[0] / 2, speed) + 0 * bearing
        if not world.rolls:
            return speed[..., None] * direction(bearing)
        off = (bearing - pose[..., 2] + np.pi) % (2 * np.pi) - np.pi
        if world.strafes:  # It spins as it goes, but not on an errand.
            spin = np.where(errand, 0, world.top[2] * np.cos(40 * gene["swerve"] + hold // 30))
            return np.concatenate(
                [speed[..., None] * direction(off), (spin + 0 * off)[..., None]], -1
            )
        backs = np.abs(off) > 2.2
        off = np.where(backs, off - np.pi * np.sign(off), off)
        turn = np.where(backs & world.steers, -1, 1) * np.clip(2 * off, -1.3, 1.3) * world.top[1]
        return np.stack([np.where(backs, -speed, speed), turn], -1)

    def input(self, velocity, v):
        """`v` is the velocity that the robot is already committed to. Some drivers ignore it."""
        shoves = ((self.gene["pace"] > 0.7) & ~self.episodes.on_errand)[..., None]
        u = np.where(shoves, 10 * velocity, velocity - v) / max(
            0.15, 2 * self.world.dt * (1 + self.world.missed)
        )
        return u / np.maximum(self.world.input_used(u) / 3, 1)[..., None]

    def gust(self, state, velocity, luck):
        """At a corner of its bounds: with the robot's motion, with the command, or at random."""
        style = self.gene["gust"][..., None]
        way = np.where(
            style < 0.4,
            state.v,
            np.where(style < 0.8, velocity, luck[..., 2 : 2 + self.world.axes]),
        )
        return self.world.wind * np.sign(way)
