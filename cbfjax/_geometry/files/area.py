"""From a file's zones to the one area, in metres, that it allows or forbids."""

import itertools
from typing import NamedTuple

import numpy as np
import shapely

from .. import outline
from ..frame import MAX_REACH, Frame
from . import projection
from .drawing import Drawing, Options, Zone, listed
from .relevance import relevant
from .roles import check_joined

# A floor plan that is read as degrees has rooms at least this many metres wide.
_SUSPECT_SIZE = 50e3
_METRES_PER_DEGREE = 111e3


class Area(NamedTuple):
    shape: shapely.Geometry
    frame: Frame | None
    # How far the file's true area may reach past `shape`.
    slack: float = 0.0


def area_of(drawing: Drawing, options: Options) -> Area:
    """Adds to the drawing's notes whatever it does not use as it stands."""
    if not drawing.zones:
        found = f", only {listed(drawing.skipped)}" if drawing.skipped else ""
        raise ValueError(
            f"it holds no polygon, circle or closed line{found}; a region needs an area"
        )
    outline.check_vertex_count(sum(len(ring) for zone in drawing.zones for ring in zone.rings))
    (zones, degrees), frame = _in_one_system(drawing, options), options.frame
    zones = relevant(zones, options, frame if degrees else None, drawing.notes)
    shapes = _shapes(zones, degrees, drawing.notes)
    if degrees and drawing.assumed and not (options.units or options.crs or zones[0].crs):
        _note_if_floor_plan(shapes, drawing.notes)
    out = np.array([zone.role == "forbidden" for zone in zones])
    if not out.all() and not any(zone.role == "fence" for zone in zones):
        check_joined(list(itertools.compress(zones, ~out)), shapes[~out], drawing.notes)
    allowed, forbidden = _combined(zones, shapes)
    if degrees and drawing.geodesic and (bowed := projection.along_geodesics(shapes)) is not None:
        also_allowed, also_forbidden = _combined(zones, bowed)
        allowed, forbidden = allowed and allowed & also_allowed, forbidden | also_forbidden
    if allowed is None and not options.keep_out:
        raise ValueError(
            "it has no inclusion fence or allowed area, so the region is unbounded; "
            "load it with keep_out=True and subtract it from another region"
        )
    if allowed is not None:
        missed = [z.name for z, shape in zip(zones, shapes, strict=True) if allowed.disjoint(shape)]
        if missed and not (options.keep_out or options.allow):
            drawing.notes.append(
                f"{listed(missed)}: outside the allowed area, so nothing is removed"
            )
        allowed = allowed.difference(forbidden) if out.any() else allowed
        if allowed.area == 0:
            raise ValueError(
                "the region is empty: its keep-outs cover all of it; leave one out with ignore="
            )
    shape, shift = forbidden if allowed is None else allowed, 0.0
    if degrees:
        frame = frame or projection.middle(shape)
        shape, shift = projection.projected(shape, frame, outward=allowed is None)
    elif frame and shape.distance(shapely.Point(0, 0)) > MAX_REACH:
        raise ValueError(
            f"it lies over {MAX_REACH / 1e3:.0f} km from the origin of frame=, so the two are in "
            'different frames; name its projection, as in crs="EPSG:32632"'
        )
    if not options.keep_out:
        gap = projection.CIRCLE_GAP * max(zone.radius or 0 for zone in zones)
        gap += 2 * max(zone.gap for zone in zones) * (_METRES_PER_DEGREE if degrees else 1)
        return Area(outline.tidy(shape), frame, 2 * shift + gap)
    if allowed is not None:
        drawing.notes.append(
            "it has an inclusion fence, so all that is outside it is a keep-out too"
        )
        shape = shape.envelope.buffer(MAX_REACH, join_style="mitre").difference(shape)
    return Area(outline.tidy(shape, speck=0), frame)


def _in_one_system(drawing: Drawing, options: Options) -> tuple[list[Zone], bool]:
    """The zones, and whether they are now in degrees and not in metres."""
    zones, crs = drawing.zones, options.crs
    declared = None if drawing.assumed else drawing.units
    stated = "degrees" if any(zone.crs for zone in zones) else declared
    if options.units and stated and options.units != stated:
        raise ValueError(f'it says that it holds {stated}; leave out units="{options.units}"')
    if crs is not None:
        probe, default = zones[0].rings[0][:1], "OGC:CRS84" if declared == "degrees" else None
        for own in filter(None, {z.crs or default for z in zones}):
            shift = projection.in_degrees(probe, own) - projection.in_degrees(probe, crs)
            if np.abs(shift).max() > 1e-7 and not projection.is_ballpark(own, probe[0]):
                raise ValueError(f"it says that its system is {own!s:.80}; leave out crs=")
    if crs is not None or any(zone.crs for zone in zones):
        if crs is None and drawing.units != "degrees" and not all(zone.crs for zone in zones):
            raise ValueError(
                "only some of its layers name their system; name the others' with crs="
            )
        zones = projection.zones_in_degrees(zones, crs, drawing.notes)
    units = "degrees" if crs is not None else options.units or stated or drawing.units
    points = np.concatenate([ring for zone in zones for ring in zone.rings])
    if units == "degrees":
        projection.check_degrees(points)
    elif units is None and projection.could_be_degrees(points):
        # A ring that is no area is the first thing to mend.
        _shapes(zones, False, [])
        raise ValueError(
            "it does not say whether it holds degrees or metres, and it could be either; "
            'pass units="degrees" (longitude, latitude) or units="metres"'
        )
    return zones, units == "degrees"


def _shapes(zones: list[Zone], degrees: bool, notes: list[str]) -> np.ndarray:
    outline.check_vertex_count(projection.CIRCLE_VERTICES * sum(bool(z.radius) for z in zones))
    drawn = [
        [projection.circle(zone.rings[0][0], zone.radius, degrees, zone.role == "forbidden")]
        if zone.radius
        else zone.rings
        for zone in zones
    ]
    longitudes = np.concatenate([rings[0][:, 0] for rings in drawn])
    if degrees and np.ptp(longitudes % 360) < 180 < np.ptp(longitudes):
        drawn = [[np.c_[ring[:, 0] % 360, ring[:, 1]] for ring in rings] for rings in drawn]
    shapes = []
    for zone, rings in zip(zones, drawn, strict=True):
        shape, strays = outline.with_holes(rings, f" of {zone.name}", notes.append)
        # Programs do write a second zone as a second ring, and a keep-out must not be lost.
        shapes.append(
            shapely.union_all([shape, *strays]) if strays and zone.role == "forbidden" else shape
        )
    return np.array(shapes)


def _combined(
    zones: list[Zone], shapes: np.ndarray
) -> tuple[shapely.Geometry | None, shapely.Geometry]:
    """What the zones allow, if any does, and what they forbid. Arcs err to the safe side."""
    roles, gaps = np.array([z.role for z in zones]), np.array([z.gap for z in zones])
    out, shapes = roles == "forbidden", shapes.copy()
    curved = out & (gaps > 0)
    shapes[curved] = shapely.buffer(shapes[curved], gaps[curved], join_style="mitre")
    forbidden = shapely.union_all(shapes[out])
    if out.all():
        return None, forbidden
    allowed = (shapely.intersection_all if "fence" in roles else shapely.union_all)(shapes[~out])
    if allowed.area == 0:
        raise ValueError(
            "its inclusion fences do not overlap, and a vehicle must be inside all of them; "
            "keep one with ignore=, or load each alone and join the regions with |"
        )
    gap = gaps[~out].max()
    return allowed.buffer(-gap, join_style="mitre") if gap else allowed, forbidden


def _note_if_floor_plan(shapes: np.ndarray, notes: list[str]) -> None:
    low, high = np.split(shapely.bounds(shapes), 2, axis=1)
    size = (high - low).max() * _METRES_PER_DEGREE
    # Longitude and latitude (0, 0) is open sea.
    if size > _SUSPECT_SIZE or (np.abs([low, high]).max() < 1 and size > _SUSPECT_SIZE / 10):
        notes.append(
            f"read as degrees, as GeoJSON says, it is {size / 1e3:,.0f} km across; "
            'pass units="metres" if it is a floor plan, or units="degrees" if it is not'
        )
