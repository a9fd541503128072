"""The order of work: large cells against smoothed walls, then what those miss against true ones."""

import warnings

import numpy as np

from ..._progress import progress_bar
from ..polygons import Polygons
from .demands import Clearance
from .growth import Boundary
from .rings import Rings, smoothed
from .rounds import Rounds

# In pixels: how far walls are smoothed, and the least overlap of cells in open space.
SMOOTHING, _DEPTH = 2.0, 2.0
_PROMISED_LOSS = 0.03
_TILES = (512, 256, 128, 128, 64, 64, 64, 32, 32, 32)
# Tiles for the nooks along walls, each with the least area for which a cell is added.
_NOOKS = ((32, 24), (24, 16), (16, 12), (16, 8), (12, 6), (12, 4), (8, 3), (8, 2), (6, 1), (4, 0.5))
_SLOW_PIXELS = 2_000_000


def grown(
    free: np.ndarray, rings: Rings, radius: float, depth: float, loss: float, progress: bool
) -> Polygons:
    """Cells that keep `radius` from the rings, and miss about the share `loss` of that area.

    The `free` pixels are those inside the rings, and none is on the border.
    """
    steps, shown = 5 + len(_TILES) + len(_NOOKS), progress and free.size > _SLOW_PIXELS
    with progress_bar(steps, "step", shown, label="covering the map") as bar:
        depth, clearance = max(depth, _DEPTH), Clearance(free, radius)
        bar.update()
        rounds, passages = Rounds(*clearance.area(depth)), clearance.passages(depth)
        bar.update()
        # The robot reaches less than 0.2 pixels into a notch of this width.
        rings = smoothed(rings, SMOOTHING, np.sqrt(1.4 * radius))
        exact = Boundary(rings, free.shape, radius, trusted=4)
        smooth = Boundary(smoothed(rings, SMOOTHING), free.shape, radius, trusted=0)
        bar.update()
        for size in _TILES:
            if size <= max(*free.shape, _TILES[-1]):
                rounds.fill(smooth, size, 1.5 * size, size**2 / 12)
            bar.update()
        reach = 32 + 2 * radius + 2 * depth
        missed = rounds.hold(passages, smooth, exact, reach)
        bar.update()
        missed += rounds.hold(clearance.bare_floor(rounds.cells, depth), smooth, exact, reach)
        bar.update()
        for size, least in _NOOKS:
            for walls in (smooth, exact):
                if rounds.missing() > loss:
                    rounds.fill(walls, size, size + 8, least)
            bar.update()
    if len(rounds.cells.counts) and (missed or rounds.missing() > _PROMISED_LOSS):
        warnings.warn(
            f"the cells hold {1 - rounds.missing():.1%} of the reachable area, and miss {missed:,} "
            "points of passages and open floor; the map is too ragged for this radius",
            stacklevel=2,
        )
    return rounds.cells
