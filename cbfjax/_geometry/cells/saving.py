"""A region as plain data, exactly, for saved filters."""

from typing import Any

import jax
import numpy as np

from .. import arguments
from ..fields import Fields, Source
from ..polyhedron import Polyhedron
from .measures import require_bounded
from .table import CellTable, rounded_inward, table_of

# The other entries of a source are written only where they are set.
_ALWAYS = ("outline", "heights", "lossy", "pixels", "depth")


def region_to_data(region: Fields) -> dict[str, Any]:
    table = table_of(region)
    source = table.source and table.source._asdict() | {"outline": table.source.outline.hex()}
    return {
        "normals": table.walls.normals.tolist(),
        "offsets": table.walls.offsets.tolist(),
        "cells": region.cells,
        "frame": region.frame,
        "source": source
        and {
            key: value
            for key, value in source.items()
            if key in _ALWAYS or (value and key != "digest")
        },
    }


def table_from_data(data: dict[str, Any]) -> CellTable:
    normals, offsets = (np.asarray(data[name], float) for name in ("normals", "offsets"))
    cells, source = arguments.checked_cells(normals, offsets, data["cells"]), data["source"]
    if source is not None:
        heights = tuple((float(low), float(high)) for low, high in source["heights"])
        source = Source(
            **source | {"outline": bytes.fromhex(source["outline"]), "heights": heights}
        )
    table = CellTable(Polyhedron(normals, offsets), cells, source)
    require_bounded(table)
    exact = np.array_equal(offsets.astype(jax.dtypes.canonicalize_dtype(float)), offsets)
    return table if exact else rounded_inward(table)
