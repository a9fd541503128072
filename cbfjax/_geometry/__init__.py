"""Regions. Data moves from `files` to `outline`, `cover`, `cells`, and `grid` with `lookup`."""

from .cells.measures import cell_boxes, cell_simplices, cell_vertices
from .cells.passages import losses, overlap, widest_margin
from .cells.saving import region_to_data
from .files import Options, companions, zone_lines
from .frame import Frame
from .lookup import cell_faces, nearby_cells
from .programs import inscribed_ball
from .region import Region, region_from_data, widened
from .speed_mask import read_speed_mask, speed_limits

__all__ = [
    "Frame",
    "Options",
    "Region",
    "cell_boxes",
    "cell_faces",
    "cell_simplices",
    "cell_vertices",
    "companions",
    "inscribed_ball",
    "losses",
    "nearby_cells",
    "overlap",
    "read_speed_mask",
    "region_from_data",
    "region_to_data",
    "speed_limits",
    "widened",
    "widest_margin",
    "zone_lines",
]
