import equinox as eqx
import jax
import numpy as np
import pytest
import shapely
from region_measures import area_of, assert_covers, contains_all, diagonal

from cbfjax._geometry import Region, losses

DISC = shapely.Point(5, 5).buffer(2, quad_segs=100)
CRESCENT = DISC - shapely.Point(6.5, 5).buffer(1.5, quad_segs=10)


def uniform(region, count=20_000):
    return np.random.default_rng(0).uniform(*region.bounds, (count, region.dim))


def test_a_box_less_a_box_is_a_ring_of_four_cells():
    ring = Region.box([0, 0], [4, 4]) - Region.box([1, 1], [3, 3])
    assert [len(cell) for cell in ring.cells] == [4] * 4
    assert_covers(ring, shapely.box(0, 0, 4, 4) - shapely.box(1, 1, 3, 3), [0.05])


@pytest.mark.parametrize("n", [1, 2, 3])
def test_subtracting_a_half_space(n):
    half = Region.from_halfspaces([np.eye(n)[0]], [-1], allow_unbounded=True)
    rest = Region.box(np.zeros(n), np.full(n, 3)) - half
    np.testing.assert_allclose(rest.bounds, [np.zeros(n), [1, 3, 3][:n]])


def test_an_obstacle_of_touching_cells_leaves_no_crack():
    wall = Region.box([1, -1], [2, 0.3]) | Region.box([1, 0.3], [2, 5])
    assert len((Region.box([0, 0], [3, 1]) - wall).cells) == 2


@pytest.mark.parametrize("shape", [DISC, CRESCENT], ids=["disc", "crescent"])
def test_an_obstacle_is_its_true_outline_and_not_its_smaller_cover(shape):
    obstacle, field = Region.from_polygon(shape.exterior.coords), Region.box([0, 0], [10, 10])
    missed = shape.buffer(-1e-6) - area_of(obstacle)
    assert missed.area > 0
    assert_covers(field - obstacle, shapely.box(0, 0, 10, 10) - shape, [0.1])
    space = field.extrude(0, 3) - obstacle.extrude(-1, 2)
    slivers = shapely.get_coordinates(shapely.point_on_surface(shapely.get_parts(missed)))
    assert not contains_all(space, np.c_[slivers, np.ones(len(slivers))]).any()
    points = uniform(space, 4000)
    free = ~shapely.contains_xy(shape, *points[:, :2].T) | (points[:, 2] > 2)
    assert contains_all(space, points)[free].mean() > 0.99


def test_an_obstacle_with_no_exact_outline_is_refused():
    pillar = Region.from_polygon(DISC.exterior.coords).extrude(0, 1)
    with pytest.raises(ValueError, match="one at a time"):
        Region.box([0, 0, 0], [9, 9, 9]) - (pillar | Region.box([0, 0, 0], [1, 1, 1]))


def test_replaced_walls_outrank_the_outline_they_came_from():
    disc = Region.from_polygon(DISC.exterior.coords)
    larger = eqx.tree_at(lambda region: region.offsets, disc, disc.offsets + 1)
    assert not area_of(Region.box([6, 4], [9, 6]) - larger).intersects(shapely.Point(7.5, 5))


@pytest.mark.parametrize(("n", "count", "half", "most"), [(3, 7, 0.12, 50), (7, 2, 0.4, 50)])
def test_subtracting_boxes_in_more_dimensions(n, count, half, most):
    centres = np.random.default_rng(n).uniform(0.2, 0.8, (count, n))
    region = Region.box(np.zeros(n), np.ones(n))
    for centre in centres:
        region -= Region.box(centre - half, centre + half)
    points = np.random.default_rng(0).uniform(size=(20_000, n))
    free = (np.abs(points[:, None] - centres).max(axis=2) > half).all(axis=1)
    held = contains_all(region, points)
    assert not held[~free].any()
    assert held[free].mean() > 0.995
    assert len(region.cells) <= most
    assert {len(cell) for cell in region.cells} == {2 * n}


def test_thinning_keeps_a_window_of_hardly_any_volume():
    angles = np.linspace(0, 2 * np.pi, 40, endpoint=False)
    pillar = Region.from_polygon(np.c_[25 + 5 * np.cos(angles), 50 + 5 * np.sin(angles)])
    tunnel = Region.box([20, 49, 1], [60, 49.2, 1.2])
    rooms = Region.box([0, 0, 0], [49, 100, 9]) | Region.box([50, 0, 0], [99, 100, 9])
    region = (rooms | tunnel) - pillar.extrude(-1, 10)
    assert len(region.cells) < 40
    assert region.margin([49.5, 49.1, 1.1]) == pytest.approx(0.1)


def test_a_union_keeps_cells_that_only_touch():
    union = Region.box([0, 0], [1, 1]) | Region.box([1, 0], [2, 1])
    assert union.cells == ((0, 1, 2, 3), (4, 5, 6, 7))


def test_an_intersection_drops_needless_cells_and_rows():
    ring = Region.box([0, 0], [4, 4]) - Region.box([1, 1], [3, 3])
    corner = ring & Region.box([-1, -1], [2, 2])
    assert [len(cell) for cell in corner.cells] == [4, 4]
    assert area_of(corner).area == pytest.approx(3)


def test_two_detailed_regions_intersect_in_few_cells():
    shapes = [shapely.box(0, 0, 10, 10) - shapely.Point(x, 5).buffer(2) for x in (2.5, 7.5)]
    a, b = (Region.from_polygon(s.exterior.coords, [s.interiors[0].coords]) for s in shapes)
    both = a & b
    assert len(both.cells) < 3 * (len(a.cells) + len(b.cells))
    assert_covers(both, shapes[0] & shapes[1], [0.1])


@pytest.mark.parametrize("n", [1, 2, 3])
def test_shrinking_does_not_open_the_seam_between_touching_cells(n):
    step = np.eye(n)[0]
    boxes = [Region.box(k * step, k * step + 1) for k in range(3)]
    shrunk = (boxes[0] | boxes[1] | boxes[2]).shrink(0.25)
    assert len(shrunk.cells) == 1
    np.testing.assert_allclose(shrunk.bounds, [np.full(n, 0.25), 2 * step + 0.75])


def test_shrinking_keeps_the_way_between_touching_rooms_of_different_height():
    rooms = Region.box([0, 0, 0], [2, 2, 3]) | Region.box([2, 0.5, 0], [5, 1.5, 1])
    shrunk = rooms.shrink(0.3)
    assert shrunk.margin([2.0, 1.0, 0.5]) == pytest.approx(0.2)
    assert not shrunk.contains([1.8, 1.0, 2.0])
    assert losses(shrunk, 0.19) == ([], [])


def test_a_shrunk_polygon_keeps_the_full_radius_from_every_wall():
    shape = shapely.Polygon([(0, 0), (6, 0), (6, 5), (3.2, 1.1), (0, 5)])
    region = Region.from_polygon(shape.exterior.coords).shrink(0.5)
    assert area_of(region).distance(shape.boundary) >= 0.5 - 1e-9
    assert_covers(region, shape.buffer(-0.5, quad_segs=64), [0.003 * diagonal(shape)])


def test_extrude_and_shrink_in_either_order():
    ring = Region.box([0, 0], [4, 4]) - Region.box([1, 1], [3, 3])
    a, b = ring.extrude(0, 2).shrink(0.2), ring.shrink(0.2).extrude(0.2, 1.8)
    np.testing.assert_allclose(a.bounds, [[0.2, 0.2, 0.2], [3.8, 3.8, 1.8]])
    np.testing.assert_array_equal(contains_all(a, uniform(a)), contains_all(b, uniform(a)))


def test_the_ceiling_and_the_radius_of_a_box_can_be_differentiated():
    def margin(ceiling, radius):
        return Region.box([0, 0], [9, 9]).extrude(0, ceiling).shrink(radius).margin([4, 4, 2])

    assert jax.jit(jax.value_and_grad(margin, (0, 1)))(3.0, 0.25) == (0.75, (1, -1))


def test_float32_subtraction_stays_clear_of_the_obstacle():
    with jax.enable_x64(False):
        region = Region.box([0, 0], [1, 1]) - Region.box([0.1, 0.1], [0.7, 0.7])
    assert len(region.cells) == 4
    assert not area_of(region).intersects(shapely.box(0.1, 0.1, 0.7, 0.7))


@pytest.mark.parametrize(
    ("operate", "message"),
    [
        (lambda box: box - box, "obstacle covers all"),
        (lambda box: box.extrude(0, 1) - box.extrude(0, 1), "obstacle covers all"),
        (lambda box: box.extrude(0, 1) - box, "dimension 3 and 2"),
        (lambda box: box.extrude(1, 1), "floor must be below"),
        (lambda box: box.extrude(0, np.inf), "one finite number"),
        (lambda box: box.shrink(-1), "must not be negative"),
        (lambda box: box.shrink(0.5), "fits nowhere"),
        (lambda box: (box | box).shrink(0.6), "fits nowhere"),
        (lambda box: jax.jit(lambda b: b - b)(box), "being traced"),
    ],
)
def test_bad_operations_are_named(operate, message):
    with pytest.raises(ValueError, match=message):
        operate(Region.box([0, 0], [1, 1]))
