"""Shapefiles and GeoPackages, through pyogrio. Every layer is read."""

import re
from pathlib import Path

import numpy as np
import shapely

from ..._extras import import_extra
from ..outline import MAX_VERTICES, check_vertex_count
from .drawing import Drawing
from .labels import described
from .wkt import add_geometry

# A Shapefile cuts the names of its fields to this length, perhaps within one of these words.
_CUT = 10
_WORDS = "type kind role class category restriction exclusion inclusion authorisation radius"
_WORDS += " diameter units altitude height limit zone area metres"
_STRAIGHT = re.compile(r"(MULTI)?(POINT|LINESTRING|POLYGON)|None")
# GDAL turns arcs into chords of about 4 degrees.
_ARC_TURN = np.radians(7)


def read_gis(path: Path) -> Drawing:
    pyogrio, drawing, vertices = import_extra("pyogrio", "gis"), Drawing(), 0
    try:
        for layer, kind in pyogrio.list_layers(path):
            if kind is None:
                drawing.skipped.append(f"the table {layer!r}")
                continue
            about, _, blobs, columns = pyogrio.raw.read(
                path, layer=layer, max_features=MAX_VERTICES + 1
            )
            shapes = shapely.from_wkb(blobs, on_invalid="fix")
            vertices += int(shapely.get_num_coordinates(shapes).clip(1).sum())
            check_vertex_count(vertices)
            # A GeoPackage has named placeholders for a system that was never set.
            crs = None if "undefined" in str(about["crs"]).lower()[:40] else about["crs"]
            query = 'SELECT OGR_GEOMETRY FROM "{}"'.format(layer.replace('"', '\\"'))
            types = pyogrio.raw.read(path, sql=query, sql_dialect="OGRSQL", read_geometry=False)[3]
            keys = [_whole(key) for key in about["fields"]]
            for index, shape in enumerate(shapes):
                fields = {key: column[index] for key, column in zip(keys, columns, strict=True)}
                zone = described(f"feature {index} of {layer!r}", fields)
                gap = 0.0 if _STRAIGHT.fullmatch(str(types[0][index])) else _chord_gap(shape)
                labels = (*zone.labels, f"layer={layer}")
                add_geometry(drawing, shape, zone._replace(crs=crs, labels=labels, gap=gap))
    except (RuntimeError, shapely.errors.ShapelyError) as error:
        raise ValueError(
            f"it cannot be read as a Shapefile (with its .shx beside it) or a GeoPackage: {error}"
        ) from None
    return drawing


def _whole(key: str) -> str:
    last = re.search(r"([A-Z]?[a-z]+|[A-Z]+)$", key)
    if len(key) != _CUT or not last:
        return key
    word = next((word for word in _WORDS.split() if word.startswith(last[0].lower())), "")
    return key + word[len(last[0]) :]


def _chord_gap(shape: shapely.Geometry) -> float:
    """How far an arc may bulge past the chords that GDAL gives in its place."""
    sides = np.diff(shapely.get_coordinates(shape) @ [1, 1j])
    turns, lengths = np.abs(np.angle(sides[1:] * sides[:-1].conj())), np.abs(sides)
    shorter, longer = np.sort([lengths[1:], lengths[:-1]], axis=0)
    # The chords of one arc are of one length.
    on_arc = (turns < _ARC_TURN) & (longer < 1.1 * shorter)
    return float(1.05 * (longer * turns / 8)[on_arc].max(initial=0))
