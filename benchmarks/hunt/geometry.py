"""True distances in the plane, negative in contact.

A pose is (x, y, θ), with any axes before those of the episode and the robot.
"""

from typing import Any, NamedTuple

import numpy as np
import shapely

from . import world as w

CORNERS = np.array([[1, 1], [-1, 1], [-1, -1], [1, -1]])


def turned(vectors, angle):
    cos, sin, x, y = np.cos(angle), np.sin(angle), vectors[..., 0], vectors[..., 1]
    return np.stack([cos * x - sin * y, sin * x + cos * y], -1)


def direction(angle):
    return np.stack([np.cos(angle), np.sin(angle)], -1)


def length(vectors):
    return np.hypot(vectors[..., 0], vectors[..., 1])


def unit(vectors):
    return vectors / np.maximum(length(vectors), 1e-12)[..., None]


class Boxes(NamedTuple):
    """Each is grown by its radius, so a ball is a box of no size."""

    centre: Any
    half: Any
    angle: Any
    radius: Any

    def corners(self):
        offsets = turned(self.half[..., None, :] * CORNERS, self.angle[..., None])
        return self.centre[..., None, :] + offsets

    def to(self, points):
        """The least distance to the points, which lie along the last axis but one."""
        own = turned(points - self.centre[..., None, :], -self.angle[..., None])
        beyond = np.abs(own) - self.half[..., None, :]
        inside = np.minimum(np.maximum(beyond[..., 0], beyond[..., 1]), 0)
        return (length(np.maximum(beyond, 0)) + inside).min(-1) - self.radius

    def points(self):
        return self.corners() if self.half.any() else self.centre[..., None, :]

    def apart(self, other):
        """Two boxes that move into contact do so by a corner."""
        one = self.to(other.points()) - other.radius
        return (
            np.minimum(one, other.to(self.points()) - self.radius)
            if self.half.any() or other.half.any()
            else one
        )

    def hit(self, start, angles):
        """How far each beam goes to each box, with axes (episode, box, beam)."""
        own = turned(start[:, None] - self.centre, -self.angle)[:, :, None]
        along = direction(angles[:, None] - self.angle[..., None]) + 1e-300
        ends = [(side * self.half[:, :, None] - own) / along for side in (-1, 1)]
        near, far = np.minimum(*ends).max(-1), np.maximum(*ends).min(-1)
        return np.where((near <= far) & (near > 0), near, np.inf)


def body_at(world, pose):
    centre, angle, shaped = pose[..., :2], pose[..., 2], world.situation.has("body")
    if shaped and world.rolls:
        return Boxes(centre, w.FOOTPRINT + 0 * centre, angle, 0 * angle)
    centre = centre + shaped * w.HANDLE * direction(centre[..., 0])
    return Boxes(centre, 0 * centre, angle, w.RADIUS + 0 * angle)


def depth(outline, points):
    edges = np.roll(outline, -1, 0) - outline
    offsets = points[..., None, :] - outline
    along = offsets[..., 0] * edges[:, 0] + offsets[..., 1] * edges[:, 1]
    share = np.clip(along / length(edges) ** 2, 0, 1)
    inside = shapely.contains_xy(shapely.Polygon(outline), points[..., 0], points[..., 1])
    return np.where(inside, 1, -1) * length(offsets - share[..., None] * edges).min(-1)


def gaps(world, pose, things):
    """By promise. That for `things` has one more axis, for each of them."""
    if not world.tracking or world.rolls:
        found = {name: gap - world.tracking for name, gap in _gaps(world, pose, things).items()}
    else:
        each = [_gaps(world, pose + np.r_[world.tracking * sign, 0], things) for sign in CORNERS]
        found = {name: np.min([one[name] for one in each], 0) for name in each[0]}
    if world.robots > 1:
        between = length(pose[..., None, :2] - pose[..., None, :, :2]) + 99 * np.eye(world.robots)
        found["fleet"] = between.min(-1) - 2 * w.RADIUS
    return found


def least(found):
    return np.min([gap.min(-1) if name == "things" else gap for name, gap in found.items()], 0)


def _gaps(world, pose, things):
    situation, q, body = world.situation, pose[..., :2], body_at(world, pose)
    found = {"walls": depth(world.outline, q)}
    if situation.has("body") and world.rolls:
        corners = depth(world.outline, body.corners()).min(-1)
        found["walls"] = np.minimum(corners, body.to(world.outline))
    if situation.constraint == "posts":
        found["posts"] = body.to(w.POSTS) - w.POST
    if situation.constraint == "function":
        found["function"] = length(q - w.PIT) - w.PIT_RADIUS
    if situation.constraint == "own":
        found["own"] = (w.DIAGONAL - q.sum(-1)) / 2**0.5
    if situation.has("sensor"):
        found["things"] = body_at(world, pose[..., None, :]).apart(things)
    return found
