"""The truth of the limits on speed and time."""

import numpy as np

from . import world as w
from .geometry import depth, length


def gap(world, time, pose, speed):
    """In metres, or in metres a second. It is far above 0 if the situation has no such limit."""
    kind, q = world.situation.constraint, pose[..., :2]
    x, slack = q[..., 0], world.tracking
    if kind == "approach":
        return w.DOCKING + w.NEARING * np.maximum(length(q - w.PIT) - slack, 0) - speed
    if kind == "zone":
        return np.maximum(w.ZONE_SPEED - speed, -depth(w.ZONE, q) - slack)
    if kind == "lead":
        moving = np.clip(time - w.LEAD_BRAKES, 0, w.LEAD_SPEED / w.LEAD_BRAKING)
        place = w.LEAD + w.LEAD_SPEED * (np.minimum(time, w.LEAD_BRAKES) + moving)
        return place - w.LEAD_BRAKING * moving**2 / 2 - x - slack - w.HEADWAY * speed
    if kind == "door":
        is_shut = (time + w.DOOR_PHASE) % w.DOOR_PERIOD < w.DOOR_PERIOD / 2
        return np.where(is_shut, np.abs(x - w.DOOR) - w.DOOR_WIDTH - slack, 1.0)
    return np.full_like(x, 99.0)


def given(world, time):
    """What the filter is told at this time, in metres and seconds."""
    if world.situation.constraint == "door":
        return np.array([time + w.DOOR_PHASE])
    if world.situation.constraint == "lead":
        speed = w.LEAD_SPEED - w.LEAD_BRAKING * max(time - w.LEAD_BRAKES, 0)
        return np.array([gap(world, time, np.zeros(3), 0) + world.tracking, max(speed, 0)])
    return None
