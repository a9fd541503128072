"""GeoJSON: the union of all its polygons."""

from collections.abc import Iterator
from typing import Any

from .drawing import Drawing, in_stated_system, merged
from .text import member

_WITHOUT_AREA = ("Point", "MultiPoint", "LineString", "MultiLineString")
_COLLECTIONS = {"FeatureCollection": "features", "GeometryCollection": "geometries"}


def read_geojson(document: dict[str, Any], units: str | None) -> Drawing:
    shape = merged(list(_polygons(document)))
    if document.get("crs") is not None:
        return in_stated_system(
            shape, member(member(document["crs"], "properties", dict), "name", str)
        )
    # The standard says degrees, but floor plans are often drawn in metres all the same.
    return Drawing(shape, units or "degrees")


def _polygons(node: Any) -> Iterator[list[Any]]:
    kind = member(node, "type", str)
    if kind in _COLLECTIONS:
        for child in member(node, _COLLECTIONS[kind], list):
            yield from _polygons(child)
    elif kind == "Feature":
        if node.get("geometry", {}) is not None:
            yield from _polygons(member(node, "geometry", dict))
    elif kind in ("Polygon", "MultiPolygon"):
        coordinates = member(node, "coordinates", list)
        for rings in [coordinates] if kind == "Polygon" else coordinates:
            if not isinstance(rings, list) or not all(isinstance(ring, list) for ring in rings):
                raise ValueError(f"the coordinates of a {kind} must be lists of rings of vertices")
            if rings:
                yield [[p[:2] if isinstance(p, list) else p for p in ring] for ring in rings]
    elif kind not in _WITHOUT_AREA:
        raise ValueError(f"{kind!r} is not a GeoJSON type; use Polygon or MultiPolygon")
