"""From a file's coordinates to degrees, and from degrees to local metres."""

import functools
from typing import TYPE_CHECKING

import numpy as np
import shapely

from .. import outline
from ..buckets import spans
from ..frame import MAX_REACH, Frame
from .drawing import Zone

if TYPE_CHECKING:
    from pyproj import Transformer

_LONGEST_EDGE_DEGREES = 0.02
# In metres. PROJ rates the shifts of today's datums at this or better, as GNSS is without aid.
_GOOD_SHIFT = 4.0
CIRCLE_VERTICES = 128
# The share of its radius by which a polygon around a circle reaches past one inside it.
CIRCLE_GAP = 1 / np.cos(np.pi / CIRCLE_VERTICES) - 1


@functools.lru_cache(maxsize=16)
def transformer(system: str | int) -> "Transformer":
    import pyproj

    try:
        found = pyproj.Transformer.from_crs(system, "OGC:CRS84", always_xy=True)
    except pyproj.exceptions.ProjError:
        found = None
    if found is None or pyproj.CRS(system).is_geocentric:
        raise ValueError(
            f"its coordinate system {system!r:.80} is unknown; name one such as EPSG:32632"
        )
    return found


def in_degrees(ring: np.ndarray, system: str | int) -> np.ndarray:
    """A ring in a named coordinate reference system, with x or longitude first."""
    convert = transformer(system)
    if len(ring) > 1 and not (convert.source_crs is None or convert.source_crs.is_geographic):
        longest = max(1000.0, np.ptp(ring, axis=0).max() / 1000)
        line = shapely.segmentize(shapely.LineString(np.r_[ring, ring[:1]]), longest)
        ring = shapely.get_coordinates(line)
    degrees = np.stack(convert.transform(*ring.T), axis=1)
    if not np.isfinite(degrees).all():
        raise ValueError(f"its coordinates lie outside the system {system!r:.80}; check the crs")
    return degrees


def _shift_at(system: str | int, point: np.ndarray) -> "Transformer":
    """PROJ picks its way to WGS84 by the place."""
    convert = transformer(system)
    convert.transform(*point)
    try:
        return convert.get_last_used_operation()
    except RuntimeError:  # It had nothing to do.
        return convert


def is_ballpark(system: str | int, point: np.ndarray) -> bool:
    """Whether PROJ knows no shift between the datums, and just keeps the degrees as they are."""
    return "ballpark" in _shift_at(system, point).description.lower()


def zones_in_degrees(zones: list[Zone], crs: str | int | None, notes: list[str]) -> list[Zone]:
    """`crs` stands in for a zone's own system if that is missing, or cannot be placed."""
    systems = {}
    for own in dict.fromkeys(zone.crs for zone in zones):
        points = np.concatenate([zone.rings[0] for zone in zones if zone.crs == own])
        ends = points[np.r_[points.argmin(axis=0), points.argmax(axis=0)]]
        lost = own is None or any(is_ballpark(own, end) for end in ends)
        systems[own] = (crs if lost else None) or own or 4326
        _check_datum(systems[own], ends, notes)
    return [_zone_in_degrees(zone, systems[zone.crs]) for zone in zones]


def _check_datum(system: str | int, points: np.ndarray, notes: list[str]) -> None:
    import pyproj

    if any(is_ballpark(system, point) for point in points):
        datum = pyproj.CRS(system)
        fix = "convert it to WGS84, or give the shift: crs='+proj=... +towgs84=dx,dy,dz'"
        # A system that names only the modern ellipsoid is nearly always meant as WGS84.
        if not datum.ellipsoid or abs(datum.ellipsoid.semi_major_metre - 6378137) > 1:
            raise ValueError(
                f"PROJ knows no shift from the datum of {datum.name!r:.80} to WGS84 at this place, "
                f"so it could lie hundreds of metres off; {fix}"
            )
        notes.append(f"the datum of {datum.name!r:.80} is taken for WGS84; if it is not, {fix}")
    elif (error := max(_shift_at(system, point).accuracy for point in points)) > _GOOD_SHIFT:
        notes.append(f"its datum's shift to WGS84 is good to {error:g} m; add that to radius=")


def _zone_in_degrees(zone: Zone, system: str | int) -> Zone:
    gap, rings = zone.gap, [in_degrees(ring, system) for ring in zone.rings]
    if gap:
        steps = transformer(system).transform(*(zone.rings[0][0] + gap * np.eye(2)).T)
        gap = 1.01 * float(np.linalg.norm(np.transpose(steps) - rings[0][0], 2))
    return zone._replace(rings=rings, gap=gap)


def along_geodesics(shapes: np.ndarray) -> np.ndarray | None:
    """The shapes with their long edges as shortest lines on Earth, or None if they have none."""
    edges = outline.boundary_edges(shapes)
    if np.ptp(edges, axis=1).max() <= _LONGEST_EDGE_DEGREES:
        return None
    outline.check_vertex_count(int(np.ptp(edges, axis=1).max(axis=1).sum() / _LONGEST_EDGE_DEGREES))
    bowed = []
    for shape in shapes:
        rings = (list(map(_bowed, shapely.get_rings(part))) for part in shapely.get_parts(shape))
        bowed.append(shapely.MultiPolygon([(first, rest) for first, *rest in rings]))
    return shapely.make_valid(bowed, method="structure", keep_collapsed=False)


def _bowed(ring: shapely.LinearRing) -> np.ndarray:
    import pyproj

    points, earth = shapely.get_coordinates(ring) @ [1, 1j], pyproj.Geod(ellps="WGS84")
    counts = np.ceil(np.abs(np.diff(points)) / _LONGEST_EDGE_DEGREES).astype(int)
    edge, step = spans(np.zeros_like(counts), counts)
    # Each edge is walked from its lesser end, so that zones which share it stay joined.
    a, b = np.sort([points[edge], points[edge + 1]], axis=0)
    shares = np.where(a == points[edge], step, counts[edge] - step) / counts[edge]
    bearings, _, lengths = earth.inv(a.real, a.imag, b.real, b.imag)
    lons, lats, _ = earth.fwd(a.real, a.imag, bearings, shares * lengths)
    found = np.where(step, a.real + (lons - a.real + 180) % 360 - 180 + 1j * lats, points[edge])
    return np.c_[found.real, found.imag]


def circle(centre: np.ndarray, radius: float, degrees: bool, around: bool) -> np.ndarray:
    """A polygon around a circle, or inside it."""
    reach = radius * (1 + CIRCLE_GAP * around)
    bearings = np.linspace(0, 360, CIRCLE_VERTICES, endpoint=False)
    if not degrees:
        return centre + reach * np.c_[np.sin(np.radians(bearings)), np.cos(np.radians(bearings))]
    import pyproj

    lons, lats, reaches, _ = np.broadcast_arrays(*centre, reach, bearings)
    lons, lats, _ = pyproj.Geod(ellps="WGS84").fwd(lons, lats, bearings, reaches)
    return np.c_[lons, lats]


def could_be_degrees(points: np.ndarray) -> bool:
    reach = np.abs(points).max(axis=0)
    return bool(reach.max() <= 180 and reach.min() <= 90)


def check_degrees(points: np.ndarray) -> None:
    (west, south), (east, north) = points.min(axis=0), points.max(axis=0)
    if not (max(-south, north) <= 90 and max(-west, east) <= 360):
        raise ValueError(
            f"its coordinates reach ({west:g}, {south:g}) to ({east:g}, {north:g}), which cannot "
            'be longitude and latitude; put longitude first, or pass crs= or units="metres"'
        )


def middle(shape: shapely.Geometry) -> Frame:
    west, south, east, north = shape.bounds
    return Frame(round(((west + east) / 2 + 180) % 360 - 180, 6), round((south + north) / 2, 6))


def projected(
    shape: shapely.Geometry, frame: Frame, outward: bool
) -> tuple[shapely.Geometry, float]:
    """A shape in degrees as local metres, and how far its edges were moved to the safe side."""
    reach = np.hypot(*frame.to_local(*shapely.get_coordinates(shape).T).T).max()
    if not reach <= MAX_REACH:
        raise ValueError(
            f"read as degrees it reaches {reach / 1e3:,.0f} km from the origin {tuple(frame)}, and "
            f'the limit is {MAX_REACH / 1e3:.0f} km; check the frame, or pass units="metres"'
        )
    shape = shapely.segmentize(outline.tidy(shape, speck=0), _LONGEST_EDGE_DEGREES)
    # An edge that is straight in degrees bows in metres. Moving by the largest bow keeps the
    # result safe on either reading of the edge.
    edges = outline.boundary_edges(shape)
    chords = shapely.linestrings(frame.to_local(edges[..., 0], edges[..., 1]))
    bow = shapely.distance(chords, shapely.points(frame.to_local(*edges.mean(axis=1).T))).max()
    local = shapely.transform(shape, lambda points: frame.to_local(*points.T))
    shift = 1.05 * bow + 1e-6
    return local.buffer(shift if outward else -shift, join_style="mitre"), shift
