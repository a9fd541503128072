"""Designed filters on public maps, judged by shapely on geometry read without the package."""

import json
from pathlib import Path

import jax
import numpy as np
import shapely
from PIL import Image
from scipy.sparse import csgraph
from scipy.spatial import KDTree

import cbfjax as cj
from benchmarks.cases import hostile
from benchmarks.studies.invariance import breaches, hostile_runs
from cbfjax._simulate.stock import Waypoints

FOLDER = Path(__file__).resolve().parents[3] / "shared/data/regions"


def load(path):
    """The region, and the file's true shape in the same metres."""
    region = cj.Region.load(path, units="degrees" if path.suffix == ".wkt" else None)

    def in_metres(shape):
        return shapely.transform(shape, lambda points: region.frame.to_local(*points.T))

    if path.name == "tb3_sandbox.yaml":
        with Image.open(path.with_suffix(".pgm")) as image:
            y, x = np.nonzero(np.flipud(image) > 205)
        pixels = shapely.union_all(shapely.box(x, y, x + 1, y + 1))
        return region, shapely.transform(pixels, lambda points: 0.05 * points - 10)
    if path.suffix == ".plan":
        fence = json.loads(path.read_text())["geoFence"]
        zone, outline = (
            in_metres(shapely.Polygon(np.fliplr(p["polygon"]))) for p in fence["polygons"]
        )
        circle = fence["circles"][0]["circle"]
        centre = in_metres(shapely.Point(circle["center"][::-1]))
        return region, outline - zone - centre.buffer(circle["radius"], quad_segs=256)
    parse = shapely.from_wkt if path.suffix == ".wkt" else shapely.from_geojson
    return region, in_metres(shapely.union_all(parse(path.read_text())))


def longest_path(shape, clearance):
    """Grid points from one end of the shape to the other, all with this clearance."""
    inner = max(shapely.get_parts(shape.buffer(-clearance)), key=lambda part: part.area)
    low, high = np.reshape(inner.bounds, (2, 2))
    points = (
        np.mgrid[low[0] : high[0] : clearance / 2, low[1] : high[1] : clearance / 2]
        .reshape(2, -1)
        .T
    )
    tree = KDTree(points := points[shapely.contains_xy(inner, *points.T)])
    graph, start = tree.sparse_distance_matrix(tree, 0.75 * clearance).tocsr(), len(points) // 2
    for _ in range(2):
        distances, before = csgraph.dijkstra(graph, indices=start, return_predecessors=True)
        start = int(np.argmax(np.where(np.isfinite(distances), distances, -1)))
    path = [start]
    while before[path[-1]] >= 0:
        path.append(before[path[-1]])
    return points[path]


def trial(path, runs):
    """(runs that break a limit, calls that fail, how far the follower ends from its goal)."""
    region, shape = load(path)
    size = np.sqrt(shape.area)
    system, limits = cj.systems.DoubleIntegrator(2), cj.Ball(size / 10)
    filt = cj.design(system, region, inputs=limits, velocity=limits, dt=0.1)
    keys = jax.random.split(jax.random.key(0), runs)
    result = hostile_runs(filt, hostile(size / 3, 2, 60), keys, 300)

    clearance = size / 40
    points = longest_path(shape, clearance)
    follower = Waypoints(system, *map(jax.numpy.asarray, (points, clearance, 4.0, 4.0)))
    run = cj.simulate(filt, follower, [*points[0], 0, 0], t1=2.0 * len(points), step=0.1)
    miss = np.linalg.norm(run.xs[-1, :2] - points[-1]) / clearance if run.safe else np.inf
    return breaches(filt, result, shape), int(np.sum(result.statuses != 0)), float(miss)


def main():
    if not FOLDER.is_dir():
        print("skipped: the public maps are not beside this checkout")
        return True
    passed = True
    for path in sorted(path for path in FOLDER.iterdir() if path.suffix != ".pgm"):
        broken, failed, miss = trial(path, 1024)
        print(
            f"{path.name}: {broken} of 1,024 runs break a limit, {failed} calls fail; "
            f"the follower ends {miss:.1g} clearances from its goal"
        )
        passed &= not broken and not failed and miss < 0.01
    return passed
