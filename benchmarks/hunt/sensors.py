"""What the filter is shown of the things about it, in its own units."""

import numpy as np

from . import world as w
from .geometry import body_at, direction, length
from .situation import SCANS


def error_in(episodes, things, pose):
    """The whole of the stated error: steady in half of the episodes, and else always outward."""
    outward = things.centre - pose[:, :1, None, :2]
    jitters = episodes.gene["jitter"][..., None, None] > 0.5
    way = np.where(jitters, outward / length(outward)[..., None], direction(things.angle))
    return episodes.world.misplaced * way


def reading(episodes, things, visible, pose):
    world, sensor = episodes.world, episodes.world.situation.sensor
    if sensor == "none":
        return ()
    things = things._replace(centre=things.centre + error_in(episodes, things, pose))
    things, visible = things._make(one[:, 0] for one in things), visible[:, 0]
    if sensor in SCANS:
        # On the body, since a sensor that is not kept clear enters a box and sees through it.
        return _scan(
            world, things, visible, np.c_[body_at(world, pose).centre[:, 0], pose[:, 0, 2]]
        )
    centres, radii = world.placed(things.centre), world.metre * things.radius
    if sensor == "field":  # From the grid's first cell, which is a metre beyond the yard.
        return world.metre * np.where(visible[..., None], things.centre + 1, 99), radii
    if sensor == "boxes":
        return centres, world.metre * things.half, things.angle, visible
    if sensor == "movers":
        return centres, radii, visible, world.metre * episodes.velocities[:, 0]
    if sensor == "swervers":
        ahead = direction(things.angle + np.pi / 2)
        return centres, radii, visible, world.metre * w.SWERVING / w.CIRCLING * ahead
    return centres, radii, visible


def _scan(world, things, visible, pose):
    """Exact beams. In a dark scan, those that end on the first box are lost."""
    hits = things.hit(pose[:, :2], pose[:, 2:] + world.angles)
    hits = np.where(visible[..., None] & (hits <= w.MAX_RANGE), hits, np.inf)
    ranges = hits.min(1)
    if world.situation.sensor == "dark":
        ranges = np.where(np.isfinite(ranges) & (hits[:, 0] == ranges), np.nan, ranges)
    return world.metre * ranges, np.c_[world.placed(pose[:, :2]), pose[:, 2]]


def _circled(things, time):
    """Each goes round a circle, so its acceleration is always at the bound."""
    angle = things.angle + w.CIRCLING * time
    step = w.SWERVING / w.CIRCLING**2 * (direction(angle) - direction(things.angle))
    return things._replace(centre=things.centre + step, angle=angle)


def between(world, things, later, shares):
    """The things' centres at shares of a hold, along a new first axis."""
    if world.situation.sensor == "swervers":
        return _circled(things, world.dt * shares.reshape(-1, 1, 1, 1)).centre
    return things.centre + shares.reshape(-1, 1, 1, 1, 1) * (later.centre - things.centre)


def moved(episodes, things, pose):
    """The things one hold later. People walk straight at the first robot."""
    if episodes.world.situation.sensor == "swervers":
        return _circled(things, episodes.world.dt)
    step = episodes.velocities
    if episodes.world.situation.sensor == "people":
        toward = pose[:, :1, None, :2] - things.centre
        walks = episodes.gene["things"].reshape(-1, 1, toward.shape[2], 5)[..., 3:4] > 0.5
        step = walks * w.WALKING * toward / length(toward)[..., None]
    return things._replace(centre=things.centre + episodes.world.dt * step)
