"""Grids of distances."""

import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure

import cbfjax as cj
from benchmarks.studies.sensors import RADIUS, at_random, disc, driven, stepper, toward
from cbfjax._constraints.field import read
from cbfjax._stopping.brake import Segment

OCCUPIED = np.zeros((121, 81), bool)
OCCUPIED[60, :30] = OCCUPIED[60, 44:] = OCCUPIED[25, 55] = OCCUPIED[90:100, 10:20] = True
CENTRES = 0.05 * np.argwhere(OCCUPIED)
SOLID = shapely.union_all(shapely.box(*(CENTRES - 0.025).T, *(CENTRES + 0.025).T))


def floor(**options):
    return cj.Obstacles.occupancy(OCCUPIED, [0, 0], 0.05, **options)


@jax.jit
def margin(avoid, start, end):
    return avoid.margins(Segment(start, end - start, end, end[0]))[0]


@given(st.integers(0, 999), st.sampled_from([2, 3]))
def test_the_bound_on_a_segment_is_below_the_distance_and_near_it(seed, d):
    rng, corner = np.random.default_rng(seed), np.ones(d)
    points, start, end = rng.uniform(-1, 1, (3, d)), *rng.uniform(-1, 1, (2, d))
    cloud = cj.Obstacles.cloud(points, -corner, corner, 0.05, blind=True)
    avoid = cj.constraints.Avoid(cj.Body.ball(0.1), cloud)
    safe_set = cj.SafeSet(cj.Region.box(-corner, corner), constraints=[avoid])
    way = np.linspace(start, end, 2000)
    true = np.linalg.norm(way[:, None] - points[None], axis=2).min() - 0.1
    found = margin(safe_set.constraints[0], start, end)
    assert found <= true and (true < 0.1 or found > true - 0.13)


@pytest.mark.parametrize("seed", range(3))
def test_a_hostile_pilot_touches_no_cell_and_stays_on_the_grid(seed):
    pilot, seen = at_random(np.random.default_rng(seed), 1500), floor()
    xs, _, statuses = driven(stepper("field"), [2.5, 2, 0, 0], pilot, lambda x, k: seen, 1500)
    gaps = shapely.distance(SOLID, shapely.points(xs[:, :2])) - RADIUS
    assert 0 < gaps.min() < 0.05 and not statuses.any()
    assert shapely.contains_xy(shapely.box(0, 0, 6, 4), xs[:, :2]).all()


def test_it_passes_a_door_and_rests():
    seen, goal = floor(), [5.0, 1.85]
    xs, _, statuses = driven(stepper("field"), [1, 1.6, 0, 0], toward(goal), lambda x, k: seen, 200)
    assert np.allclose(xs[-1], [*goal, 0, 0], atol=1e-2) and not statuses.any()


def test_a_field_may_change_age_and_be_left():
    step, x, push = stepper("field"), [2.4, 0.5, 1, 0], [0, 0]
    empty = cj.Obstacles.occupancy(0 * OCCUPIED, [0, 0], 0.05)
    walking = floor(speed=0.1)
    assert step(x, push, obstacles=walking).ok and step([2.7, 0.5, 1, 0], push, obstacles=empty).ok
    assert step(x, push, obstacles=walking.aged(1.0)).status == cj.Status.OBSTRUCTED
    assert not step([7, 1, 1, 0], push, obstacles=floor()).ok
    assert step([7, 1, 1, 0], push, obstacles=floor(blind=True)).ok
    holed = cj.Obstacles.field(np.where(OCCUPIED, np.nan, 9), [0, 0], 0.05)
    assert step([1, 1, 0, 0], push, obstacles=holed).status == cj.Status.NOT_FINITE


ACROSS, ALONG = np.meshgrid(0.05 * np.arange(121), 0.05 * np.arange(81), indexing="ij")
PILLAR = np.hypot(ACROSS - 3, ALONG - 2) - 0.6


@pytest.mark.parametrize("mark", [1000, -1000, np.inf])
def test_a_thin_wall_holds_whatever_marks_the_cells_behind_it(mark):
    marked = np.where(ACROSS > 4.01, mark, np.abs(ACROSS - 4.01))
    seen, step = cj.Obstacles.field(marked, [0, 0], 0.05), stepper("field")
    xs, _, statuses = driven(step, [2, 2, 0, 0], lambda x, k: [2, 0], lambda x, k: seen, 90)
    assert 0 < 4.01 - RADIUS - xs[:, 0].max() < 0.08 and not statuses.any()
    assert np.all(seen.fields[0].distances <= np.abs(ACROSS - 4.01) + 0.035)
    assert step([5, 2, 0, 0], [0, 0], obstacles=seen).ok == (mark == np.inf)


@pytest.mark.parametrize(
    ("grid", "cause"),
    [
        (PILLAR / 0.05, "not Euclidean"),
        (1.3 * PILLAR, "not Euclidean"),
        (np.abs(ACROSS - 3) + np.abs(ALONG - 2), "not Euclidean"),
        (1.0 * OCCUPIED, "not Euclidean"),
        (-PILLAR, "positive inside"),
    ],
)
def test_what_is_no_distance_is_refused_and_under_jit_is_not_ok(grid, cause):
    with pytest.raises(ValueError, match=cause):
        cj.Obstacles.field(grid, [0, 0], 0.05)
    for distances, status in (grid, cj.Status.NOT_FINITE), (np.minimum(PILLAR, 1), 0):
        seen = jax.jit(cj.Obstacles.field)(distances, np.zeros(2), 0.05)
        assert stepper("field")([1, 1, 0, 0], [0, 0], obstacles=seen).status == status


def test_a_distance_of_a_thousand_is_no_mark():
    millimetres = np.round(1000 * np.abs(ACROSS - 4))
    assert np.all(cj.Obstacles.field(millimetres, [0, 0], 50).fields[0].distances == millimetres)


def test_a_fixed_field_is_saved_and_drawn(tmp_path):
    both = cj.Obstacles.occupancy(OCCUPIED[::5, ::5], [0, 0], 0.25) | cj.Obstacles([[1, 1]], 0.1)
    avoid = cj.constraints.Avoid(cj.Body.ball(RADIUS), both)
    safe_set = cj.SafeSet(disc().safe_set.region, constraints=[avoid])
    cj.save_filter(cj.SafetyFilter(disc().system, safe_set, dt=0.05), path := tmp_path / "f.json")
    loaded = cj.load_filter(path).safe_set.constraints[0].obstacles
    assert json.loads(path.read_text())["version"] == 3
    assert jax.tree.all(jax.tree.map(np.array_equal, loaded, both))
    cj.plot.obstacles(ax := Figure().subplots(), floor())
    assert len(ax.collections[0].get_paths()) == OCCUPIED.sum()


def test_bad_fields_are_refused():
    for make, cause in [
        (lambda: cj.Obstacles.field(np.ones(5), [0], 0.1), "2 or 3 axes"),
        (lambda: cj.Obstacles.field(np.ones((5, 5)), [0, 0, 0], 0.1), "origin"),
        (lambda: cj.Obstacles.field(np.ones((5, 5)), [0, 0], 0), "resolution"),
        (lambda: cj.Obstacles.cloud([[np.nan, 0]], [0, 0], [1, 1], 0.1), "finite"),
        (lambda: cj.Obstacles.cloud([[0, 0]], [0, 0], [1, 1], 1e-9), "at most"),
    ]:
        with pytest.raises(ValueError, match=cause):
            make()


@pytest.mark.slow
def test_the_gradients_by_a_field_and_by_a_scan_are_those_of_differences():
    filt, distances = disc(), floor().fields[0].distances
    angles = np.linspace(-np.pi / 2, np.pi / 2, 60)

    def braking(added, x, reach):
        ranges = jnp.where(np.arange(60) == 59, jnp.nan, reach * (1 + 0.3 * angles**2) + added[1])
        scan = cj.Obstacles.scan(ranges, angles, 8.0, jnp.append(x[:2], 0))
        seen = scan | cj.Obstacles.field(distances + added[0], [0, 0], 0.05)
        return filt(x, jnp.array([2.0, 0.5]), seen).u[0]

    both = jax.jit(jax.value_and_grad(braking))
    cases = ([2.4, 0.81, 0.8, -0.1], 4.0), ([1.0, 1.5, 0.8, -0.3], 0.5)
    for which, (x, reach) in enumerate(cases):
        x, step = np.array(x), 1e-7 * np.eye(2)[which]
        difference = float(both(step, x, reach)[0] - both(-step, x, reach)[0]) / 2e-7
        slopes = np.asarray(both(0 * step, x, reach)[1])
        assert difference > 0.1 and slopes == pytest.approx(difference * step / 1e-7, 1e-4, 1e-6)


def test_a_stored_filter_with_a_field_and_an_error_opens_whole():
    filt = cj.load_filter(Path(__file__).parents[1] / "formats/version_3/sensors.json")
    (field,) = filt.safe_set.constraints[0].obstacles.fields
    assert filt.uncertainty.obstacle_error == 0.03 and field.distances.tolist() == [[0, 1], [1, 2]]


def wrist_and_hand(q):
    reach = jnp.array([[0.5], [1.0]]) * (1 + q[1])
    return reach * jnp.stack([jnp.cos(q[0]), jnp.sin(q[0]), 0.2 + 0 * q[0]])[None]


@pytest.mark.slow
def test_a_body_in_a_noisy_cloud_touches_no_point_and_is_judged_by_it():
    points = np.random.default_rng(0).normal([0.7, 0.7, 0.2], 0.05, (200, 3))
    cloud = cj.Obstacles.cloud(points, [-2, -2, -0.3], [2, 2, 0.7], 0.04)
    world, body = cj.Uncertainty(obstacle_error=0.01), cj.Body(wrist_and_hand, 0.1)
    filt = cj.design(
        disc().system,
        cj.Region.box([-2, -0.1], [2, 0.1]),
        inputs=cj.Ball(2.0),
        dt=0.05,
        constraints=[cj.constraints.Avoid(body)],
        uncertainty=world,
    )
    push = jnp.array([2.0, 0.0])
    run = cj.simulate(filt, lambda t, x: push, np.zeros(4), 4.0, obstacles=cloud, uncertainty=world)
    centres = np.reshape(jax.vmap(wrist_and_hand)(run.xs[:, :2]), (-1, 1, 3))
    gap = np.linalg.norm(centres - points[None], axis=2).min() - 0.1
    assert run.safe and not run.statuses.any() and 0 < run.min_clearance <= gap < 0.12


@given(st.integers(0, 999))
def test_the_fine_reading_is_exact_for_a_point_and_never_too_far(seed):
    rng, grid = np.random.default_rng(seed), np.moveaxis(np.mgrid[:21, :21], 0, -1) * 0.2
    things, at = rng.uniform(0, 4, (3, 2)), rng.uniform(0, 4, (50, 2))
    for count in 1, 3:
        distances = np.linalg.norm(grid[:, :, None] - things[:count], axis=-1).min(-1)
        (field,) = cj.Obstacles.field(distances, [0, 0], 0.2).fields
        true = np.linalg.norm(at[:, None] - things[:count], axis=-1).min(-1)
        plain, fine = (read(field, list(at.T), one).distance[true > 0.3] for one in (False, True))
        assert np.all(plain <= fine + 1e-12) and np.all(fine <= true[true > 0.3] + 1e-12)
        assert count > 1 or np.allclose(fine, true[true > 0.3])
