"""Under a push the brake is not enough: beside walls, people, lost beams and other robots."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from test_guard import filter_with, problem_at
from test_wheels import quickly_compiled

import cbfjax as cj
from cbfjax._constraints.unseen import lost_in
from cbfjax._filter import sqp
from cbfjax._filter.call import look_ahead
from cbfjax._filter.pending import check_path
from cbfjax._filter.relaxation import NOMINAL, braking_rows
from cbfjax._fleet.fleet import _neighbours
from cbfjax.constraints import Avoid, Constraint, Function

DT, WIND, RADIUS = 0.1, 0.25, 0.15
POINT, ROOM = cj.systems.DoubleIntegrator(2), cj.Region.box([0, 0], [12, 12])
LIMITS = dict(inputs=cj.Box(-3, 3), velocity=cj.Box(-2, 2), dt=DT)
OBSTRUCTED = cj.Status.OBSTRUCTED


def avoiding(**world):
    constraints, world = [Avoid(cj.Body.ball(RADIUS))], cj.Uncertainty(**world)
    return cj.design(POINT, ROOM, **LIMITS, constraints=constraints, uncertainty=world)


def moved(x, a):
    q, v = np.split(x, 2, axis=-1)
    return np.concatenate([q + v * DT + a * DT**2 / 2, v + a * DT], axis=-1)


@pytest.fixture(scope="module")
def windy():
    filt = avoiding(disturbance=WIND)

    def call(x, u_nom, centre, radius, velocity, speed):
        return filt(x, u_nom, cj.Obstacles(centre[None], radius, velocity[None], speed))

    compiled = quickly_compiled(call)
    return filt, lambda *parts: compiled(*(np.asarray(one, float) for one in parts))


@pytest.mark.slow
def test_the_wall_wins_over_a_thing_that_moves(windy):
    x, statuses = np.array([0.3, 6, 0, 0]), set()
    for k in range(25):
        out = windy[1](x, [-3, 0], [3.7 - 0.6 * DT * k, 6], 3.0, [-0.6, 0], 0.0)
        x, statuses = moved(x, np.asarray(out.u) - [WIND, 0]), statuses | {int(out.status)}
        assert x[0] > 0
    assert statuses == {0, OBSTRUCTED}


def test_it_is_ok_while_it_stops_for_a_person(windy):
    x = np.array([3.0, 6, 0, 0])
    for k in range(50):
        person = 8 - DT * k
        out = windy[1](x, [3, 0], [person, 6], 0.2, [0, 0], 1.0)
        assert out.ok
        if person - x[0] < 0.2 + RADIUS:
            break
        x = moved(x, np.add(out.u, np.array([WIND, 0])))
    assert k < 49 and abs(x[2]) < 2 * WIND * DT


def test_it_brakes_for_a_late_thing_wherever_the_stop_lies(windy):
    for centre in np.linspace(5.4, 5.9, 15):
        out = windy[1]([5, 6, 1.9, 0], [3, 0], [centre, 6.02], 0.15, [0, 0], 0.0)
        assert out.status == OBSTRUCTED and out.u[0] < -2


def scan_that_lost(bearing):
    angles = np.linspace(-np.pi, np.pi, 24, endpoint=False)
    ranges = np.where(np.abs(angles - bearing) < 0.1, np.nan, np.inf)
    return cj.Obstacles.scan(ranges, angles, 5.0, (6.0, 6.0, 0.0))


@pytest.mark.slow
def test_a_margin_is_no_excuse_for_travel_toward_a_lost_beam():
    filt, scan = avoiding(disturbance=WIND, lag=0.3), scan_that_lost(0.0)

    @quickly_compiled
    def is_reported(x, acting):
        way, ahead = look_ahead(filt, x, None, acting)
        checks = problem_at(filt, ahead, scan)[1]
        path = check_path(filt, x, way, ahead, scan)
        return checks[-1].blocked, path.runs_in, path.obstructed

    def reported(speed, acting):
        return tuple(map(bool, is_reported(np.array([6, 6, speed, 0.0]), np.array([acting, 0.0]))))

    assert reported(-1.0, 0.0) == (False, False, False)
    assert reported(0.0, 0.0) == (False, False, True)  # It may drift, but may also drive away.
    assert reported(0.4, 0.0)[0]
    assert reported(0.9, -3.0) == (False, True, True)  # Only the point that leads it has stopped.


def test_the_margin_is_kept_past_the_nearest_point_of_a_curve():
    def pit(q):
        return jnp.sum((q - jnp.array([5.0, 4.0])) ** 2) / 2 - 0.5

    filt = filter_with(lambda: Function(pit, curvature=1.0), push=0.8)

    @quickly_compiled
    def room(x):
        problem = problem_at(filt, x)[0]
        now, local = problem.data.now.trying(problem.inputs.brake), problem.constraints[-1]
        lows, shares = local._tried(now)[3], jnp.linspace(0, 1, 200)

        def at(share):
            margin = now.stopping.tightening(local.sensitivity, now.ahead.time, share)
            return local.swept._clearance(now.ahead.start + share * now.ahead.reach, now.v) - margin

        found = lows.after - now.stopping.tightening(local.sensitivity, now.ahead.time, lows.lever)
        return jnp.min(found), jnp.min(jax.vmap(at)(shares))

    found, true = room(np.array([4.8, 5.1, 2.0, 0]))
    assert true - 0.01 < found <= true


class Wedge(Constraint):
    """One margin for two sides, as a distance field has."""

    def margins(self, segment):
        ends = jnp.stack([segment.start, segment.end]) - 5
        return jnp.min(-0.28 * ends[:, 0] - 0.96 * jnp.abs(ends[:, 1]))[None]


def test_the_answer_settles_between_two_sides_of_one_margin():
    filt = filter_with(Wedge, push=0.1, inputs=cj.Box(-3, 3))

    @quickly_compiled
    def solved(x):
        problem = problem_at(filt, x)[0]
        state = sqp.sqp(problem, jnp.asarray(NOMINAL), filt.solver._minimise)
        return state.relaxation, state.share, state.verdict.hard

    for side in -0.002, 0.001, 0.003:
        assert tuple(solved(np.array([4.82, 5 + side, 0, 0]))) == (NOMINAL, 1, True)


def test_a_queue_holds_against_a_wall_in_a_steady_wind():
    line, rail = cj.systems.DoubleIntegrator(1), cj.Region.box([0], [8])
    filt = cj.design(line, rail, **LIMITS, uncertainty=cj.Uncertainty(disturbance=WIND))
    call, xs = quickly_compiled(cj.Fleet(filt, RADIUS).__call__), np.c_[1.0:6, np.zeros(5)]
    for _ in range(300):
        out = call(xs, np.full((5, 1), -3.0))
        xs = moved(xs, np.asarray(out.u) - WIND)
        gaps = np.diff(xs[:, 0]) - 2 * RADIUS
        assert out.ok.all() and xs[0, 0] > 0 and gaps.min() > 0
    assert gaps.max() < 0.3


def test_lagging_robots_whose_leading_points_have_passed_each_other_collide():
    fleet = cj.Fleet(cj.design(POINT, ROOM, **LIMITS, uncertainty=cj.Uncertainty(lag=0.4)), RADIUS)

    @quickly_compiled
    def collides(xs):
        ways = jax.vmap(look_ahead, (None, 0, None, 0))(fleet.filter, xs, None, jnp.zeros((2, 2)))
        return _neighbours(fleet, xs, *ways).collides

    def meeting(apart, aside, speed):
        return collides(np.array([[6, 6, speed, 0], [6 + apart, 6 + aside, -speed, 0]], float))

    assert meeting(0.4, 0, 2).all()
    assert meeting(0.7, 0.33, 2).all()  # They miss unless one swerves.
    assert not meeting(0.7, 1, 2).any() and not meeting(-0.4, 0, 2).any()
    assert not meeting(0.33, 0, 0).any()  # Within their margins, they may still move apart.


def test_wheels_a_rounding_outside_a_wall_do_not_drive_on_out():
    yard = cj.Region.from_polygon([(0, 0), (9, 0), (9, 4), (4, 4), (4, 9), (0, 9)])
    filt = cj.design(cj.systems.DifferentialDrive(), yard, **LIMITS)

    @quickly_compiled
    def passes(x):
        problem = problem_at(filt, x)[0]
        return sqp.guard(problem, problem.data.now.trying(jnp.array([2.0, 0])), NOMINAL)[1]

    for behind in 0, 4e-15:
        assert not passes(np.array([7, -behind, -1.5, 0, 0]))
    assert passes(np.array([7, -4e-15, 1.5, 0, 0]))


@pytest.fixture(scope="module")
def scanning():
    filt, angles = avoiding(disturbance=WIND), np.linspace(-np.pi, np.pi, 24, endpoint=False)

    @quickly_compiled
    def call(x, u_nom, ranges):
        return filt(x, u_nom, cj.Obstacles.scan(ranges, angles, 5.0, jnp.append(x[:2], 0)))

    return lambda x, u_nom, east=np.inf: call(
        np.asarray(x, float), np.asarray(u_nom, float), np.where(abs(angles) < 0.1, east, np.inf)
    )


@pytest.mark.slow
def test_no_ok_hold_drifts_toward_a_lost_beam(scanning):
    x, oks = np.array([6.0, 6, 0, 0]), []
    for k in range(40):
        out = scanning(x, [-3 * (k >= 20) * (x[2] > -0.5), 0], east=np.nan)
        later = moved(x, np.add(out.u, np.array([WIND, 0])))
        assert out.status in (0, OBSTRUCTED) and (later[0] <= x[0] or not out.ok)
        x, oks = later, [*oks, bool(out.ok)]
    assert not any(oks[:20]) and all(oks[22:]) and x[0] < 5.5
    assert scanning([6, 6, 0, 0], [0, 0]).ok


def test_the_gap_in_a_view_is_no_lost_beam():
    angles = np.linspace(-2.4, 2.4, 25)
    assert not np.any(lost_in(cj.Obstacles.scan(np.full(25, 2.0), angles, 5.0)))
    lost = lost_in(cj.Obstacles.scan(np.where(np.arange(25) == 12, np.nan, 2.0), angles, 5.0))
    assert np.sum(np.any(lost, axis=1)) == 2 and np.max(lost[:, 0]) > 0.99


@pytest.mark.slow
def test_the_wall_wins_over_a_lost_beam(scanning):
    x = np.array([0.2, 6, 0, 0])
    for _ in range(150):
        out = scanning(x, [-3, 0], east=np.nan)
        x = moved(x, np.asarray(out.u) - [WIND, 0])
        assert out.status in (0, OBSTRUCTED) and x[0] > 0
    assert x[0] < 0.1


def test_the_wall_wins_over_a_person(windy):
    x = np.array([0.2, 6, 0, 0])
    for k in range(150):
        out = windy[1](x, [-3, 0], [max(8 - DT * k, 0.2), 6], 0.2, [0, 0], 1.0)
        x = moved(x, np.asarray(out.u) - [WIND, 0])
        assert out.status in (0, OBSTRUCTED) and x[0] > 0


def test_a_rest_beside_a_person_leaves_room_for_a_gust(windy):
    person = cj.Obstacles([[6.3, 6.0]], 0.2, speed=1.0)

    @quickly_compiled
    def tried(u):
        problem = problem_at(windy[0], [6, 6, 0, 0], person)[0]
        stopping, now = problem.data.now.stopping, problem.data.now.trying(u)
        pushed = stopping.brake.time(now.ahead.velocity + WIND * DT)
        return sqp.guard(problem, now, NOMINAL)[1], stopping.is_at_rest(pushed, DT)

    passes, rests = np.array([tried(np.full(2, u)) for u in np.linspace(0, 0.5, 21)]).T
    assert passes[0] and not rests[-1] and np.all(rests | ~passes)


def test_the_margin_for_a_lag_is_no_licence_to_coast_at_a_person():
    filt, person = avoiding(lag=(0.2, 0.3)), cj.Obstacles([[6.3, 6.0]], 0.2, speed=1.0)

    @quickly_compiled
    def tried(u):
        problem = problem_at(filt, [6, 6, 0.05, 0], person)[0]
        now = problem.data.now.trying(u)
        return sqp.guard(problem, now, NOMINAL)[1], now.stopping.is_at_rest(now.ahead.time, DT)

    assert tuple(tried(np.zeros(2))) == (False, True)
    assert tuple(tried(np.array([-0.5, 0]))) == (True, True)


def test_a_blocked_robot_slows_even_within_the_margin_for_its_speed(windy):
    @quickly_compiled
    def room(u):
        now = problem_at(windy[0], [5, 6, 0.03, 0])[0].data.now.trying(u)
        (row,) = braking_rows(now, jnp.asarray(True))
        return (row.constant + row.on_input @ u)[0]

    assert room(np.array([0.5, 0])) < 0 < room(np.array([-0.5, 1]))
