"""Obstacles at the call, moving obstacles and fleets."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st
from shapely import affinity

import cbfjax as cj
from benchmarks.hostile import arcs, brawl, charged, chased, least_gap, pushed
from benchmarks.studies.obstacles import (
    POINT,
    RADIUS,
    ROOM,
    balls,
    clear_starts,
    gaps,
    robot,
    scattered,
)
from cbfjax._barriers.nearest import Shapes, between_segments

KEY, WEST = jax.random.key(0), jnp.array([-1.0, 0])
points = st.tuples(*[st.floats(-3, 3).map(lambda value: round(value, 2))] * 2)


@jax.jit
def heights(start, end, a, b, angle):
    shapes = cj.Obstacles.capsules(a[None], b[None], 0.2) | cj.Obstacles.boxes(
        a[None], jnp.array([1, 0.5]), angle[None]
    )
    plane = Shapes.of(shapes).plane(list(start[:, None]), list((end - start)[:, None]))
    offset = between_segments(list(start - a), list(end - start), list(b - a))
    return jnp.minimum(plane.start, plane.end), jnp.hypot(*offset)


@given(points, points, points, points, st.floats(0, 3))
def test_planes_give_the_distances_of_shapely(start, end, a, b, angle):
    path, axis = (shapely.MultiPoint(ends).convex_hull for ends in ([start, end], [a, b]))
    box = affinity.translate(
        affinity.rotate(shapely.box(-1, -0.5, 1, 0.5), angle, use_radians=True), *a
    )
    found, gap = heights(*map(jnp.array, (start, end, a, b, angle)))
    assert gap == pytest.approx(path.distance(axis), abs=1e-7)
    for height, core, radius in zip(found, (axis, box), (0.2, 0), strict=True):
        distance = path.distance(core)
        assert (
            height <= 1e-9 - radius
            if distance < 1e-9
            else height == pytest.approx(distance - radius, abs=1e-7)
        )


def among(seen, starts, size=5.0, aim=(0 * WEST, 0.0, 0.0)):
    starts = jnp.resize(jnp.asarray(starts, float), (32, 4))
    return pushed(robot(), starts, KEY, size, 30.0, 300, aim=aim, obstacles=seen.padded(100))


def test_hostile_input_touches_no_ball_and_new_ones_do_not_recompile():
    sizes = []
    for seen in balls(0), balls(1, 60):
        xs, out = among(seen, [[0, 0, 0, 0]] if sizes else clear_starts(robot(), seen, KEY, 32))
        assert out.ok.all() and 0 < gaps(arcs(xs, out.u, 0.05), seen).min() < 0.02
        sizes.append(pushed._cache_size())
    assert sizes[0] == sizes[1]


def test_it_gets_past_a_ball():
    xs, out = among(
        cj.Obstacles([[0, 0.2]], 1.0), [[-5, 0, 0, 0]], 0.0, (jnp.array([5.0, 0]), 1.0, 2.0)
    )
    assert out.ok.all() and np.linalg.norm(xs[0, -1, :2] - np.array([5, 0])) < 0.05


def test_a_nan_obstacle_is_never_absent_unless_masked():
    centres = [[np.nan, 0], [5, 5]]
    assert np.all(
        among(cj.Obstacles(centres, 0.5), [[0, 0, 1, 0]])[1].status == cj.Status.NOT_FINITE
    )
    assert among(cj.Obstacles(centres, 0.5, mask=[False, True]), [[0, 0, 1, 0]])[1].ok.all()


def test_an_obstacle_across_the_segment_gets_the_hardest_brake():
    _, out = among(cj.Obstacles([[0.8, 0]], 0.2), [[0, 0, 2, 0]])
    assert out.status[0, 0] == cj.Status.OBSTRUCTED
    np.testing.assert_allclose(out.u[0, 0], [-3, 0], atol=1e-9)


def test_a_robot_can_leave_an_obstacle_that_appears_on_it():
    xs, out = among(cj.Obstacles([[0.1, 0]], 0.5), [[0, 0, 0, 0]], 0.0, (5 * WEST, 1.0, 2.0))
    assert not out.ok[0, 0] and out.ok[0, -1] and xs[0, -1, 0] < -4.9


@pytest.mark.slow
def test_a_cloud_of_ten_thousand_points():
    along = np.linspace(-2, 2, 2500)
    cloud = np.concatenate(
        [np.c_[along, 0 * along + side][:, ::flip] for side in (-2, 2) for flip in (1, -1)]
    )
    xs, out = pushed(
        robot(), jnp.zeros((4, 4)), KEY, 5.0, 40.0, 200, obstacles=cj.Obstacles(cloud, 0.0)
    )
    assert out.ok.all() and 1.7 < np.abs(arcs(xs, out.u, 0.05)).max() < 2 - RADIUS


def test_a_slow_ball_is_dodged_and_a_fast_one_is_reported():
    xs, out, distances = charged(robot(), -4 * WEST, WEST, 2.0)
    assert out.ok.all() and distances.min() > RADIUS and np.abs(xs[-1]).max() < 0.01
    xs, out, distances = charged(robot(), -3 * WEST, 15 * WEST, 2.0)
    assert np.all(out.status[: np.argmin(distances)] == cj.Status.OBSTRUCTED)


def test_walls_win_over_a_ball_that_cannot_be_dodged():
    slot = robot(region=cj.Region.box([-1, -0.3], [10, 0.3]))
    xs, out, distances = charged(slot, -4 * WEST, WEST, 2.0)
    assert distances.min() < RADIUS and set(np.unique(out.status)) == {0, cj.Status.OBSTRUCTED}
    assert xs[:, 0].min() >= -1 and np.abs(xs[:, 1]).max() <= 0.3
    assert not np.any(out.ok & (distances < RADIUS))


def test_people_only_touch_it_at_rest():
    people = jnp.array([[5.0, 0], [-4, 4], [0, -6]])
    xs, out, places = chased(robot(), jax.random.split(KEY, 16), people, 0.3, 1.2, 400)
    touched = np.linalg.norm(places - xs[:, :, None, :2], axis=-1).min(axis=-1) < 0.3 + RADIUS
    speeds = np.linalg.norm(xs[..., 2:], axis=-1)
    assert out.ok.all() and touched.any() and speeds[touched].max() < 1e-12 and speeds.max() > 1.9


@pytest.mark.slow
def test_gradients_reach_the_obstacles():
    filt, x = robot(), jnp.array([0.0, 0, 1.5, 0.1])

    @jax.jit
    @jax.value_and_grad
    def answer(p):
        seen = cj.Obstacles(jnp.stack([p[:2], p[:2] + 5]), p[2], mask=jnp.array([1, 0]))
        return jnp.sum(filt(x, jnp.array([2.0, 0]), seen).u)

    point = np.array([1.2, 0.3, 0.5])
    slopes = [(answer(point + h)[0] - answer(point - h)[0]) / 2e-6 for h in 1e-6 * np.eye(3)]
    np.testing.assert_allclose(answer(point)[1], slopes, rtol=1e-5)
    assert np.abs(slopes).min() > 0.1


def test_hostile_robots_never_touch_and_a_lost_one_stops_all():
    fleet, starts = cj.Fleet(robot(sees=False), RADIUS), scattered(64)
    xs, out = brawl(fleet, starts, KEY, 200)
    assert out.ok.all() and 2 * RADIUS < least_gap(arcs(xs, out.u, 0.05)) < 2 * RADIUS + 0.05
    assert np.linalg.norm(xs[-1, :, :2], axis=1).mean() < 3.5
    assert cj.certify(fleet)["fleet"].status == "proved"
    _, out = brawl(fleet, starts.at[3, 0].set(np.nan), KEY, 200)
    assert np.all(out.status == cj.Status.NOT_FINITE)


@pytest.mark.parametrize("d", [1, 3])
def test_the_neighbour_search_misses_nobody(d):
    from cbfjax._fleet.search import nearest

    starts = np.random.default_rng(0).normal(0, 2, (200, d))
    found = jax.jit(nearest, static_argnums=2)(starts, np.zeros_like(starts), 4, 1.0)
    distances = np.linalg.norm(starts[:, None] - starts[None], axis=-1) + 1e9 * np.eye(200)
    np.put_along_axis(distances, np.asarray(found.robots), 1e9, axis=1)
    np.testing.assert_allclose(np.minimum(distances.min(axis=1), 1), found.beyond)


def test_pairings_that_cannot_work_are_refused():
    x, u, avoid = np.zeros(4), np.zeros(2), cj.constraints.Avoid(cj.Body.ball(0.2))
    with pytest.raises(ValueError, match="Avoid"):
        robot(sees=False)(x, u, obstacles=balls(0))
    with pytest.raises(ValueError, match="2 dimensions"):
        robot()(x, u, obstacles=cj.Obstacles([[1, 2, 3]], 1.0))
    gentle = cj.SafetyFilter(POINT, cj.SafeSet(ROOM, constraints=[avoid]), dt=0.05)
    with pytest.raises(ValueError, match="comes to rest"):
        gentle(x, u, obstacles=cj.Obstacles([[1, 2]], 1.0, speed=1.0))
    with pytest.raises(ValueError, match="negative"):
        cj.Obstacles([[1, 2]], -1.0)
    with pytest.raises(ValueError, match="dt"):
        cj.Fleet(cj.SafetyFilter(POINT, cj.SafeSet(ROOM)), 0.2)
