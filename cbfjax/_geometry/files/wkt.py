"""Well-known text: the union of all its polygons, with an optional SRID=...; prefix."""

import re

import numpy as np
import shapely

from ..outline import check_vertex_count
from .drawing import Drawing, in_stated_system, merged

_SRID = re.compile(r"SRID\s*=\s*(\d+)\s*;", re.IGNORECASE)
_NEXT_GEOMETRY = re.compile(r"(?<=\))\s*\n\s*(?=[A-Za-z])")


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
    while (shapely.get_type_id(parts) > shapely.GeometryType.POLYGON).any():
        parts = shapely.get_parts(parts)
    polygons = [shapely.get_rings(part) for part in parts]
    shape = merged([list(map(shapely.get_coordinates, rings)) for rings in polygons if len(rings)])
    return in_stated_system(shape, f"EPSG:{systems.pop()}") if systems else Drawing(shape, None)
