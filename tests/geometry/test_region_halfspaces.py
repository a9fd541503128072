import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.spatial import ConvexHull

from cbfjax._geometry import (
    Region,
    cell_boxes,
    cell_faces,
    cell_simplices,
    cell_vertices,
    inscribed_ball,
)

SQUARE = np.array([[1.0, 0], [0, 1], [-1, 0], [0, -1]])


def ell():
    return Region.box([0, 0], [4, 1]) | Region.box([3, 0], [4, 4])


def test_margin_is_the_depth_in_the_best_cell():
    points = jnp.array([[1, 0.25], [3.5, 3], [1, 2], [3.6, 0.9]])
    np.testing.assert_allclose(jax.vmap(ell().margin)(points), [0.25, 0.5, -1, 0.4])
    np.testing.assert_array_equal(ell().bounds, [[0, 0], [4, 4]])


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
def test_a_position_that_is_not_finite_is_never_contained(bad):
    assert not jax.jit(jax.vmap(ell().contains))(jnp.tile(jnp.array([bad, 0.5]), (64, 1))).any()


def test_margin_follows_the_dtype_of_the_position():
    assert ell().margin(jnp.ones(2, jnp.float32)).dtype == jnp.float32
    assert ell().margin([1, 0]) == 0


def test_regions_of_one_structure_stack():
    regions = [Region.box([0, 0], [s, s]) for s in (1, 3)]
    regions.append(Region.from_halfspaces(2 * SQUARE, [0, 0, 8, 8]))
    stack = jax.tree.map(lambda *leaves: jnp.stack(leaves), *regions)
    np.testing.assert_allclose(jax.vmap(lambda r: r.margin([2, 2]))(stack), [-1, 1, 2])


def test_walls_can_be_differentiated_past_zero_and_repeated_rows():
    normals = jnp.array([*(2 * SQUARE), [0, 0], [0, 2]])
    offsets = jnp.array([0.0, 0, 2, 2, 0, 0])

    def margin(a, b):
        return Region.from_halfspaces(a, b).margin([0.1, 0.5])

    by_normal, by_offset = jax.jit(jax.grad(margin, (0, 1)))(normals, offsets)
    assert margin(normals, offsets) == jax.jit(margin)(normals, offsets) == 0.1
    np.testing.assert_allclose(by_offset, [0.5, 0, 0, 0, 0, 0])
    np.testing.assert_allclose(by_normal, [[0, 0.25]] + 5 * [[0, 0]], atol=1e-15)


def test_boxes_are_built_and_combined_under_a_trace():
    def margin(width):
        fixed = Region.box([0, 0], [9, 9])
        assert fixed.bounds[1][0] == 9
        return (Region.box([0, 0], [width, 5]) & fixed).margin([1.5, 2])

    assert jax.jit(jax.value_and_grad(margin))(2.0) == (0.5, 1.0)


def test_a_half_plane_cuts_a_box():
    half = Region.from_halfspaces([[-1, -1]], [1], allow_unbounded=True)
    np.testing.assert_allclose((Region.box([0, 0], [5, 5]) & half).bounds, [[0, 0], [1, 1]])


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Region.from_halfspaces([1, -1], [0, 1]), "normals must have shape"),
        (lambda: Region.from_halfspaces(SQUARE, [0, 1]), "offsets must have shape"),
        (lambda: Region.from_halfspaces([[1, 0], [1]], [0, 1]), "rectangular"),
        (lambda: Region.from_halfspaces(SQUARE, [0, 0, np.nan, 1]), r"NaN at index \[2\]"),
        (lambda: Region.from_halfspaces(SQUARE, [0, 0, 1, 1], [[0, 4]]), "row index 4"),
        (lambda: Region.from_halfspaces(SQUARE, [0, 0, 1, 1], [0, 1]), "lists of whole"),
        (lambda: Region.from_halfspaces(SQUARE, [0, 0, -1, 1]), "empty"),
        (lambda: Region.from_halfspaces(SQUARE, [0, 0, 0, 1]), "empty"),
        (lambda: Region.from_halfspaces([*SQUARE, [0, 0]], [0, 0, 1, 1, -1]), "empty"),
        (lambda: Region.from_halfspaces(SQUARE[:3], [0, 0, 1]), "no upper limit on coordinate 1"),
        (lambda: Region.from_halfspaces([[0, 0]], [1]), "unbounded"),
        (lambda: Region.box([0, 1], [1, 1]), "empty: coordinate 1"),
        (lambda: Region.box([0], [np.inf]), "unbounded"),
        (lambda: Region.box([0], [1]) & Region.box([1], [2]), "empty"),
        (lambda: Region.box([0], [1]) | ell(), "dimension 1 and 2"),
        (lambda: ell().margin([1, 2, 3]), r"shape \(2,\)"),
    ],
)
def test_bad_input_is_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_short_cells_are_padded_with_their_own_rows():
    triangle = Region.from_halfspaces([[1, 0], [0, 1], [-1, -1]], [5, 6, 0])
    normals, offsets = cell_faces(triangle | Region.box([0, 0], [1, 1]))
    assert normals.shape == (2, 4, 2)
    assert set(offsets[0].tolist()) == {5, 6, 0}


def test_vertices_of_a_cut_box_in_seven_dimensions():
    corner = Region.from_halfspaces([np.ones(7)], [-0.5], allow_unbounded=True)
    region = Region.box(np.zeros(7), np.ones(7)) & corner
    assert cell_vertices(region)[0].shape == (2**7 - 1 + 7, 7)
    assert cell_vertices(region, 0.6)[0].shape == (0, 7)


def test_one_dimension():
    region = Region.box([0], [1]) | Region.box([2], [5])
    np.testing.assert_allclose(cell_vertices(region, 0.25), [[[0.25], [0.75]], [[2.25], [4.75]]])
    np.testing.assert_allclose(cell_boxes(region), [[[0], [2]], [[1], [5]]])


@pytest.mark.parametrize("n", [1, 2, 3, 4])
def test_simplices_tile_each_cell(n):
    box = Region.box(np.zeros(n), np.arange(1, n + 1))
    cut = box & Region.from_halfspaces([np.ones(n)], [-0.5], allow_unbounded=True)
    simplices, owner = cell_simplices(box | cut)
    volumes = np.abs(np.linalg.det(simplices[:, 1:] - simplices[:, :1])) / math.factorial(n)
    whole = math.factorial(n)
    np.testing.assert_allclose(np.bincount(owner, volumes), [whole, whole - 0.5**n / whole])


def test_vertices_match_the_hull_they_came_from():
    hull = ConvexHull(np.random.default_rng(0).normal(size=(30, 3)))
    region = Region.from_halfspaces(-hull.equations[:, :3], -hull.equations[:, 3])
    corners = cell_vertices(region)[0]
    np.testing.assert_allclose(np.sort(corners, 0), np.sort(hull.points[hull.vertices], 0))


def test_inscribed_ball_of_a_3_4_5_triangle():
    centre, radius = inscribed_ball([[1, 0], [0, 1], [-3, -4]], [0, 0, 12])
    np.testing.assert_allclose([*centre, radius], 1)
