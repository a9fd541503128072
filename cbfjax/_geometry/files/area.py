"""From a file's zones to the one area, in metres, that it allows or forbids."""

from typing import NamedTuple

import numpy as np
import shapely

from .. import outline
from ..frame import MAX_REACH, Frame
from . import projection
from .drawing import Drawing, Options, Zone, listed
from .relevance import relevant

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
    forbidden = shapely.union_all(shapes[out])
    allowed = _allowed([z for z in zones if z.role != "forbidden"], shapes[~out], drawing.notes)
    if allowed is None and not options.keep_out:
        raise ValueError(
            "it has no inclusion fence, so the region is unbounded; "
            "load it with keep_out=True and subtract it from another region"
        )
    if allowed is not None:
        missed = [z.name for z, shape in zip(zones, shapes, strict=True) if allowed.disjoint(shape)]
        if missed and not options.keep_out:
            drawing.notes.append(
                f"{listed(missed)}: outside the allowed area, so nothing is removed"
            )
        allowed = allowed.difference(forbidden) if out.any() else allowed
        if allowed.area == 0:
            raise ValueError("the region is empty: its keep-outs cover all of it")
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
        probe = zones[0].rings[0][:1]
        for own in filter(None, {z.crs or (declared == "degrees" and "OGC:CRS84") for z in zones}):
            shift = projection.in_degrees(probe, own) - projection.in_degrees(probe, crs)
            if np.abs(shift).max() > 1e-7:
                raise ValueError(f"it says that its system is {own!s:.80}; leave out crs=")
    if crs is not None or any(zone.crs for zone in zones):
        if crs is None and drawing.units != "degrees" and not all(zone.crs for zone in zones):
            raise ValueError(
                "only some of its layers name their system; name the others' with crs="
            )
        zones = [
            zone._replace(
                rings=[projection.in_degrees(r, zone.crs or crs or 4326) for r in zone.rings]
            )
            for zone in zones
        ]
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


def _allowed(zones: list[Zone], shapes: np.ndarray, notes: list[str]) -> shapely.Geometry | None:
    if not zones:
        return None
    if zones[0].role == "fence":
        common = shapely.intersection_all(shapes)
        if common.area == 0:
            raise ValueError(
                "its inclusion fences do not overlap, and a vehicle must be inside all of them; "
                "keep one, or save each in its own file and join the regions with |"
            )
        return common
    swallowed = []
    for outer, inner in shapely.STRtree(shapes).query(shapes, predicate="covers").T:
        if shapes[outer].contains_properly(shapes[inner]):
            raise ValueError(
                f"{zones[inner].name} lies inside polygon {outer}, {zones[outer].name}; make it a "
                "hole if it is a keep-out, or pass keep_out=True if they all are"
            )
        if outer != inner and not shapes[outer].equals(shapes[inner]):
            swallowed.append(zones[inner].name)
    if swallowed:
        notes.append(
            f"{listed(swallowed)}: inside another area and so allowed; make a keep-out a hole"
        )
    return shapely.union_all(shapes)


def _note_if_floor_plan(shapes: np.ndarray, notes: list[str]) -> None:
    low, high = np.split(shapely.bounds(shapes), 2, axis=1)
    size = (high - low).max() * _METRES_PER_DEGREE
    # Longitude and latitude (0, 0) is open sea.
    if size > _SUSPECT_SIZE or (np.abs([low, high]).max() < 1 and size > _SUSPECT_SIZE / 10):
        notes.append(
            f"read as degrees, as GeoJSON says, it is {size / 1e3:,.0f} km across; "
            'pass units="metres" if it is a floor plan, or units="degrees" if it is not'
        )
