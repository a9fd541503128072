"""The fixed-wing aircraft and its loiters, against closed forms, SciPy, shapely and JSBSim."""

import os

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import shapely
from scipy.integrate import solve_ivp

import cbfjax as cj
from benchmarks.studies import aircraft, maps
from benchmarks.studies.aircraft import BOX, CEILING, DT, FLOOR, ROUGH, WIND
from cbfjax._design.backups import backups_for
from cbfjax._design.rollout import _task

FixedWing = cj.systems.FixedWing
FENCE = cj.Region.box([0, 0, FLOOR], [600, 400, CEILING])
RUNS = 16  # in every batch, so that the filter is compiled once


@pytest.fixture(scope="module")
def filt():
    return cj.design(FixedWing(wind=WIND), FENCE, dt=DT)


def loiters(plane, inputs=None, velocity=None):
    """The policies and their course, without the rest of a design."""
    chosen = backups_for(plane, None, inputs, velocity)
    task = _task(plane, cj.Region.box([0, 0, 0], [9e3] * 3), *chosen[1:], DT, (), None)
    return chosen.backups[0].policies(task), task.course


_input = jax.jit(lambda course, policy, x: course.input(policy, x))
_ending = jax.jit(lambda course, policy, x: policy.ending(x, course.flow))


def flown(course, policy, x, holds):
    """The states after each hold of the policy, by SciPy."""
    plane, xs = jax.tree.map(np.asarray, course.flow.system), [np.array(x, float)]
    for _ in range(holds):
        u = np.asarray(_input(course, policy, xs[-1]))
        path = solve_ivp(lambda _, x, u=u: aircraft.rates(plane, x, u), (0, DT), xs[-1], rtol=1e-9)
        xs.append(path.y[:, -1])
    return np.array(xs)


def circle_through(points):
    *centre, rest = np.linalg.lstsq(np.c_[2 * points, np.ones(len(points))], (points**2).sum(1))[0]
    return np.array(centre), np.sqrt(rest + np.sum(np.square(centre)))


def test_a_steady_turn_has_the_textbook_radius_and_drifts_with_the_wind():
    field, bank = jax.jit(FixedWing(wind=(3, -1)).derivative), 0.5
    radius = 20**2 / (9.81 * np.tan(bank))
    half, start = np.pi * radius / 20, [0, 0, 50, 0, 20, bank, 1]
    end = solve_ivp(lambda _, x: field(x, np.zeros(3)), (0, half), start, rtol=1e-9).y[:, -1]
    assert end == pytest.approx([3 * half, 2 * radius - half, 50 + half, np.pi, 20, bank, 1], 1e-5)
    x, u = np.random.default_rng(0).normal(start), np.array([1.0, -0.5, 2.0])
    assert field(x, u) == pytest.approx(aircraft.rates(FixedWing(wind=(3, -1)), x, u))


@pytest.mark.parametrize(("wind", "lap"), [((0, 0), 150), (WIND, 280), ((-5, 12), 1150)])
@pytest.mark.parametrize("side", [0, 1])
def test_a_loiter_settles_in_its_horizon_and_stays_where_its_ending_says(wind, lap, side):
    policies, course = loiters(FixedWing(wind=wind))
    policy, left = policies[side], 1 - 2 * side
    # As fast as it may, climbing, banked the wrong way, and after a hundred turns.
    start = [0, 0, 50, 1 + 200 * np.pi, 25, -0.75 * left, 3]
    assert _ending(course, policy, np.array(start)).levels.min() < 0
    settled = flown(course, policy, start, policy.holds)[-1]
    levels, knots, error = map(np.asarray, _ending(course, policy, settled))
    xs = flown(course, policy, settled, lap)
    assert levels.min() > 0 and left * (xs[-1, 3] - xs[0, 3]) > 2 * np.pi

    centre, radius = circle_through(xs[:, :2])
    assert np.abs(np.linalg.norm(xs[:, :2] - centre, axis=1) - radius).max() < 1e-3 * radius
    downwind = xs[-1, 4] + np.hypot(*wind)
    steepest = np.abs(xs[:, 5]).max()
    assert radius == pytest.approx(downwind**2 / (9.81 * np.tan(steepest)), 2e-3)
    assert 0.6 < steepest < 0.75
    apart = shapely.distance(shapely.points(xs[:, :2]), shapely.linestrings(knots[:, :2]))
    assert apart.max() <= np.hypot(*error[:2]) < 0.01 * radius
    others = [2, 4, 5, 6]
    assert np.all(np.abs(xs - knots[0])[:, others] <= error[others] + 1e-3)


def test_a_slow_roll_in_wind_takes_a_wider_circle_that_it_can_follow():
    (policy, _), course = loiters(FixedWing(wind=(10, 0), roll_rate=0.1))
    xs = flown(course, policy, [0, 0, 50, 0, 20, 0, 0], policy.holds + 600)[policy.holds :]
    centre, radius = circle_through(xs[:, :2])
    assert np.abs(np.linalg.norm(xs[:, :2] - centre, axis=1) - radius).max() < 1e-3 * radius
    assert np.abs(np.diff(xs[:, 5])).max() < 0.06 * DT and xs[:, 5].max() < 0.6


def test_limits_that_are_given_join_the_aircrafts_own():
    slower = cj.Box([-np.inf, 0, -0.4, -9], [np.inf, 19, 9, 9])
    (left, right), course = loiters(FixedWing(), cj.Box([-9, -0.5, -9], 9), slower)
    assert 0.6 < left.bank < 0.75 and -0.4 < right.bank < -0.3 and 15 < left.airspeed < 17
    u = _input(course, left, np.array([0, 0, 50, 0, 19, 0, 3.0]))
    assert u.tolist() == [-2, 1, -3]
    assert _input(course, right, np.array([0, 0, 50, 0, 19, 0, 3.0]))[1] == -0.5


def test_hostile_flights_stay_inside_and_level_flight_is_left_alone(filt):
    """One test, since each worker would design and compile for itself."""
    got = aircraft.hostile_flights(filt, BOX, RUNS, 600)
    assert (got.not_ok, got.broken) == (0, 0) and got.nearest < 2
    assert aircraft.hostile_flights(filt, BOX, RUNS, 600, filtered=False).broken == RUNS

    places = [(gap, way, v) for gap in (5, -1) for way in (True, False) for v in (16, 18, 21, 24)]
    xs = np.array([aircraft.along_the_fence(filt.system, *place) for place in places])
    out = aircraft.calls(filt, xs, np.zeros((RUNS, 3)), np.zeros((RUNS, 0, 3)))
    assert out.ok[:8].all() and np.abs(out.u[:8]).max() < 1e-9 and not out.ok[8:].any()


def test_a_ready_made_policy_flies_over_its_goal_within_the_limits():
    plane, goal = FixedWing(wind=WIND), np.array([-400, 300, 90])
    policy, xs = (
        jax.jit(cj.policies.GoTo(plane, goal, speed=22)),
        [np.array([0, 0, 50, 0, 20, 0, 0.0])],
    )
    states, inputs = aircraft.limits_of(plane)
    for _ in range(480):
        u = np.asarray(policy(0.0, xs[-1]))
        assert np.all((u >= inputs[0] - 1e-6) & (u <= inputs[1] + 1e-6))
        xs.append(aircraft.hold(plane, xs[-1], u)[-1])
    xs = np.array(xs)
    assert np.linalg.norm(xs[:, :3] - goal, axis=1).min() < 5
    assert np.all((xs[:, 4:] > states[0]) & (xs[:, 4:] < states[1]))
    assert xs[150, 4] == pytest.approx(22, abs=0.1)


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"airspeed": 20}, r"least, most"),
        ({"airspeed": (25, 15)}, "least < most"),
        ({"airspeed": (0, 15)}, "positive"),
        ({"bank": 45}, "radians"),
        ({"bank": 0}, "positive"),
        ({"roll_rate": np.nan}, "positive and finite"),
        ({"climb": (1, 3)}, "least < 0 < most"),
        ({"climb": -3}, "positive"),
        ({"airspeed_rate": (1, 2, 3)}, "one number"),
        ({"vertical_acceleration": 10}, "less than gravity"),
        ({"wind": 5}, "toward east"),
        ({"wind": (np.inf, 0)}, "finite"),
    ],
)
def test_a_bad_aircraft_is_refused(options, reason):
    with pytest.raises(ValueError, match=reason):
        FixedWing(**options)


@pytest.mark.parametrize(
    ("wind", "fence", "options", "reason"),
    [
        ((9, 12), FENCE, {}, "could not fly upwind"),
        ((12, 0), cj.Region.box([0, 0, 0], [900, 200, 90]), {}, "across in this wind"),
        ((0, 0), cj.Region.box([0, 0], [600, 400]), {}, "extrude"),
        ((0, 0), FENCE, {"velocity": cj.Box(-30, 30)}, "leave the heading free"),
        ((0, 0), FENCE, {"velocity": cj.Box([-np.inf, 0, 0, -9], np.inf)}, "both signs"),
        ((0, 0), FENCE, {"inputs": (-1, 1)}, "must be a Box"),
    ],
)
def test_what_it_cannot_loiter_in_is_refused(wind, fence, options, reason):
    with pytest.raises(ValueError, match=reason):
        cj.design(FixedWing(wind=wind), fence, dt=DT, **options)


def test_the_endings_slopes_match_differences():
    (policy, _), course = loiters(FixedWing(wind=WIND))

    def reach(point):
        windy = eqx.tree_at(lambda c: c.flow.system.wind, course, point[7:])
        return policy.ending(windy.states(policy, point[:7], policy.holds)[-1], windy.flow).knots[0]

    point, steps = np.array([0, 0, 50, 1, 23, -0.3, 1, *WIND]), 1e-6 * np.eye(9)
    both = jax.jit(lambda point: (reach(point), jax.jacfwd(reach)(point)))
    differences = [(both(point + h)[0] - both(point - h)[0]) / 2e-6 for h in steps]
    assert both(point)[1] == pytest.approx(np.transpose(differences), rel=1e-4, abs=1e-4)


@pytest.mark.slow
def test_float32_keeps_the_fence(filt):
    got = aircraft.hostile_flights(filt, BOX, RUNS, 600, dtype=np.float32, seed=1)
    assert (got.not_ok, got.broken) == (0, 0) and got.nearest < 2


@pytest.mark.exhaustive
def test_a_calls_gradient_matches_differences(filt):
    roll = jax.jit(lambda x: filt(x, jnp.array([0, -0.2, 0])).u[1])
    x = np.array([300, 60, 75, -0.2, 20, 0.1, 0.17])  # At 0.3 the levelling just saturates.
    while (out := filt(x, [0, -0.2, 0])).ok and out.u[1] < -0.1:  # until the south wall binds
        x[1] -= 0.05
    assert out.ok and out.u[1] < 0.7
    differences = [(roll(x + h) - roll(x - h)) / 2e-6 for h in 1e-6 * np.eye(7)]
    assert jax.grad(roll)(x) == pytest.approx(np.array(differences), rel=1e-3, abs=1e-5)


@pytest.mark.exhaustive
@pytest.mark.parametrize("world", [None, ROUGH])
def test_a_real_geofence_with_keep_outs(shared_data, world):
    region, shape = maps.load(shared_data / "regions" / "px4_geofence_avoid.plan")
    filt = cj.design(FixedWing(wind=WIND), region.extrude(FLOOR, CEILING), dt=DT, uncertainty=world)
    got = aircraft.hostile_flights(filt, shape, 64, 1000, world)
    assert (got.not_ok, got.broken) == (0, 0)
    assert cj.certify(filt, uncertainty=world).verdict == "estimated"


@pytest.mark.exhaustive
def test_a_cessna_in_jsbsim_stays_inside_and_writes_nothing(tmp_path, monkeypatch):
    pytest.importorskip("jsbsim")
    monkeypatch.chdir(tmp_path)
    filt = aircraft.cessna_filter(np.random.default_rng(0))[0]
    x = np.array([1000, 1000, 600, np.pi, 42, 0, 0])
    for filtered in True, False:
        track = aircraft.cessna_flight(filt, x, 200, np.random.default_rng(1), filtered)[-1]
        assert (min(aircraft.room_left(track)) > 0) == filtered
    assert not os.listdir(tmp_path)
