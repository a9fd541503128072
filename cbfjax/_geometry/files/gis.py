"""Shapefiles and GeoPackages, through pyogrio. Every layer is read."""

from pathlib import Path

import shapely

from ..._extras import import_extra
from ..outline import MAX_VERTICES, check_vertex_count
from .drawing import Drawing, described
from .wkt import add_geometry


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
            for index, shape in enumerate(shapes):
                fields = {key: c[index] for key, c in zip(about["fields"], columns, strict=True)}
                zone = described(f"feature {index} of {layer!r}", fields)
                add_geometry(drawing, shape, zone._replace(crs=crs))
    except (RuntimeError, shapely.errors.ShapelyError) as error:
        raise ValueError(
            f"it cannot be read as a Shapefile (with its .shx beside it) or a GeoPackage: {error}"
        ) from None
    return drawing
