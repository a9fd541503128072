"""Read a region file as the area that it allows or forbids, and name all that is not used."""

import re
import warnings
from pathlib import Path

from ..pixels import Pixels
from .area import Area, area_of
from .drawing import Drawing, Options, listed
from .fences import is_fence_text, read_fence_text, read_plan, read_waypoints
from .geojson import read_geojson
from .gis import read_gis
from .kml import read_kml, read_kmz
from .roles import shown, with_roles
from .table import read_table
from .text import read_json, read_text
from .wkt import read_wkt

_TAKEN_FOR = {"forbidden": "keep-out", "area": "allowed?"}
_JSON, _MAPS, _GIS = (".geojson", ".json", ".plan"), (".yaml", ".yml"), (".shp", ".gpkg", ".zip")
_TEXT = (".kml", ".wkt", ".csv", ".tsv", ".txt", ".waypoints", ".fen", ".poly")
_SUFFIXES = (*_JSON, *_TEXT, ".kmz", *_GIS, *_MAPS)
_WKT = re.compile(r"\s*(SRID=|(MULTI|GEOMETRYC|POLYGON|LINESTRING)[A-Z ]*\()", re.IGNORECASE)
_OPENAIR = re.compile(r"^[ \t]*AC[ \t]+\w+[ \t]*(\*.*)?$", re.MULTILINE)


def read(path: Path, options: Options) -> Area | Pixels:
    if not path.is_file():
        raise FileNotFoundError(f"there is no region file at {path}; check the path")
    drawing = Drawing()
    try:
        if path.suffix.lower() in _MAPS:
            from .occupancy import read_occupancy

            found: Area | Pixels = read_occupancy(path, options, drawing.notes)
        else:
            drawing = _parse(path, options)
            found = area_of(drawing, options)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    except RecursionError:
        raise ValueError(f"{path}: it is nested too deeply to be a map") from None
    if drawing.skipped:
        drawing.notes.append(f"left out, as only areas are read: {listed(drawing.skipped)}")
    for note in drawing.notes:
        warnings.warn(f"{path}: {note}", stacklevel=4)
    return found


def zone_lines(path: Path, options: Options) -> list[str]:
    """What each zone is taken for, with the labels by which it can be picked."""
    if path.suffix.lower() in _MAPS:
        raise ValueError(f"{path} is a ROS map, which has pixels and no zones")
    zones = with_roles(_parse(path, options).zones, options, [])
    return [f"{_TAKEN_FOR.get(zone.role, 'allowed'):<9} {shown(zone, None)}" for zone in zones]


def companions(path: Path) -> list[Path]:
    """The other files that reading this one opens."""
    if path.suffix.lower() in _MAPS:
        from .occupancy import read_settings

        return [read_settings(path)["image"]]
    beside = (path.with_suffix(suffix) for suffix in (".shx", ".dbf", ".prj"))
    return [other for other in beside if path.suffix.lower() == ".shp" and other.is_file()]


def _parse(path: Path, options: Options) -> Drawing:
    suffix = path.suffix.lower()
    if suffix not in (*_SUFFIXES, ".air", ".openair"):
        raise ValueError(
            f"the name must end in one of {', '.join(_SUFFIXES)}; for a ROS map, give its YAML file"
        )
    if suffix in _GIS:
        return read_gis(path)
    if suffix == ".kmz":
        return read_kmz(path)
    if suffix in _JSON:
        document = read_json(path)
        is_plan = suffix == ".plan" or "geoFence" in document
        return read_plan(document) if is_plan else read_geojson(document)
    text = read_text(path)
    if suffix == ".kml":
        return read_kml(text)
    if suffix == ".waypoints" or text.lstrip().startswith("QGC WPL"):
        return read_waypoints(text)
    if suffix == ".wkt" or _WKT.match(text):
        return read_wkt(text)
    if _OPENAIR.search(text):
        raise ValueError(
            "it is an OpenAir list of airspaces, which is not read; export it as GeoJSON or KML, "
            "and load that with keep_out=True"
        )
    may_be_fence = suffix == ".txt" and options.units != "metres" and options.crs is None
    if suffix in (".fen", ".poly") or (may_be_fence and is_fence_text(text)):
        return read_fence_text(text, return_point=suffix != ".poly")
    return read_table(text, options)
