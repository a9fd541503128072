import jax
import numpy as np
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st
from region_measures import area_of, assert_covers, cell_polygons, diagonal, resting
from shapely import affinity

from cbfjax._geometry import Region

ELL = [(0, 0), (4, 0), (4, 4), (3, 4), (3, 1), (0, 1)]


def from_shape(shape, **options):
    holes = [ring.coords for ring in shape.interiors]
    return Region.from_polygon(shape.exterior.coords, holes, **options)


def star(random, count):
    angles = (np.arange(count) + random.uniform(0, 0.9, count)) * 2 * np.pi / count
    points = random.uniform(0.3, 1, count) * np.exp(1j * angles)
    return shapely.Polygon(np.c_[points.real, points.imag])


def test_an_ell_is_its_two_rectangles():
    found = sorted(cell.bounds for cell in cell_polygons(Region.from_polygon(ELL)))
    assert found == [(0, 0, 4, 1), (3, 0, 4, 4)]


@pytest.mark.parametrize(
    "outline",
    [
        ELL[::-1],
        [*ELL, ELL[0]],
        ELL[2:] + ELL[:2],
        [(2, 0), *ELL[1:], ELL[-1], ELL[0], (1, 0)],
        [(x, y, 7) for x, y in ELL],
    ],
)
def test_the_way_a_ring_is_written_changes_nothing(outline):
    clean, other = Region.from_polygon(ELL), Region.from_polygon(outline)
    assert other.cells == clean.cells
    np.testing.assert_array_equal(other.offsets, clean.offsets)


@settings(max_examples=8)
@given(st.integers(0, 2**32), st.sampled_from([1e-2, 1.0, 1e3]))
def test_random_polygons_keep_their_area_and_their_parts(seed, scale):
    random = np.random.default_rng(seed)
    hole = affinity.scale(star(random, 5), 0.2, 0.2, origin=(0, 0))
    shape = affinity.scale(star(random, 14) - hole, scale, scale)
    assert_covers(from_shape(shape), shape, diagonal(shape) * np.array([1e-4, 0.003, 0.0097]))


def test_a_narrow_door_and_a_narrow_dock_survive_in_a_large_map():
    rooms = shapely.box(0, 0, 1000, 1000) | shapely.box(1100, 0, 2000, 1000)
    shape = rooms | shapely.box(900, 500, 1200, 500.5) | shapely.box(300, -50, 302, 1)
    region = from_shape(shape)
    assert [resting(region, shape, shrink)[1] for shrink in (0.24, 0.26)] == [1, 2]
    assert region.margin([301.0, -48.0]) == 1


def test_a_larger_margin_keeps_the_rounded_corners():
    ring = shapely.box(0, 0, 4, 4) - shapely.box(1, 1, 3, 3)
    assert len(from_shape(ring).cells) == 4
    assert resting(from_shape(ring), ring, 0.4)[0] < 0.99
    assert_covers(from_shape(ring, margin=0.4), ring, [0.4])


def test_a_detailed_convex_outline_is_one_cell_of_few_faces():
    disc = shapely.Point(0, 0).buffer(1, quad_segs=2000)
    region = from_shape(disc)
    assert len(region.cells) == 1
    assert len(region.offsets) <= 64
    assert_covers(region, disc, [0.02])


def test_float32_cells_stay_inside_the_polygon():
    shape = affinity.translate(affinity.rotate(shapely.Polygon(ELL), 31), 1000.1, -700.3)
    with jax.enable_x64(False):
        region = from_shape(shape)
    assert region.offsets.dtype == np.float32
    assert shape.covers(area_of(region))
    assert area_of(region).area > 0.999 * shape.area


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([(0, 0), (2, 2), (2, 0), (0, 2)],), r"crosses or touches itself at \(1, 1\)"),
        (([(0, 0), (1, 1), (2, 2)],), "encloses no area"),
        (([0, 1, 2],), r"list of \(x, y\)"),
        (([(0, 0), (1, np.nan), (0, 1)],), "NaN"),
        (([(0, 0), (1, np.inf), (0, 1)],), "infinite"),
        ((ELL, ELL), r"holes\[0\] must be a list"),
        ((ELL, [ELL]), "empty"),
        ((np.zeros((100_001, 2)),), "limit is 100,000"),
    ],
)
def test_bad_rings_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        Region.from_polygon(*arguments)
