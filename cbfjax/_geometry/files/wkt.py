"""Well-known text, one geometry after another, with optional SRID=...; prefixes."""

import json
import re

import numpy as np
import shapely

from ..outline import check_vertex_count
from .drawing import Drawing, Zone
from .geojson import add_shapes

_SRID = re.compile(r"SRID\s*=\s*(\d+)\s*;", re.IGNORECASE)
_NEXT_GEOMETRY = re.compile(r"(?:(?<=\))|(?<=EMPTY))[\s;]*(?=[A-Za-z])")


def read_wkt(text: str) -> Drawing:
    check_vertex_count(text.count(","))
    systems = set(_SRID.findall(text)) - {"0"}
    if len(systems) > 1:
        raise ValueError(f"it mixes the SRIDs {sorted(systems)}; export it in one")
    texts = np.array(_NEXT_GEOMETRY.split(_SRID.sub("", text).strip()), dtype=object)
    try:
        with np.errstate(invalid="ignore"):
            # "fix" closes open rings, but gives no reason for what it cannot read.
            parts = shapely.from_wkt(texts, on_invalid="fix")
            shapely.from_wkt(texts[shapely.is_missing(parts)])
    except (shapely.errors.ShapelyError, NotImplementedError) as error:
        raise ValueError(
            f"it is not valid WKT, such as POLYGON ((0 0, 4 0, 0 3)): {error}"
        ) from None
    drawing, crs = Drawing(), f"EPSG:{systems.pop()}" if systems else None
    for index, part in enumerate(parts):
        add_geometry(drawing, part, Zone(f"geometry {index}", [], crs=crs))
    return drawing


def add_geometry(drawing: Drawing, geometry: shapely.Geometry | None, zone: Zone) -> None:
    if geometry is None or geometry.is_empty:
        drawing.skipped.append(f"{zone.name}, which is empty")
    else:
        text = json.dumps(geometry.__geo_interface__).replace("LinearRing", "LineString")
        add_shapes(drawing, json.loads(text), zone)
