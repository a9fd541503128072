"""Which of a file's zones apply."""

import numpy as np
import shapely

from ..frame import MAX_REACH, Frame
from .drawing import Options, Zone, listed
from .roles import with_roles


def relevant(
    zones: list[Zone], options: Options, frame: Frame | None, notes: list[str]
) -> list[Zone]:
    """`frame` is given if the zones are in degrees, and the caller has chosen one."""
    zones = _at_heights(with_roles(zones, options, notes), options, notes)
    if frame and options.keep_out:
        zones = _within_reach(zones, frame, notes)
    if not zones:
        raise ValueError(f"none of its zones applies, so leave the file out: {'; '.join(notes)}")
    return zones


def _at_heights(zones: list[Zone], options: Options, notes: list[str]) -> list[Zone]:
    """The zones that bear on flight between the two heights. A NaN limit is the worst it can be."""
    floor, ceiling = options.heights or (-np.inf, np.inf)
    kept, clear, flat = [], [], []
    for zone in zones:
        (low, high), label = zone.band or (np.nan, np.nan), f"{zone.name} [{zone.limits}]"
        if zone.role == "forbidden" and (low > ceiling or high < floor):
            clear.append(label)
            continue
        if zone.role != "forbidden" and zone.band and not (low <= floor and high >= ceiling):
            raise ValueError(
                f"{label} has height limits. If it is a no-fly zone, pass keep_out=True; "
                "if not, pass heights=(floor, ceiling) within its limits above ground"
            )
        kept.append(zone)
        if zone.limits and (options.heights is None or np.isnan([low, high]).any()):
            flat.append(label)
    if clear:
        notes.append(
            f"left out {listed(clear)}: not between the heights {floor:g} and {ceiling:g} m"
        )
    if flat:
        notes.append(
            f"{listed(flat)}: taken to apply at every height. Only an ED-318 or ED-269 limit above "
            "ground can be applied, by passing heights=(floor, ceiling)"
        )
    return kept


def _within_reach(zones: list[Zone], frame: Frame, notes: list[str]) -> list[Zone]:
    """A country's list of zones reaches further than one frame can."""
    near, far = [], []
    for zone in zones:
        points = frame.to_local(*zone.rings[0].T)
        gap = shapely.multipoints(points).convex_hull.distance(shapely.Point(0, 0))
        if zone.role == "forbidden" and gap - (zone.radius or 0) > MAX_REACH:
            far.append(zone.name)
        else:
            near.append(zone)
    if far:
        notes.append(
            f"left out {listed(far)}: over {MAX_REACH / 1e3:.0f} km from the frame's origin"
        )
    return near
