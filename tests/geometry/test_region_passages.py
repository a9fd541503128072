import itertools

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from region_measures import area_of, part_count

from cbfjax._geometry import Region, losses, overlap, widest_margin
from cbfjax._geometry.cells import passages


def boxes(*corners):
    n = len(corners[0]) // 2
    regions = [Region.box(box[:n], box[n:]) for box in corners]
    for region in regions[1:]:
        regions[0] |= region
    return regions[0]


def test_delta_of_the_hexagon_and_the_ell():
    normals = [[1, 0], [-1, 0], *itertools.product([1, -1], repeat=2)]
    hexagon = Region.from_halfspaces(normals, [np.pi / 2] * 2 + [np.pi] * 4)
    assert overlap(hexagon).delta == pytest.approx(np.pi / 2)
    assert overlap(boxes((0, 0, 4, 1), (3, 0, 4, 4))).delta == pytest.approx(0.5)


@pytest.mark.parametrize("x64", [True, False])
def test_cells_that_only_touch(x64):
    with jax.enable_x64(x64):
        region = boxes((0, 0, 1.1, 1), (1.1, 0, 3, 1))
    delta, cells, witness, exact = overlap(region)
    assert (delta, cells, exact) == (0, (0, 1), True)
    assert witness[0] == pytest.approx(1.1)
    assert [passage[:2] for passage in losses(region, 0.01).closed] == [(0, 1)]
    assert widest_margin(region) == pytest.approx(0.5)


def three_halves():
    """Three cells that overlap widely in pairs, and all meet in a triangle of inradius 0.1."""
    angles = 2 * np.pi * np.arange(3) / 3
    normals = [*np.c_[np.cos(angles), np.sin(angles)], [1, 0], [0, 1], [-1, 0], [0, -1]]
    cells = [[k, 3, 4, 5, 6] for k in range(3)]
    return Region.from_halfspaces(normals, [0.1] * 3 + [5] * 4, cells)


def test_three_cells_can_decide_delta():
    delta, cells, witness, exact = overlap(three_halves())
    assert (cells, exact) == ((0, 1, 2), True)
    np.testing.assert_allclose([delta, *witness], [0.1, 0, 0], atol=1e-9)


def test_a_search_that_is_cut_short_says_so(monkeypatch):
    monkeypatch.setattr(passages, "_MAX_PROGRAMS", 0)
    found = overlap(three_halves().extrude(0, 9))
    assert found.delta > 0.1
    assert not found.exact


@given(st.integers(0, 2**32), st.sampled_from([1, 2, 3]))
def test_delta_of_boxes_against_every_subset(seed, n):
    random = np.random.default_rng(seed)
    lower = random.uniform(0, 2, (5, n))
    upper = lower + random.uniform(0.5, 2, (5, n))
    subsets = [list(s) for size in range(1, 6) for s in itertools.combinations(range(5), size)]
    radii = [(upper[s].min(axis=0) - lower[s].max(axis=0)).min() / 2 for s in subsets]
    found = overlap(boxes(*np.c_[lower, upper]))
    assert found.delta == pytest.approx(min(radius for radius in radii if radius >= 0))


def test_a_door_closes_only_when_there_is_no_other_way():
    rooms = [(0, 0, 4, 4), (5, 0, 9, 4), (3, 0, 6, 0.2)]
    vanished, closed = losses(boxes(*rooms), 0.15)
    assert [(cell, radius) for cell, _, radius in vanished] == [(2, pytest.approx(0.1))]
    assert [passage[3] for passage in closed] == [pytest.approx(0.1)]
    assert losses(boxes(*rooms, (3, 2, 6, 3)), 0.15).closed == []
    assert losses(boxes(*rooms), 0.09) == ([], [])


def test_the_widest_margin_is_set_by_a_thin_overlap():
    assert widest_margin(boxes((0, 0, 4, 4), (3.9, 0, 9, 4))) == pytest.approx(0.05)


@given(st.integers(0, 2**32))
def test_closed_passages_count_the_new_parts(seed):
    random = np.random.default_rng(seed)
    lower = random.uniform(0, 2.5, (7, 2))
    region = boxes(*np.c_[lower, lower + random.uniform(0.7, 2, (7, 2))])
    new_parts = part_count(area_of(region, 0.3)) - part_count(area_of(region))
    assert len(losses(region, 0.3).closed) == new_parts
