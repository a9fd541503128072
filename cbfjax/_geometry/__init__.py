"""Regions of allowed positions, and what the rest of the package needs to know about them."""

from .cells import cell_boxes, cell_simplices, cell_vertices
from .faces import cell_faces, nearby_cells
from .frame import Frame
from .passages import losses, overlap, widest_margin
from .plain import region_from_data, region_to_data
from .polytope import inscribed_ball
from .region import Region

__all__ = [
    "Frame",
    "Region",
    "cell_boxes",
    "cell_faces",
    "cell_simplices",
    "cell_vertices",
    "inscribed_ball",
    "losses",
    "nearby_cells",
    "overlap",
    "region_from_data",
    "region_to_data",
    "widest_margin",
]
