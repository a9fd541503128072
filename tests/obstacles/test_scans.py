"""Planar scans: what they saw, and what they did not."""

import jax
import numpy as np
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st

import cbfjax as cj
from benchmarks.studies.sensors import (
    AROUND,
    RADIUS,
    at_random,
    disc,
    driven,
    ranges_to,
    stepper,
    toward,
)
from cbfjax._constraints.unseen import extremes

CRATES = [shapely.box(1, -0.3, 1.5, 0.6), shapely.box(-1.5, 0.8, -1.45, 0.85)]
FLOOR = shapely.box(-2, -2, 3, 2) - shapely.union_all(CRATES)
RINGS = [np.array(ring.coords) for ring in (FLOOR.exterior, *FLOOR.interiors)]
WALLS = np.concatenate([np.stack([ring[:-1], ring[1:]], axis=1) for ring in RINGS])
OPEN, FRONT = np.full(360, np.inf), np.linspace(-np.pi / 2, np.pi / 2, 360)


def run(pilot, ranges, angles=AROUND, max_range=8.0, steps=60, **options):
    def sensor(x, k):
        return cj.Obstacles.scan(ranges, angles, max_range, (*x[:2], 0), **options)

    xs, _, statuses = driven(stepper("scan"), np.zeros(4), pilot, sensor, steps)
    assert not statuses.any()
    return xs


def edges_of(scan):
    seen = jax.device_get(scan)
    half = seen.rotations[:, :, 0] * seen.half_sizes[:, :1]
    return shapely.linestrings(np.stack([seen.centres - half, seen.centres + half], axis=1))


def free_in(scan):
    return shapely.Polygon(shapely.union_all(shapely.buffer(edges_of(scan), 1e-9)).interiors[0])


def wedge(distance, bearing, turn):
    """A large box with a corner at that distance, which points at the origin if it has no turn."""
    sides = 30 * np.exp(1j * (turn + np.array([1, -1]) * np.pi / 4))
    corners = np.exp(1j * bearing) * (distance + np.array([0, sides[0], sides.sum(), sides[1], 0]))
    ring = np.c_[corners.real, corners.imag]
    return shapely.Polygon(ring), np.stack([ring[:-1], ring[1:]], axis=1)


@pytest.mark.parametrize(("beams", "lost"), [(24, 0), (360, 0), (360, 3)])
def test_the_outline_clears_a_right_angle_between_beams_and_no_more(beams, lost):
    rng, spacing, gaps = np.random.default_rng(beams), 2 * np.pi / beams, []
    angles = spacing * np.arange(beams)
    for k in range(24):
        first = rng.integers(beams - 5) if k % 4 or lost else beams - 1  # across the seam too
        share, turn = (rng.uniform(), rng.uniform(-0.7, 0.7)) if k > 3 else (0.5, 0)
        box, sides = wedge(2.0, spacing * (first + share * (lost + 1)), turn)
        ranges = np.minimum(ranges_to(sides, np.zeros(2), angles), 8)
        ranges[first + 1 : first + 1 + lost] = np.nan
        free = free_in(cj.Obstacles.scan(ranges, angles, 8.0, bridge=lost))
        assert not free.intersects(box.buffer(-1e-6, join_style="mitre"))
        gaps.append(free.distance(box))
    assert max(gaps) < 2.0 * spacing * (lost + 1)


@pytest.mark.slow
def test_it_stops_just_short_of_a_corner_between_coarse_beams():
    angles = np.linspace(-np.pi, np.pi, 40, endpoint=False)
    (box, sides), aim = (
        wedge(1.2, np.pi / 40, 0),
        np.array([np.cos(np.pi / 40), np.sin(np.pi / 40)]),
    )

    def lidar(x, k):
        ranges = np.minimum(ranges_to(sides, x[:2], angles), 8)
        return cj.Obstacles.scan(ranges, angles, 8.0, (*x[:2], 0))

    step = jax.jit(disc(noisy=False))
    xs, _, statuses = driven(step, np.zeros(4), lambda x, k: 2 * aim, lidar, 60)
    gaps = shapely.distance(box, shapely.points(xs[:, :2])) - RADIUS
    assert 0 < gaps.min() < 0.02 and not statuses.any()


@given(st.integers(0, 99), st.sampled_from([360, 725]), st.sampled_from([1, -1]))
def test_the_outline_is_closed_and_holds_no_hit(seed, beams, order):
    rng, angles = np.random.default_rng(seed), order * np.linspace(-3, 2 * np.pi - 3.01, beams)
    ranges, pose = rng.uniform(0.2, 5, beams), rng.uniform(-3, 3, 3)
    free = free_in(cj.Obstacles.scan(ranges, angles, 5.0, pose))
    hits = (
        pose[None, :2] + ranges[:, None] * np.c_[np.cos(angles + pose[2]), np.sin(angles + pose[2])]
    )
    assert free.contains(shapely.Point(pose[:2])) and not shapely.contains_xy(free, hits).any()


@given(st.lists(st.floats(-4, 4), min_size=4, max_size=4), st.floats(-4, 4))
def test_three_directions_bar_what_all_do(angles, heading):
    directions = np.r_[np.c_[np.cos(angles), np.sin(angles)], np.zeros((2, 2))]
    way = np.array([np.cos(heading), np.sin(heading)])
    truly, found = np.max(directions[:4] @ way), np.max(jax.jit(extremes)(directions) @ way)
    assert abs(truly) < 1e-6 or (truly > 0) == (found > 0)


@pytest.mark.parametrize("seed", range(3))
def test_a_hostile_pilot_touches_nothing_through_noise_and_lost_scans(seed):
    rng, last = np.random.default_rng(seed), []

    def lidar(x, k):
        if not k or rng.random() > 0.2:
            ranges = ranges_to(WALLS, x[:2], AROUND + 0.02 * k) + rng.uniform(-0.02, 0.02, 360)
            last.append(cj.Obstacles.scan(ranges, AROUND, 8.0, (*x[:2], 0.02 * k)))
        return last[-1]

    xs, _, statuses = driven(stepper("scan"), np.zeros(4), at_random(rng, 500), lidar, 500)
    gaps = shapely.distance(FLOOR.boundary, shapely.points(xs[:, :2])) - RADIUS
    assert 0 < gaps.min() < 0.12 and np.mean(statuses != 0) < 0.02


def test_it_gets_round_a_crate_and_rests():
    def lidar(x, k):
        return cj.Obstacles.scan(ranges_to(WALLS, x[:2], AROUND), AROUND, 8.0, (*x[:2], 0))

    xs, _, statuses = driven(stepper("scan"), np.zeros(4), toward([2.4, -1.0]), lidar, 200)
    assert np.allclose(xs[-1], [2.4, -1, 0, 0], atol=1e-2) and not statuses.any()


def test_the_stop_stays_within_the_range():
    xs = run(toward([9, 0]), OPEN, max_range=0.4)
    assert 0.2 < xs[:, 2].max() < np.sqrt(2 * 2.0 * (0.4 - RADIUS))


def test_reverse_is_barred_until_it_is_allowed():
    assert run(toward([9, 0]), OPEN, FRONT)[-1, 2] > 0.99
    assert np.abs(run(toward([-9, 0]), OPEN, FRONT)).max() < 1e-9
    assert run(toward([-9, 0]), OPEN, FRONT, blind=True)[-1, 2] < -0.99
    there_and_back = run(lambda x, k: [2.0 if k < 20 else -2.0, 0], OPEN, FRONT)
    assert there_and_back[:, 2].min() > -1e-9


@pytest.mark.parametrize("reading", [np.nan, 0.0, 0.05, -1.0, 9.0])
def test_a_lost_beam_is_not_driven_through(reading):
    ranges = np.where(np.arange(360) == 180, reading, np.inf)
    assert run(toward([9, 0]), ranges, steps=20, min_range=0.1)[:, 0].max() < 1e-3
    assert run(toward([-9, 0]), ranges, steps=20, min_range=0.1)[-1, 2] < -0.9
    assert run(toward([9, 0]), ranges, steps=20, min_range=0.1, bridge=1)[-1, 2] > 0.9


def test_what_says_nothing_or_is_too_near_stops_the_robot():
    step, blank = stepper("scan"), cj.Obstacles.scan(np.nan * OPEN, AROUND, 8.0, bridge=999)
    assert np.abs(run(toward([3, 5]), np.nan * OPEN, steps=5)).max() < 1e-9
    near = cj.Obstacles.scan(np.where(np.abs(AROUND) < 0.1, -np.inf, 4), AROUND, 8.0, min_range=0.1)
    for seen in blank, near:
        out = step([0, 0, 1, 0], [2, 0], obstacles=seen)
        assert out.status == cj.Status.OBSTRUCTED and out.u[0] < -1.9
    lost_pose = cj.Obstacles.scan(OPEN, AROUND, 8.0, (np.nan, 0, 0))
    assert step(np.zeros(4), [2, 0], obstacles=lost_pose).status == cj.Status.NOT_FINITE


def test_a_memory_lets_the_best_scan_say_where_to_go():
    good, blank = (cj.Obstacles.scan(r, AROUND, 8.0) for r in (OPEN, np.nan * OPEN))
    once = cj.Memory(good, 0.05, 0.05).update(blank)
    assert not once.obstacles.unseen.any() and once.update(blank).obstacles.unseen.any()


def test_bad_scans_are_refused():
    for arguments, cause in [
        ((OPEN, np.degrees(AROUND), 8.0), "radians"),
        ((OPEN, np.roll(AROUND, 3), 8.0), "order"),
        ((OPEN, AROUND[1:], 8.0), "angles"),
        ((OPEN, AROUND, np.inf), "max_range"),
        ((OPEN, AROUND, 8.0, (0, 0)), "pose"),
        (([1.0], [0.0], 8.0), "2 or more"),
    ]:
        with pytest.raises(ValueError, match=cause):
            cj.Obstacles.scan(*arguments)
    with pytest.raises(ValueError, match="at the call"):
        cj.constraints.Avoid(cj.Body.ball(0.1), cj.Obstacles.scan(OPEN, AROUND, 8.0))
