"""GeoJSON, with the circles and layers of ED-318 and ED-269. Other readers share its shapes."""

from typing import Any

import numpy as np

from ..outline import as_vertices
from .drawing import Drawing, Zone, as_radius, plain
from .labels import described
from .text import member

_FOOT = 0.3048
_SINGLES = {"MultiPolygon": "Polygon", "MultiLineString": "LineString", "MultiPoint": "Point"}


def read_geojson(document: dict[str, Any]) -> Drawing:
    # The standard says degrees, but floor plans are often drawn in metres all the same.
    drawing = Drawing("degrees", assumed=True)
    if "type" not in document and ("features" in document or "UASZoneList" in document):
        zones = document.get("features", document.get("UASZoneList"))
        document = document | {"type": "FeatureCollection", "features": zones}
    add_shapes(drawing, document, Zone("the shape", []))
    return drawing


def add_shapes(drawing: Drawing, node: Any, zone: Zone) -> None:
    """Add what a GeoJSON object holds. `zone` is what its parents have said of it."""
    if isinstance(node, dict) and isinstance(node.get("geometry"), list):
        return _add_volumes(drawing, node, described(zone.name, node))
    kind = member(node, "type", str)
    if node.get("crs") is not None:
        zone = zone._replace(crs=_system(node["crs"]))
    if node.get("layer") is not None and isinstance(node["layer"], dict):
        zone = _layered(zone, node["layer"])
    if kind == "FeatureCollection":
        for index, child in enumerate(member(node, "features", list)):
            add_shapes(drawing, child, zone._replace(name=f"feature {index}"))
    elif kind == "GeometryCollection":
        _add_parts(drawing, member(node, "geometries", list), zone)
    elif kind in _SINGLES:
        parts = member(node, "coordinates", list)
        single = {"type": _SINGLES[kind], "extent": node.get("extent")}
        _add_parts(drawing, [single | {"coordinates": part} for part in parts], zone)
    elif kind == "Feature":
        properties = node.get("properties") if isinstance(node.get("properties"), dict) else {}
        own = described(zone.name, properties)._replace(crs=zone.crs)
        own = own._replace(limits=zone.limits, band=zone.band) if zone.band else own
        if isinstance(properties.get("layer"), dict):
            own = _layered(own, properties["layer"])
        empty = node.get("geometry", {}) is None
        _add_parts(drawing, [] if empty else [member(node, "geometry", dict)], own)
    else:
        _add_single(drawing, kind, node, zone)


def _add_parts(drawing: Drawing, parts: list[object], zone: Zone) -> None:
    if not parts:
        drawing.skipped.append(f"{zone.name}, which is empty")
    for index, part in enumerate(parts):
        name = f"part {index} of {zone.name}" if len(parts) > 1 else zone.name
        add_shapes(drawing, part, zone._replace(name=name))


def _add_single(drawing: Drawing, kind: str, node: dict[str, Any], zone: Zone) -> None:
    if kind not in ("Polygon", "LineString", "Point", "Circle"):
        raise ValueError(f"{kind!r} is not a GeoJSON type; use Polygon or MultiPolygon")
    points = member(node, "center" if "center" in node else "coordinates", list)
    radius = member(node, "extent", dict, {}).get("radius", node.get("radius", zone.radius))
    if not points:
        drawing.skipped.append(f"{zone.name}, which is empty")
    elif kind == "Polygon":
        if not all(isinstance(ring, list) for ring in points):
            raise ValueError(f"the coordinates of {zone.name} must be lists of rings of vertices")
        rings = [_ring(zone.name, ring) for ring in points]
        drawing.zones.append(zone._replace(rings=rings, radius=None))
    elif kind == "LineString":
        line = _ring(zone.name, points)
        if len(line) > 3 and (line[0] == line[-1]).all():
            drawing.zones.append(zone._replace(rings=[line], radius=None))
        else:
            drawing.skipped.append(f"{zone.name}, a line that is not closed")
    elif radius is None and kind == "Point" and not node.get("extent"):
        drawing.skipped.append(f"{zone.name}, a point with no radius")
    else:
        centre = _ring(zone.name, [points])
        drawing.zones.append(zone._replace(rings=[centre], radius=as_radius(zone.name, radius)))


def _ring(name: str, points: list[object]) -> np.ndarray:
    return as_vertices(f"a ring of {name}", [p[:2] if isinstance(p, list) else p for p in points])


def _system(crs: str | dict[str, object]) -> str:
    """The name in any form of the `crs` member that GeoJSON had before 2016."""
    if isinstance(crs, str):
        return crs
    properties = member(crs, "properties", dict)
    if "code" in properties:
        return f"{crs.get('type', 'EPSG')}:{properties['code']}"
    words = str(properties.get("href", "")).lower().split("/")
    if "epsg" in words[:-1]:
        return "EPSG:" + next(
            (w for w in words[words.index("epsg") :] if w.isdigit() and int(w)), ""
        )
    return str(properties.get("name", properties.get("urn", properties.get("href"))))


def _layered(zone: Zone, layer: dict[str, Any]) -> Zone:
    unit = plain(layer.get("uom") or "m")
    band, words = [], []
    for end, unlimited in (("lower", -np.inf), ("upper", np.inf)):
        value, reference = layer.get(end), layer.get(f"{end}Reference")
        known = type(value) in (int, float) and plain(reference) == "agl" and unit in ("m", "ft")
        height = layer[end] * (_FOOT if unit == "ft" else 1) if known else np.nan
        band.append(unlimited if value is None or (end == "lower" and height == 0) else height)
        words.append("no limit" if value is None else f"{value!s:.20} {unit} {reference!s:.10}")
    if np.isinf(band).all():
        return zone
    return zone._replace(limits=" to ".join(words), band=(band[0], band[1]))


def _add_volumes(drawing: Drawing, node: dict[str, Any], zone: Zone) -> None:
    """An ED-269 zone, whose unit applies to a circle's radius too."""
    parts = []
    for volume in node["geometry"]:
        shape, unit = member(volume, "horizontalProjection", dict), volume.get("uomDimensions")
        if plain(unit) == "ft" and "radius" in shape:
            shape = shape | {"radius": _FOOT * as_radius(zone.name, shape["radius"])}
        layer = {"uom": unit}
        for end in ("lower", "upper"):
            layer[end] = volume.get(f"{end}Limit")
            layer[f"{end}Reference"] = volume.get(f"{end}VerticalReference")
        parts.append(shape | {"layer": layer})
    _add_parts(drawing, parts, zone)
