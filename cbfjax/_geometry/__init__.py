"""Regions of allowed positions, and what the rest of the package needs to know about them."""

from .cells import cell_boxes, cell_simplices, cell_vertices
from .faces import cell_faces
from .polytope import inscribed_ball
from .region import Region

__all__ = [
    "Region",
    "cell_boxes",
    "cell_faces",
    "cell_simplices",
    "cell_vertices",
    "inscribed_ball",
]
