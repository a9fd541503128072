"""A region as plain data, exactly, for saved filters."""

from typing import Any

import numpy as np

from . import assembly, halfspaces, operations
from .cells import content, require_bounded
from .frame import as_frame
from .polytope import Polytope
from .region import Region
from .source import Source


def region_to_data(region: Region) -> dict[str, Any]:
    source = operations.current_source(region)
    return {
        "normals": np.asarray(region.normals).tolist(),
        "offsets": np.asarray(region.offsets).tolist(),
        "cells": region.cells,
        "frame": region.frame,
        "source": source
        and {
            "outline": source.outline.hex(),
            "heights": source.heights,
            "lossy": source.lossy,
            "pixels": source.pixels,
            "depth": source.depth,
        },
    }


def region_from_data(data: dict[str, Any]) -> Region:
    normals, offsets = (np.asarray(data[name], float) for name in ("normals", "offsets"))
    halfspaces.check_shapes(normals, offsets)
    cells = halfspaces.checked_cells(data["cells"], len(offsets))
    source = data["source"]
    if source is not None:
        heights = tuple((float(low), float(high)) for low, high in source["heights"])
        outline = bytes.fromhex(source["outline"])
        source = Source(outline, heights, source["lossy"], source["pixels"], source["depth"])
    walls = Polytope(normals, offsets)
    if not np.array_equal(offsets.astype(assembly.leaf_dtype()), offsets):
        walls = assembly.rounded_inward(walls, cells)
    region = Region(*assembly.fields(walls, cells, as_frame(data["frame"]), source))
    require_bounded(content(region))
    return region
