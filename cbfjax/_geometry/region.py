"""The allowed positions: a union of convex cells."""

import os
import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from numpy.typing import ArrayLike

from .._arrays import is_traced
from . import arguments, lookup, polyhedron
from .cells import building, combining, reframing
from .cells.covering import built, covered
from .cells.measures import cell_boxes, require_bounded
from .cells.saving import table_from_data
from .cells.table import CellTable, boxes, by_content, is_bounded, solid_cells, table_of
from .fields import Fields, Source
from .files.drawing import Options
from .frame import Frame, as_frame
from .grid import FEW_CELLS, Grid
from .loading import loaded
from .outline import as_vertices, with_holes


class Region(Fields):
    """A union of convex cells, each an intersection of half-spaces a·q + b >= 0.

    Build one with `box`, `from_halfspaces`, `from_polygon` or `load`, and combine them with `|`,
    `&` and `-`. The leaves are `normals`, of unit length, and `offsets`. `cells` lists the rows of
    each cell. `frame` converts to and from longitude and latitude, and is None for a region that
    was not loaded from them.
    """

    @classmethod
    def from_halfspaces(
        cls,
        normals: ArrayLike,
        offsets: ArrayLike,
        cells: Iterable[Iterable[int]] | None = None,
        *,
        allow_unbounded: bool = False,
    ) -> "Region":
        """The positions q with `normals[i] @ q + offsets[i] >= 0` for every row i of some cell.

        `cells` lists the row indices of each cell; by default one cell has all rows. Rows keep
        their order, and may be traced. Concrete rows are checked: empty cells are dropped, and an
        unbounded region is refused unless `allow_unbounded` says it is meant for `&` or `-`.
        """
        a, b = arguments.as_floats("normals", normals), arguments.as_floats("offsets", offsets)
        rows = arguments.checked_cells(a, b, cells)
        if is_traced(a, b):
            return cls(*lookup.unit_rows(jnp.asarray(a), jnp.asarray(b)), rows)
        walls = arguments.unit_walls(a, b)
        cause = (
            "no position lies strictly inside all walls of a cell. "
            "Check the signs: normals point inward, and a·q + b >= 0 is allowed"
        )
        region = _region(CellTable(walls, solid_cells(walls, rows, cause)))
        if not allow_unbounded:
            require_bounded(table_of(region))
        return region

    @classmethod
    def box(cls, lower: ArrayLike, upper: ArrayLike) -> "Region":
        """The box `lower <= q <= upper`. Its rows are the lower walls, then the upper ones."""
        low, high = arguments.as_floats("lower", lower), arguments.as_floats("upper", upper)
        if low.ndim > 1 or low.shape != high.shape or low.size == 0:
            raise ValueError(
                f"lower and upper must both have shape (n,); got {low.shape} and {high.shape}"
            )
        low, high = low.reshape(-1), high.reshape(-1)
        cells = (tuple(range(2 * len(low))),)
        if is_traced(low, high):
            offsets = jnp.concatenate([-low, high])
            normals = polyhedron.box(*np.zeros((2, len(low)))).normals
            return cls(jnp.asarray(normals, offsets.dtype), offsets, cells)
        for axis in range(len(low)):
            limits = f"coordinate {axis} runs from {low[axis]:g} to {high[axis]:g}"
            if low[axis] >= high[axis]:
                raise ValueError(f"the box is empty: {limits}; lower must be below upper")
            if np.isinf(high[axis] - low[axis]):
                raise ValueError(f"the box is unbounded: {limits}; give finite limits")
        return _region(CellTable(polyhedron.box(low, high), cells))

    @classmethod
    def from_polygon(
        cls, outline: ArrayLike, holes: Iterable[ArrayLike] = (), *, margin: float = 0.0
    ) -> "Region":
        """Overlapping convex cells inside `outline` and outside `holes`.

        Rings are lists of (x, y), open or closed and of either winding. The cells keep the area
        and the passages for any epsilon / gamma up to 1.5% of the polygon's diagonal, or up to
        `margin` if that is more.
        """
        rings = [as_vertices("outline", outline)]
        rings += [as_vertices(f"holes[{i}]", hole) for i, hole in enumerate(holes)]
        depth = float(arguments.as_distance("margin", margin))
        shape, _ = with_holes(rings, "", lambda note: warnings.warn(note, stacklevel=4))
        return _region(built(*covered(shape, Source(b"", depth=depth))))

    @classmethod
    def load(
        cls,
        path: str | os.PathLike[str],
        *,
        units: Literal["degrees", "metres"] | None = None,
        frame: tuple[float, float] | None = None,
        margin: float = 0.0,
        radius: float = 0.0,
        keep_out: bool = False,
        crs: str | int | None = None,
        heights: tuple[float, float] | None = None,
        block_unknown: bool | None = None,
        smooth: float | None = None,
        progress: bool = True,
        allow: str | Sequence[str] = (),
        forbid: str | Sequence[str] = (),
        ignore: str | Sequence[str] = (),
    ) -> "Region":
        r"""Read a map, a fence or a list of zones, in metres. A warning names what is not used.

        Args:
            path: GeoJSON, ED-318, KML, KMZ, WKT, CSV, an autopilot's fence, a Shapefile, a
                GeoPackage, or the YAML file of a ROS map.
            units: Needed when the file does not state them and could hold degrees.
            frame: The origin of the metres, by default the map's middle. Pass another region's
                frame to combine the two.
            margin: As in `from_polygon`.
            radius: The robot's. The region keeps this far from every wall; a keep-out grows by it.
            keep_out: Give what the file forbids, to be subtracted from another region.
            crs: The projection of a file that does not name one, such as "EPSG:32632".
            heights: The (floor, ceiling) of flight, in metres above ground. It decides which zones
                with height limits apply. The result is still planar.
            block_unknown: Whether unexplored grey is blocked, in a ROS map whose thresholds leave
                it open and in a keep-out mask. By default it is open, with a warning.
            smooth: How far a ROS map's ragged walls may move in, on average, in metres.
            progress: Show a progress bar for a large map.
            allow: The zones that are allowed, each as a name or as "key=value", in which * stands
                for any text. Zones that neither you nor the file explain are then keep-outs.
            forbid: The zones that are keep-outs, picked in the same way.
            ignore: The zones to leave out.

        Example:
            ```python
            from pathlib import Path

            import cbfjax as cj

            Path("yard.csv").write_text("x (m),y (m)\n0,0\n9,0\n9,6\n0,6")
            Path("masts.csv").write_text("x (m),y (m),radius\n3,3,1")
            yard = cj.Region.load("yard.csv", radius=0.2)
            yard -= cj.Region.load("masts.csv", radius=0.2, keep_out=True)
            assert yard.contains([6.0, 3.0]) and not yard.contains([4.1, 3.0])
            ```
        """
        options = Options(
            units, as_frame(frame), margin, radius, keep_out, crs, heights, block_unknown, smooth
        )
        options = options._replace(allow=allow, forbid=forbid, ignore=ignore)
        return _region(*loaded(Path(path), options, progress))

    @property
    def dim(self) -> int:
        """The number of coordinates of a position."""
        return self.normals.shape[-1]

    @property
    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """The smallest box around the region, as (lower, upper). Not available under a trace."""
        lower, upper = cell_boxes(self)
        return lower.min(axis=0), upper.max(axis=0)

    def margin(self, q: ArrayLike) -> Float[Array, ""]:
        """h(q): the depth of q in the cell that holds it best, and negative outside the region."""
        position = jnp.asarray(q)
        if position.shape != (self.dim,):
            raise ValueError(
                f"q must be one position, of shape ({self.dim},); got {position.shape}. "
                "Use jax.vmap for a batch"
            )
        if not jnp.issubdtype(position.dtype, jnp.floating):
            position = position.astype(self.offsets.dtype)
        return lookup.margin(self, position)

    def contains(self, q: ArrayLike) -> Bool[Array, ""]:
        """Whether q is in the region, walls included. NaN is never contained."""
        return self.margin(q) >= 0

    def extrude(self, floor: ArrayLike, ceiling: ArrayLike) -> "Region":
        """The region with one more coordinate, which runs from `floor` to `ceiling`."""
        low, high = arguments.as_number("floor", floor), arguments.as_number("ceiling", ceiling)
        if not is_traced(low, high) and low >= high:
            raise ValueError(f"the floor must be below the ceiling; got {low:g} and {high:g}")
        if not is_traced(self, low, high):
            return _region(combining.extruded(table_of(self), float(low), float(high)), self.frame)
        cells = combining.extruded_cells(self.cells, len(self.offsets))
        vertical = np.outer([1.0, -1.0], np.eye(self.dim + 1)[-1]) + 0.0
        normals = jnp.concatenate([jnp.pad(self.normals, ((0, 0), (0, 1))), vertical])
        return Region(
            normals, jnp.concatenate([self.offsets, jnp.stack([-low, high])]), cells, self.frame
        )

    def shrink(self, radius: ArrayLike) -> "Region":
        """The positions at which a ball of this radius fits in the region."""
        distance = arguments.as_distance("radius", radius)
        if not is_traced(distance) and distance == 0:
            return self
        if len(self.cells) == 1 and is_traced(self, distance):
            normals, offsets = lookup.unit_rows(self.normals, self.offsets)
            return Region(normals, offsets - distance, self.cells, self.frame)
        if is_traced(distance):
            raise ValueError(
                "shrinking a union needs the radius as a number; do it outside the trace"
            )
        return _region(building.shrunk(table_of(self), float(distance)), self.frame)

    def __or__(self, other: "Region") -> "Region":
        """The union, with the cells of both as they are."""
        return _joined(self, other, union=True) if isinstance(other, Region) else NotImplemented

    def __and__(self, other: "Region") -> "Region":
        """The intersection."""
        return _joined(self, other, union=False) if isinstance(other, Region) else NotImplemented

    def __sub__(self, obstacle: "Region") -> "Region":
        """The region outside the obstacle, as overlapping cells. Not available under a trace."""
        if not isinstance(obstacle, Region):
            return NotImplemented
        source, old, new = table_of(obstacle).source, obstacle.frame, self.frame
        if old and new and old != new and source and source.movable and source.outline:
            obstacle = _region(reframing.reframed(source, old, new), new)
        frame = _common_frame(self, obstacle)
        return _region(building.difference(table_of(self), table_of(obstacle)), frame)

    def __repr__(self) -> str:
        shape, place = getattr(self.normals, "shape", None), f", {self.frame}" if self.frame else ""
        return f"Region(cells={len(self.cells)}, normals={shape}{place})"


def widened(obstacle: Region, radius: float) -> Region:
    return _region(reframing.widened(table_of(obstacle), radius), obstacle.frame)


def region_from_data(data: dict[str, Any]) -> Region:
    return _region(table_from_data(data), as_frame(data["frame"]))


def _region(table: CellTable, frame: Frame | None = None) -> Region:
    # Concrete walls stay concrete inside jit, so that host checks and `bounds` still work there.
    with jax.ensure_compile_time_eval():
        normals, offsets = map(jnp.asarray, table.walls)
    held = table_of(Fields(normals, offsets, table.cells))
    source = table.source and table.source._replace(digest=held.digest)
    return Region(normals, offsets, table.cells, frame, _grid(held), source)


@by_content
def _grid(table: CellTable) -> Grid | None:
    wanted = len(table.cells) > FEW_CELLS and is_bounded(table)
    return Grid(table.walls, table.stack(), *boxes(table)) if wanted else None


def _common_frame(a: Region, b: Region) -> Frame | None:
    if a.dim != b.dim:
        raise ValueError(
            f"cannot combine regions of dimension {a.dim} and {b.dim}; "
            "extrude the lower one with a floor and a ceiling"
        )
    if a.frame and b.frame and a.frame != b.frame:
        raise ValueError(
            f"the regions have different origins, {a.frame} and {b.frame}; "
            "load the second with Region.load(path, frame=first.frame)"
        )
    if (a.frame is None) != (b.frame is None) and not is_traced(a, b):
        reframing.check_unplaced(table_of(b if a.frame else a))
    return a.frame or b.frame


def _joined(a: Region, b: Region, union: bool) -> Region:
    frame = _common_frame(a, b)
    if not is_traced(a, b):
        return _region(combining.joined(table_of(a), table_of(b), union), frame)
    cells = combining.joined_cells(a.cells, b.cells, len(a.offsets), union)
    normals = jnp.concatenate([a.normals, b.normals])
    return Region(normals, jnp.concatenate([a.offsets, b.offsets]), cells, frame)
