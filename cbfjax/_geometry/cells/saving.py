"""A region as plain data, exactly, for saved filters."""

from typing import Any

import jax
import numpy as np

from .. import arguments
from ..fields import Fields, Source
from ..polytope import Polytope
from .measures import require_bounded
from .table import Table, rounded_inward, table_of


def region_to_data(region: Fields) -> dict[str, Any]:
    table = table_of(region)
    source = table.source and table.source._asdict() | {"outline": table.source.outline.hex()}
    return {
        "normals": table.walls.normals.tolist(),
        "offsets": table.walls.offsets.tolist(),
        "cells": region.cells,
        "frame": region.frame,
        "source": source and {key: value for key, value in source.items() if key != "digest"},
    }


def table_from_data(data: dict[str, Any]) -> Table:
    normals, offsets = (np.asarray(data[name], float) for name in ("normals", "offsets"))
    cells, source = arguments.checked_cells(normals, offsets, data["cells"]), data["source"]
    if source is not None:
        heights = tuple((float(low), float(high)) for low, high in source["heights"])
        outline = bytes.fromhex(source["outline"])
        source = Source(outline, heights, source["lossy"], source["pixels"], source["depth"])
    table = Table(Polytope(normals, offsets), cells, source)
    require_bounded(table)
    exact = np.array_equal(offsets.astype(jax.dtypes.canonicalize_dtype(float)), offsets)
    return table if exact else rounded_inward(table)
