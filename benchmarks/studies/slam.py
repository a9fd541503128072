"""Large occupancy maps with ragged walls, furniture and speckle, judged on their own pixels."""

import resource
import tempfile
import time
from pathlib import Path

import jax
import numpy as np
import shapely
from PIL import Image
from scipy import ndimage
from scipy.sparse import coo_array, csgraph
from scipy.spatial import KDTree

import cbfjax as cj
from cbfjax._geometry import cell_vertices, nearby_cells

RESOLUTION, RADIUS = 0.05, 0.2


def office(side, seed=0, room=100, speckle=2e-4, turn=0.0):
    """Free pixels, in rows from the bottom: furnished rooms with doors 11 to 22 pixels wide."""
    random, free = np.random.default_rng(seed), np.zeros((side, side), dtype=bool)
    for y in range(0, side - room + 1, room):
        for x in range(0, side - room + 1, room):
            free[y + 3 : y + room - 3, x + 3 : x + room - 3] = True
            for _ in range(3):
                top, left = random.integers(15, room - 35, 2)
                height, width = random.integers(6, 22, 2)
                free[y + top : y + top + height, x + left : x + left + width] = False
            (up, along), (tall, wide) = (
                random.integers(10, room - 30, 2),
                random.integers(13, 23, 2),
            )
            free[y + up : y + up + tall, max(x - 3, 3) : x + 3] = True
            free[max(y - 3, 3) : y + 3, x + along : x + along + wide] = True
    if turn:
        free = ndimage.rotate(free, turn, order=0, reshape=False)
    edge = free & ~ndimage.binary_erosion(free)
    noise = random.random(free.shape, dtype=np.float32)
    return free & ~(edge & (noise < 0.4)) & (noise < 1 - speckle)


def saved(free, folder, resolution=RESOLUTION):
    Image.fromarray(np.uint8(free[::-1]) * 254).save(Path(folder, "map.pgm"))
    path = Path(folder, "map.yaml")
    path.write_text(
        f"image: map.pgm\nresolution: {resolution}\norigin: [0, 0, 0]\nnegate: 0\n"
        "occupied_thresh: 0.65\nfree_thresh: 0.196\n"
    )
    return path


def judged(region, free, radius, resolution=RESOLUTION):
    """(least clearance less the radius, share of the reachable area held, parts that are split).

    Lengths are in pixels. A part is where the robot has half a pixel to spare, and it is split
    unless cells that overlap join all of it.
    """
    radius, corners = radius / resolution, [own / resolution for own in cell_vertices(region)]
    owners = np.repeat(np.arange(len(corners)), list(map(len, corners)))
    cells = shapely.convex_hull(shapely.linestrings(np.concatenate(corners), indices=owners))
    padded, tree = np.pad(free, 1), shapely.STRtree(cells)
    y, x = np.nonzero(ndimage.binary_dilation(padded, np.ones((3, 3))) & ~padded)
    walls = shapely.box(x - 1, y - 1, x, y)
    wall, cell = tree.query(walls, predicate="dwithin", distance=radius + 0.01)
    clearance = shapely.distance(walls[wall], cells[cell]).min(initial=radius + 0.01) - radius
    middles = shapely.get_coordinates(shapely.centroid(cells)).astype(int)
    overlaps = (
        shapely.area(shapely.intersection(walls[wall], cells[cell])).sum() if not radius else 0
    )
    if overlaps > 0.01 or not free[middles[:, 1], middles[:, 0]].all():
        clearance = -np.inf

    points = np.random.default_rng(0).uniform(0, free.shape[::-1], (100_000, 2))
    points = points[free[points[:, 1].astype(int), points[:, 0].astype(int)]]
    nearest = KDTree(np.c_[x, y] - 0.5)
    gaps = np.abs(nearest.data[nearest.query(points, 4)[1]] - points[:, None]) - 0.5
    points = points[np.linalg.norm(gaps.clip(0), axis=2).min(axis=1) > radius]
    point, cell = tree.query(shapely.points(points), predicate="intersects")
    share = len(set(point)) / len(points)

    shrunk = shapely.buffer(cells, -0.05, join_style="mitre")
    first, second = shapely.STRtree(shrunk).query(shrunk, predicate="intersects")
    groups = csgraph.connected_components(coo_array((first >= 0, (first, second))))[1]
    parts = ndimage.label(ndimage.distance_transform_edt(padded) > radius + 1.2)[0][1:-1, 1:-1]
    part = parts[points[point, 1].astype(int), points[point, 0].astype(int)]
    links = np.unique(np.c_[part, groups[cell]][part > 0], axis=0)
    return clearance, share, len(links) - len(set(links[:, 0]))


def microseconds_a_state(region, count=8192):
    """Of a batch of filter calls with a held input, at moving states all over the region."""
    safe_set = cj.SafeSet(region, gamma=2.0, epsilon=0.02, velocity=cj.Box(-1.0, 1.0))
    filt = cj.SafetyFilter(cj.systems.DoubleIntegrator(2), safe_set, cj.Box(-4.0, 4.0), dt=0.05)
    # Each state heads from one point of a cell's core to another, so it is in the safe set.
    random, cores = (
        np.random.default_rng(0),
        [own for own in cell_vertices(region, 0.02) if len(own)],
    )
    picked = [cores[index] for index in random.integers(len(cores), size=count)]
    q, z = np.stack([random.dirichlet(np.full(len(own), 0.5), 2) @ own for own in picked], axis=1)
    states = jax.numpy.asarray(
        np.c_[q, 2 * (z - q) / np.abs(2.1 * (z - q)).max(1, keepdims=True).clip(1)]
    )
    wanted = 3 * jax.random.normal(jax.random.key(1), (count, 2))
    call = jax.jit(lambda filt, states, wanted: jax.vmap(filt)(states, wanted))
    ok, start = call(filt, states, wanted).ok.mean().item(), time.process_time()
    for _ in range(3):
        jax.block_until_ready(call(filt, states, wanted))
    return (time.process_time() - start) / (3 * count) * 1e6, ok


def main():
    seconds, passed = [], True
    with tempfile.TemporaryDirectory() as folder:
        for side in (1300, 4000):
            free = office(side)
            path, start = saved(free, folder), time.process_time()
            region = cj.Region.load(path, radius=RADIUS)
            seconds.append(time.process_time() - start)
            gigabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
            clearance, share, split = judged(region, free, RADIUS)
            listed = len(nearby_cells(region, jax.numpy.zeros(2)))
            print(
                f"{side}²: {seconds[-1]:.1f} s, {gigabytes:.2f} GB at most, "
                f"{len(region.cells):,} cells, {listed} listed; holds {share:.1%}, splits {split} "
                f"parts, keeps {clearance:+.1g} pixels more than the radius"
            )
            passed &= clearance > -1e-6 and share >= 0.97 and not split
    cost, ok = microseconds_a_state(region)
    print(f"9.5 times the pixels took {seconds[1] / seconds[0]:.1f} times as long")
    print(f"the filter takes {cost:.1f} µs a state, and {ok:.1%} of calls are ok")
    return bool(passed and seconds[1] < 15 and gigabytes < 2 and cost <= 5 and ok == 1)
