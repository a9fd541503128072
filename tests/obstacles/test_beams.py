"""What a scan makes of real drivers' readings: codes for no return, and the robot's own parts."""

import jax
import numpy as np
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st

import cbfjax as cj
from benchmarks.studies.sensors import AROUND, ranges_to

ROBOT = [[0.25, 0.17], [-0.25, 0.17], [-0.25, -0.17], [0.25, -0.17]]


def room(lower=(-2, -1.5), upper=(3, 2), angles=AROUND):
    corners = shapely.get_coordinates(shapely.box(*lower, *upper))
    return ranges_to(np.stack([corners[:-1], corners[1:]], axis=1), np.zeros(2), angles)


def is_barred(scan):
    return bool(np.any(scan.unseen))


def reach(scan):
    return np.linalg.norm(scan.centres, axis=1)


@pytest.mark.parametrize(
    ("name", "code"),
    [("zero", 0), ("zero", 0.007), ("nan", np.nan), ("inf", np.inf), ("beyond", 65.5)],
)
def test_each_reading_has_each_meaning(name, code):
    ranges = room()
    ranges[np.isclose(ranges * np.cos(AROUND), 3)] = code
    free, wall, checked, lost = (
        cj.Obstacles.scan(ranges, AROUND, 8.0, min_range=0.02, **{name: meaning})
        for meaning in ("free", "wall", "checked", "lost")
    )
    assert is_barred(checked) and is_barred(lost) and not (is_barred(free) or is_barred(wall))
    assert free.centres[:, 0].max() > 7.8 and 2.5 < wall.centres[:, 0].max() < 3


@given(st.integers(0, 359), st.integers(1, 170), st.sampled_from(["wall", "checked"]))
def test_what_is_filled_in_stays_inside_a_convex_room(first, count, meaning):
    ranges = room()
    ranges[(first + np.arange(count)) % 360] = np.inf
    scan = cj.Obstacles.scan(ranges, AROUND, 8.0, inf=meaning)
    assert is_barred(scan) == (meaning == "checked" and count > 6) or count == 6
    if not is_barred(scan):
        assert shapely.contains_xy(shapely.box(-2, -1.5, 3, 2), *scan.centres.T).all()


@pytest.mark.parametrize("turn", [0, 90, 180])
def test_a_checked_reading_is_free_where_a_surface_runs_out_of_range(turn):
    for lower, upper in ((-2, -0.22), (99, 1)), ((-99, -99), (99, 1)):
        ranges = np.roll(room(lower, upper), turn)
        scan = cj.Obstacles.scan(np.where(ranges < 8, ranges, np.inf), AROUND, 8.0, inf="checked")
        assert not is_barred(scan) and reach(scan).max() > 4
    assert is_barred(cj.Obstacles.scan(np.full(360, np.inf), AROUND, 8.0, inf="checked"))


@pytest.mark.parametrize("reading", [0.15, 0.08, -np.inf])
@pytest.mark.parametrize("first", [40, 355])
def test_the_robots_own_parts_are_ignored_and_their_shadows_stay_shut(reading, first):
    def seen(width, **options):
        ranges = room()
        ranges[(first + np.arange(width)) % 360] = reading
        return cj.Obstacles.scan(ranges, AROUND, 8.0, min_range=0.1, **options)

    post = seen(12, robot=ROBOT)
    assert reach(seen(12)).min() < 0.16 or is_barred(seen(12))
    assert reach(post).min() > 1.2 and not is_barred(post)
    assert shapely.contains_xy(shapely.box(-2, -1.5, 3, 2), *post.centres.T).all()
    assert is_barred(seen(30, robot=ROBOT))


@pytest.mark.parametrize("angles", [AROUND, np.linspace(2, -2, 271)])
@pytest.mark.slow
def test_a_traced_scan_is_the_same_and_has_a_gradient(angles):
    ranges, rng = room(angles=angles), np.random.default_rng(0)
    for code, width in (0, 3), (np.nan, 2), (np.inf, 40), (0.15, 9), (-np.inf, 1), (99, 12):
        ranges[rng.integers(230) + np.arange(width)] = code
    options = dict(zero="checked", inf="wall", beyond="free", bridge=2, robot=ROBOT, speed=0.5)

    def scan(ranges):
        return cj.Obstacles.scan(ranges, angles, 8.0, (1, 2, 0.3), any_length=True, **options)

    batch = jax.vmap(scan)(ranges[None])
    for own, traced in zip(*map(jax.tree.leaves, (scan(ranges), batch)), strict=True):
        assert isinstance(own, jax.Array) and np.allclose(own, traced[0], atol=1e-9)
    slopes, step = jax.grad(lambda r: scan(r).centres.sum())(ranges), rng.normal(size=len(ranges))
    step *= 1e-7 * (ranges > 1)
    change = (scan(ranges + step).centres.sum() - scan(ranges - step).centres.sum()) / 2
    assert np.isfinite(slopes).all() and slopes @ step == pytest.approx(float(change), rel=1e-3)


def test_a_new_count_of_beams_compiles_nothing(caplog):
    def scan(count, **options):
        angles = np.linspace(-3, 3, count)
        return cj.Obstacles.scan(room(angles=angles), angles, 8.0, bridge=2, **options)

    first = scan(360, any_length=True)
    with jax.log_compiles():
        *_, last = scans = [scan(count, any_length=True) for count in (2_001, 455, 456, 457, 97)]
    assert "Compiling" not in caplog.text and {len(one) for one in scans} == {len(first)}
    for own, plain in zip(*map(jax.tree.leaves, (last, scan(97))), strict=True):
        assert np.allclose(own[: len(plain)], plain) and np.allclose(own[len(plain) :], plain[-1:])


@pytest.mark.parametrize(
    ("options", "advice"),
    [(dict(inf="open"), "inf must be one of"), (dict(robot=[[0, 0], [1, 1]]), "polygon")],
)
def test_a_wrong_option_is_named(options, advice):
    with pytest.raises(ValueError, match=advice):
        cj.Obstacles.scan(room(), AROUND, 8.0, **options)
