"""Measure a region's cells against a shapely polygon, with none of the package's own geometry.

Run it on region files to print the table in docs/regions.md.
"""

import sys
import time

import jax
import numpy as np
import shapely

from cbfjax._geometry import Region


def cell_polygons(region, shrink=0.0):
    """Each cell of a planar region, from the crossings of all pairs of its faces."""
    normals, offsets = np.asarray(region.normals, float), np.asarray(region.offsets, float) - shrink
    polygons = []
    for cell in region.cells:
        a, b = normals[list(cell)], offsets[list(cell)]
        pairs = np.transpose(np.triu_indices(len(b), 1))
        pairs = pairs[np.abs(np.linalg.det(a[pairs])) > 1e-9]
        points = np.linalg.solve(a[pairs], -b[pairs][..., None])[..., 0]
        inside = (points @ a.T + b).min(axis=1) >= -1e-11 * np.abs(b).max()
        polygons.append(shapely.MultiPoint(points[inside]).convex_hull)
    return [polygon for polygon in polygons if polygon.area > 0]


def area_of(region, shrink=0.0):
    return shapely.union_all(cell_polygons(region, shrink))


def part_count(shape):
    return int(np.sum(shapely.area(shapely.get_parts(shape)) > 0))


def diagonal(shape):
    return np.hypot(*np.ptp(shapely.get_coordinates(shape), axis=0))


def resting(region, truth, shrink):
    """The share of the shrunk truth that shrunk cells hold, and the part counts of the two."""
    target, held = truth.buffer(-shrink, quad_segs=32), area_of(region, shrink)
    share = held.intersection(target).area / target.area if target.area else 1.0
    return share, part_count(held), part_count(target)


def assert_covers(region, truth, shrinks, area=0.995):
    held = area_of(region)
    assert held.difference(truth.buffer(1e-9 * diagonal(truth))).area == 0
    assert held.area >= area * truth.area
    for shrink in shrinks:
        share, parts, true_parts = resting(region, truth, shrink)
        assert share >= 0.99, shrink
        assert parts == true_parts, shrink


def contains_all(region, points):
    return np.asarray(jax.jit(jax.vmap(region.contains))(points))


def table_row(path):
    from pathlib import Path

    from cbfjax._geometry import files, nearby_cells, overlap, widest_margin

    units = "degrees" if path.endswith(".wkt") else None
    start = time.perf_counter()
    region = Region.load(path, units=units)
    seconds = time.perf_counter() - start
    truth = files.read(Path(path), files.Options(units))
    truth = truth.outline() if hasattr(truth, "outline") else truth.shape
    shrinks = list(np.geomspace(1e-5, 0.01, 20) * diagonal(truth))
    shrinks += list(np.linspace(0.051, min(1, truth.area / truth.length / 4), 20))
    shares, parts, true_parts = np.transpose([resting(region, truth, s) for s in shrinks])
    listed = nearby_cells(region, jax.numpy.zeros(2))
    return [
        Path(path).name,
        len(region.cells),
        max(map(len, region.cells)),
        "all" if listed is None else len(listed),
        f"{area_of(region).area / truth.area:.2%}",
        f"{shares.min():.2%}",
        f"{np.sum(parts == true_parts)} of {len(shrinks)}",
        f"{seconds:.1f}",
        f"{overlap(region).delta:.3g}",
        f"{widest_margin(region):.3g}",
    ]


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for name in sys.argv[1:]:
        print("|", " | ".join(map(str, table_row(name))), "|")
