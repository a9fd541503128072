"""The medial axis of a polygon, and how deep inside the cells each part of it must lie.

A polygon shrunk by s is connected along its medial axis: from each bottleneck wider than s, uphill
to the widest places on both sides. Cells that hold those paths at the bottleneck's depth keep the
same connected parts at every s.
"""

import numpy as np
import shapely
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import Delaunay

from .growth import nearest_on

# The axis is sampled, so cells are asked for a little less than the full clearance.
_SLACK = 0.98
_MAX_SITES = 150_000
_MAX_REFINEMENTS = 10


def _circumcentres(triangles: np.ndarray) -> np.ndarray:
    u, v = triangles[:, 1] - triangles[:, 0], triangles[:, 2] - triangles[:, 0]
    mixed = (u * u).sum(1)[:, None] * v - (v * v).sum(1)[:, None] * u
    twice_cross = 2 * (u[:, :1] * v[:, 1:] - u[:, 1:] * v[:, :1])
    with np.errstate(divide="ignore", invalid="ignore"):
        return triangles[:, 0] + mixed[:, ::-1] * [1, -1] / twice_cross


class Skeleton:
    """A graph of Voronoi vertices. Each node has a clearance, and a link uphill or none."""

    def __init__(self, shape: shapely.Geometry, edges: np.ndarray, size: float) -> None:
        self._shape, self._edges, self._size = shape, edges, size
        self._walls = shapely.STRtree(shapely.linestrings(edges))
        mesh, nodes, heights = self._refined_mesh()
        first, side = np.nonzero(mesh.neighbors > np.arange(len(nodes))[:, None])
        links = np.c_[first, mesh.neighbors[first, side]]
        links = links[(heights[links] > 0).all(axis=1)]
        # Sites on one circle give the same vertex several times, which would pass for a plateau.
        twins = links[np.hypot(*(nodes[links[:, 0]] - nodes[links[:, 1]]).T) < 1e-8 * size]
        graph = coo_array((np.ones(len(twins)), tuple(twins.T)), shape=(len(nodes), len(nodes)))
        _, kept, merged = np.unique(
            connected_components(graph)[1], return_index=True, return_inverse=True
        )
        self.nodes, self.heights, links = nodes[kept], heights[kept], merged[links]
        self.links = links[links[:, 0] != links[:, 1]]
        self.widths = self.clearance(self.nodes[self.links])
        self._uphill = self._uphill_links()

    def clearance(self, segments: np.ndarray) -> np.ndarray:
        """The distance of each segment (k, 2, 2) from the boundary."""
        lines = shapely.linestrings(segments)
        return self._walls.query_nearest(lines, return_distance=True, all_matches=False)[1]

    def _refined_mesh(self) -> tuple[Delaunay, np.ndarray, np.ndarray]:
        """Add boundary points until the Voronoi vertices lie close to the true axis."""
        spaced = shapely.segmentize(self._shape.boundary, self._size / 100)
        sites = np.unique(shapely.get_coordinates(spaced), axis=0)
        middle = sites.mean(axis=0)
        # Distant corners keep collinear sites off the hull, where Qhull handles them slowly.
        sites = np.r_[
            sites, middle + 3 * self._size * np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]])
        ]
        for remaining in reversed(range(_MAX_REFINEMENTS)):
            mesh = Delaunay(sites - middle)
            nodes = _circumcentres(sites[mesh.simplices])
            nodes = np.where(np.isfinite(nodes), nodes, sites[mesh.simplices[:, 0]])
            wall = self._walls.query_nearest(shapely.points(nodes), all_matches=False)[1]
            feet = nearest_on(self._edges[wall], nodes)
            heights = np.hypot(*(nodes - feet).T)
            radii = np.hypot(*(nodes - sites[mesh.simplices[:, 0]]).T)
            inside = shapely.contains_xy(self._shape, *nodes.T)
            coarse = radii > np.where(inside, 1.02, 1.5) * heights
            # A corner looks the same at every scale, so refining it would never end.
            own_edge = np.hypot(*(self._edges[wall, 1] - self._edges[wall, 0]).T)
            coarse &= radii > np.minimum(own_edge / 8, 2e-4 * self._size)
            if not (remaining and coarse.any()) or len(sites) > _MAX_SITES:
                break
            distinct = np.unique(np.round(feet[coarse] / self._size, 9), axis=0, return_index=True)
            sites = np.r_[sites, feet[coarse][distinct[1]]]
        return mesh, nodes, np.where(inside, heights, 0.0)

    def _uphill_links(self) -> np.ndarray:
        """Each node's widest link to a higher node, or -1. Ties are broken by node number."""
        rank = np.argsort(np.argsort(self.heights, kind="stable"))
        swap = rank[self.links[:, 0]] > rank[self.links[:, 1]]
        self.links[swap] = self.links[swap, ::-1]
        rising = np.flatnonzero(self.widths >= 0.999 * self.heights[self.links[:, 0]])
        rising = rising[np.argsort(rank[self.links[rising, 1]])]
        uphill = np.full(len(self.nodes), -1)
        uphill[self.links[rising, 0]] = rising
        return uphill

    def _climb(self, needs: np.ndarray, nodes: np.ndarray, levels: np.ndarray) -> None:
        """Raise the need of every link on the way up from each node to that node's level."""
        for node, level in zip(nodes, levels, strict=True):
            while (link := self._uphill[node]) >= 0 and needs[link] < level:
                needs[link] = level
                node = self.links[link, 1]

    def passages(self, depth: float) -> tuple[np.ndarray, np.ndarray]:
        """Segments and the depths at which cells must hold them, to keep every passage."""
        needs = np.zeros(len(self.links))
        saddles = np.setdiff1d(np.arange(len(self.links)), self._uphill)
        saddles = saddles[np.argsort(-self.widths[saddles])]
        levels = np.minimum(self.widths[saddles], depth)
        self._climb(needs, self.links[saddles].ravel(), np.repeat(levels, 2))
        needs[saddles] = levels
        peaks = np.flatnonzero((self._uphill < 0) & (self.heights > 0))
        return self._demands(
            np.r_[self.nodes[self.links], self.nodes[np.c_[peaks, peaks]]],
            np.r_[needs, np.minimum(self.heights[peaks], depth)],
        )

    def corridors(self, depth: float) -> tuple[np.ndarray, np.ndarray]:
        """The same for the middle of every stretch between walls that are nearly parallel."""
        segments = self.nodes[self.links]
        level = np.ptp(self.heights[self.links], axis=1) < 0.2 * np.hypot(
            *np.ptp(segments, axis=1).T
        )
        return self._demands(segments, level * np.minimum(self.widths / 2, depth))

    def approaches(self, points: np.ndarray, levels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The same for paths uphill from the points, so that no cell shrinks to an island."""
        inner = np.flatnonzero(self.heights > 0)
        nodes, heights = self.nodes[inner], self.heights[inner]
        # The node straight uphill is the one whose empty disc holds the point most deeply.
        entries = inner[[np.argmax(heights - np.hypot(*(nodes - point).T)) for point in points]]
        needs = np.zeros(len(self.links))
        self._climb(needs, entries, levels)
        stops = np.linspace(points, self.nodes[entries], 9)
        steps = np.stack([stops[:-1], stops[1:]], axis=2).reshape(-1, 2, 2)
        return self._demands(np.r_[self.nodes[self.links], steps], np.r_[needs, np.tile(levels, 8)])

    def corners(self) -> tuple[np.ndarray, np.ndarray]:
        """The same for a point just inside each sharp corner between two long edges."""
        order = np.lexsort(self._edges[:, 0].T), np.lexsort(self._edges[:, 1].T)
        leaving, arriving = self._edges[order[0]], self._edges[order[1]]
        ahead, back = leaving[:, 1] - leaving[:, 0], arriving[:, 0] - arriving[:, 1]
        lengths = np.hypot(*ahead.T)[:, None], np.hypot(*back.T)[:, None]
        halfway = ahead / lengths[0] + back / lengths[1]
        points = leaving[:, 0] + 0.01 * np.minimum(*lengths) * halfway
        sharp = (np.hypot(*halfway.T) > 1) & shapely.contains_xy(self._shape, *points.T)
        sharp &= np.minimum(*lengths)[:, 0] > 0.005 * self._size
        segments = np.stack([points[sharp]] * 2, axis=1)
        return self._demands(segments, self.clearance(segments) / 2)

    def _demands(self, segments: np.ndarray, needs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        segments, needs = segments[needs > 0], needs[needs > 0]
        needs = np.minimum(needs * (1 - 1e-6), _SLACK * self.clearance(segments))
        # Anything thinner is a crack left by rounding.
        wide = needs > 1e-7 * self._size
        return segments[wide], needs[wide]
