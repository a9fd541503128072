import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cbfjax as cj
from cbfjax._geometry import Region, nearby_cells


def scattered(n, count=40, seed=0):
    """Turned boxes, and the depth of points in each of them."""
    random = np.random.default_rng(seed)
    turns = np.linalg.qr(random.normal(size=(count, n, n)))[0]
    normals = np.concatenate([turns, -turns], axis=1)
    centres = random.uniform(0, 6, (count, 1, n))
    offsets = random.uniform(0.3, 1.5, (count, 2 * n)) - (normals * centres).sum(axis=2)
    cells = np.arange(offsets.size).reshape(count, -1)
    region = Region.from_halfspaces(normals.reshape(-1, n), offsets.ravel(), cells)
    return region, lambda q: (np.einsum("cfn,kn->kcf", normals, q) + offsets).min(axis=2)


@pytest.mark.parametrize("n", [1, 2, 3, 5])
def test_every_cell_that_holds_a_point_is_listed_and_margin_is_exact(n):
    region, depths_of = scattered(n)
    points = np.random.default_rng(1).uniform(-3, 9, (5000, n))
    depths = depths_of(points)
    listed = np.asarray(jax.jit(jax.vmap(lambda q: nearby_cells(region, q)))(points))
    assert listed.dtype == np.int32
    assert listed.shape[1] < 30
    assert all(cell in listed[k] for k, cell in np.argwhere(depths >= 0))
    margin, inside = jax.jit(jax.vmap(region.margin)), depths.max(axis=1) >= 0
    np.testing.assert_allclose(margin(points), depths.max(axis=1), atol=1e-12)
    np.testing.assert_allclose(margin(points[inside]), depths.max(axis=1)[inside], atol=1e-12)


def test_float32_points_on_the_lines_between_tiles():
    edges = 0.1 * np.arange(17)
    cells = np.arange(32).reshape(16, 2)
    region = Region.from_halfspaces([[1], [-1]] * 16, np.c_[-edges[:-1], edges[1:]].ravel(), cells)
    listed = jax.jit(jax.vmap(lambda q: nearby_cells(region, q)))(jnp.float32(edges[1:-1, None]))
    assert all({k, k + 1} <= set(row) for k, row in enumerate(listed.tolist()))


def test_gradients_and_nan_pass_through_the_lookup():
    region, _ = scattered(2)
    points = jnp.array([[3.0, 3.0], [20.0, 1.0], [jnp.nan, 1.0]])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(region.margin)))(points)
    np.testing.assert_array_equal(np.isnan(values), [False, False, True])
    np.testing.assert_allclose(np.linalg.norm(slopes[:2], axis=1), 1)


def test_equal_maps_share_a_compilation_and_different_maps_do_not():
    first, same, other = (jax.tree.structure(scattered(2, seed=s)[0]) for s in (0, 0, 1))
    assert first == same
    assert hash(first) == hash(same)
    assert first != other
    assert first.num_leaves == 2


def test_small_regions_have_no_grid():
    assert nearby_cells(scattered(2, count=12)[0], jnp.zeros(2)) is None


def moved(region, shift):
    return eqx.tree_at(lambda r: r.offsets, region, region.offsets - region.normals @ shift)


def test_replaced_walls_are_looked_up_where_they_are_now():
    region, depths_of = scattered(2)
    shift, points = jnp.array([1.5, -2.0]), np.random.default_rng(2).uniform(1, 4, (500, 2))
    depths = depths_of(points - np.asarray(shift))

    def look(region):
        return jax.vmap(lambda q: (region.margin(q), nearby_cells(region, q)))(points)

    concrete = moved(region, shift)
    for margins, listed in [jax.jit(lambda: look(concrete))(), jax.jit(look)(concrete)]:
        np.testing.assert_allclose(margins, depths.max(axis=1), atol=1e-12)
        assert all(cell in listed[k] for k, cell in np.argwhere(depths >= 0)[::10].tolist())
    slope = jax.jit(jax.grad(lambda shift: moved(region, shift).margin(points[0])))(shift)
    np.testing.assert_allclose(slope, -jax.grad(concrete.margin)(points[0]))


def test_a_filter_with_replaced_walls_acts_as_one_built_on_them(batched):
    region, shift = scattered(2)[0], np.array([1.5, -2.0])
    safe_set = cj.SafeSet(region, 2.0, 0.1)
    filt = cj.SafetyFilter(cj.systems.DoubleIntegrator(2), safe_set, dt=0.05)
    random = np.random.default_rng(3)
    xs = np.c_[random.uniform(0, 6, (400, 2)), random.normal(size=(400, 2)) / 2]
    u_noms = 30 * random.normal(size=(400, 2))
    replaced = eqx.tree_at(lambda f: f.safe_set.region, filt, moved(region, shift))
    there, here = batched(replaced, xs + np.r_[shift, 0, 0], u_noms), batched(filt, xs, u_noms)
    assert 200 < here.ok.sum() == there.ok.sum()
    np.testing.assert_allclose(there.u[here.ok], here.u[here.ok], atol=1e-7)


def test_replaced_normals_of_any_length_shrink_by_the_radius():
    longer = jax.tree.map(lambda leaf: 4 * leaf, Region.box([0, 0], [4, 4]))
    for shrunk in (longer.shrink(1), jax.jit(lambda region: region.shrink(1))(longer)):
        np.testing.assert_allclose(shrunk.bounds, [[1, 1], [3, 3]])


def test_arrays_with_too_few_rows_are_refused():
    with pytest.raises(ValueError, match="rows that its arrays lack"):
        jax.tree.map(lambda leaf: leaf[:-1], scattered(2)[0]).margin([1.0, 1.0])


def test_repr_is_one_line():
    assert repr(scattered(2)[0]) == "Region(cells=40, normals=(160, 2))"


def test_a_cell_whose_walls_were_moved_past_each_other_has_no_bounds():
    box = Region.box([0, 0], [1, 1])
    with pytest.raises(ValueError, match="cell is empty"):
        _ = eqx.tree_at(lambda region: region.offsets, box, box.offsets - 1).bounds
