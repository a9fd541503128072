"""Covers of large maps, against the pixels themselves, shapely and HiGHS."""

import json

import numpy as np
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st
from region_measures import area_of, contains_all
from scipy import ndimage
from scipy.optimize import linprog

import cbfjax as cj
from benchmarks.studies.slam import judged, office, saved
from cbfjax._geometry import Region, cell_simplices, cell_vertices, region_from_data, region_to_data
from cbfjax._geometry.lattice import rings
from cbfjax._geometry.simplex import minimisers
from cbfjax._simulate.stock import Waypoints

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def outline(region):
    return shapely.union_all([shapely.MultiPoint(own).convex_hull for own in cell_vertices(region)])


@pytest.mark.parametrize(
    ("turn", "radius", "resolution"), [(0, 0.2, 0.05), (31, 0.17, 0.05), (0, 0.3, 0.1)]
)
def test_an_office_keeps_its_radius_doors_and_area(tmp_path, turn, radius, resolution):
    free = office(300, seed=turn, speckle=5e-4, turn=turn)
    region = Region.load(saved(free, tmp_path, resolution), radius=radius)
    clearance, share, split = judged(region, free, radius, resolution)
    assert clearance > -1e-9 and share > 0.97 and not split
    assert max(map(len, region.cells)) <= 8


@settings(max_examples=4)
@given(st.integers(0, 2**32), st.sampled_from([0.0, 0.03, 0.12]))
def test_no_blocked_pixel_of_a_cave_is_included(tmp_path_factory, seed, radius):
    random = np.random.default_rng(seed)
    free = ndimage.gaussian_filter(random.normal(size=(90, 120)), 5) > random.normal(
        -0.02, 0.01, (90, 120)
    )
    region = Region.load(saved(free, tmp_path_factory.mktemp("cave")), radius=radius, smooth=0.05)
    clearance, share, _ = judged(region, free, radius)
    assert clearance > -1e-9 and share > 0.75


@given(st.integers(0, 2**32))
def test_smoothing_only_gives_up_free_space(seed):
    free = np.pad(np.random.default_rng(seed).random((20, 30)) < 0.8, 1)
    exact = rings.traced(free)
    np.testing.assert_array_equal(rings.filled(exact, free.shape), free)
    assert not (rings.filled(rings.smoothed(exact, 2.0), free.shape) & ~free).any()


def test_a_ragged_corridor_is_a_handful_of_cells(tmp_path):
    depths = np.random.default_rng(1).integers(1, 4, (2, 500))
    rows = np.arange(40)[:, None]
    free = (rows >= depths[0]) & (rows < 40 - depths[1])
    region = Region.load(saved(free, tmp_path))
    clearance, share, split = judged(region, free, 0)
    assert len(region.cells) <= 8 and clearance > -1e-9 and share > 0.93 and not split
    assert judged(Region.load(tmp_path / "map.yaml", smooth=0), free, 0)[1] > 0.97


@settings(max_examples=6)
@given(st.integers(0, 2**32))
def test_a_door_with_a_third_of_a_pixel_to_spare_stays_open(tmp_path_factory, seed):
    random, (y, x) = np.random.default_rng(seed), np.mgrid[-50:50, -50:50]
    turned = (x + 1j * y) * np.exp(1j * random.uniform(0, np.pi))
    wall = np.abs(turned.real) < random.uniform(1, 6) + random.random(x.shape)
    sides = [
        wall & (side * turned.imag > random.uniform(3, 7) + random.random(x.shape))
        for side in (1, -1)
    ]
    jambs = [shapely.multipolygons(shapely.box(x[s], y[s], x[s] + 1, y[s] + 1)) for s in sides]
    free = ~(sides[0] | sides[1])
    free[0, ::2] = False
    radius = 0.05 * (shapely.distance(*jambs) / 2 - 0.3)
    region = Region.load(saved(free, tmp_path_factory.mktemp("door")), radius=radius)
    assert area_of(region, shrink=0.05 * 0.1).geom_type == "Polygon"
    assert judged(region, free, radius)[0] > -1e-9


@pytest.mark.slow
def test_a_robot_gets_through_a_tight_ragged_door(tmp_path):
    free = np.pad(np.ones((58, 118), dtype=bool), 1)
    free[:, 57:63], free[1, ::3], free[-2, ::2] = False, False, False
    free[25:35, 57:63], free[25, 58], free[10, 20] = True, False, False
    region = Region.load(saved(free, tmp_path), radius=0.2)
    system, limits = cj.systems.DoubleIntegrator(2), cj.Ball(1.0)
    filt = cj.design(system, region, inputs=limits, velocity=limits, dt=0.05)
    follower = Waypoints(system, *map(np.asarray, ([[2.5, 1.525], [5.5, 1.525]], 0.1, 4.0, 4.0)))
    run = cj.simulate(filt, follower, [0.5, 2.5, 0, 0], t1=15.0, step=0.05)
    assert run.safe
    np.testing.assert_allclose(run.xs[-1, :2], [5.5, 1.525], atol=0.01)


@pytest.mark.slow
def test_a_large_cover_is_cut_shrunk_and_saved(tmp_path):
    region = Region.load(saved(office(700, seed=2), tmp_path), radius=0.1)
    assert len(region.cells) > 1000
    whole, box = outline(region), shapely.box(6, 6, 9, 12)
    tiles = shapely.polygons(cell_simplices(region)[0])
    assert shapely.union_all(tiles).symmetric_difference(whole).area < 1e-6
    zone = Region.box([6, 6], [9, 12])
    inner = (region & zone).shrink(0.1)
    for result, truth in [
        (region - zone, whole - box),
        (inner, (whole & box).buffer(-0.1, quad_segs=64)),
    ]:
        held = outline(result)
        assert held.difference(truth).area < 1e-6 and held.area > 0.98 * truth.area
    tower = region.extrude(0, 3) - zone.extrude(0, 1)
    spot = shapely.get_coordinates((whole & box).buffer(-0.3).representative_point())[0]
    assert tower.contains([*spot, 1.1]) and not tower.contains([*spot, 0.9])
    again = region_from_data(json.loads(json.dumps(region_to_data(region))))
    assert again._source == region._source and again._grid == region._grid
    points = np.random.default_rng(0).uniform(0, 35, (2000, 2))
    np.testing.assert_array_equal(contains_all(again, points), shapely.contains_xy(whole, points))
    with pytest.raises(ValueError, match="keep_out=True"):
        zone - region


def test_a_drawing_of_many_rooms():
    pillars = [shapely.Point(x, y).buffer(0.3, quad_segs=1) for x, y in np.ndindex(26, 26)]
    truth = shapely.box(-1, -1, 26, 26).difference(shapely.union_all(pillars))
    region = Region.from_polygon(truth.exterior.coords, [ring.coords for ring in truth.interiors])
    held = outline(region)
    assert held.difference(truth).area < 1e-9 and held.area > 0.99 * truth.area


def test_a_map_of_noise_is_refused(tmp_path):
    free = np.random.default_rng(0).random((1200, 1200)) < 0.9
    with pytest.raises(ValueError, match="separate obstacles, and the limit is 60,000"):
        Region.load(saved(free, tmp_path))


@pytest.mark.parametrize("n", [1, 2, 4])
def test_batched_programs_agree_with_highs(n):
    random = np.random.default_rng(n)
    normals, offsets = (
        random.integers(-2, 3, (40, 3 * n + 1, n)) * 1.0,
        random.normal(1.5, 1, (40, 3 * n + 1)),
    )
    cost = np.eye(n)[0]
    found = minimisers(cost, normals, offsets) @ cost
    results = [
        linprog(cost, -a, b, bounds=(None, None)) for a, b in zip(normals, offsets, strict=True)
    ]
    truth = np.array([result.fun if result.success else np.nan for result in results])
    assert np.isfinite(found).sum() > 10
    np.testing.assert_allclose(found[np.isfinite(found)], truth[np.isfinite(found)], atol=1e-7)
