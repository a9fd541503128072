"""A limit on jerk, straight paths, a lowered speed, and joints that have no stops."""

import json
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import shapely

import cbfjax as cj
from cbfjax._setpoint.margins import offset_of
from cbfjax._setpoint.smoothing import foreseen

DT, STEPS, RADIUS = 0.01, 600, 0.05
ACCELERATION, SPEED, JERK = np.array([5.0, 3.0]), np.array([0.7, 1.5]), np.array([50.0, 40.0])
OUTLINE = [[-1, -1], [2, -1], [2, 2], [0.5, 2], [0.5, 1], [-1, 1]]
POINT = cj.systems.DoubleIntegrator(2)
LIMITS = {"inputs": cj.Box(-ACCELERATION, ACCELERATION), "velocity": cj.Box(-SPEED, SPEED)}
FAR = [9.0, 9.0]


@pytest.fixture(scope="module")
def filt():
    avoid, yard = cj.constraints.Avoid(cj.Body.ball(RADIUS)), cj.Region.from_polygon(OUTLINE)
    return cj.design(POINT, yard, **LIMITS, dt=DT, constraints=[avoid], stand_off=1e-3)


@pytest.fixture(scope="module")
def smooth(filt):
    return cj.SetpointFilter(filt, jerk=JERK)


@pytest.fixture(scope="module")
def straight(filt):
    return cj.SetpointFilter(filt, slide=False)


@jax.jit
def _follow(guard, x, *commands):
    def one(state, now):
        target, speed, centre, velocity, bound = now
        seen = cj.Obstacles(centre[None], 0.2, velocity[None], bound)
        out = guard(state, position=target, speed=speed, obstacles=seen)
        return out.state, out

    return jax.lax.scan(one, guard.start(x), commands)[1]


def follow(guard, x, target, speed=1.0, centre=FAR, velocity=0.0, bound=0.0):
    shapes = [(STEPS, 2), (STEPS,), (STEPS, 2), (STEPS, 2), (STEPS,)]
    given = (np.asarray(one, float) for one in (target, speed, centre, velocity, bound))
    return jax.device_get(
        _follow(guard, np.asarray(x, float), *map(np.broadcast_to, given, shapes))
    )


def shares_of_limits(out, start):
    q = np.vstack([np.tile(start, (3, 1)), out.x[:, :2]])
    limits = enumerate((SPEED, ACCELERATION, JERK), 1)
    return np.array([np.max(np.abs(np.diff(q, k, axis=0)) / DT**k / most) for k, most in limits])


def gaps(out, centre):
    return np.linalg.norm(out.x[:, :2] - centre, axis=1) - 0.2 - RADIUS


def off_the_line(out, start, target):
    way = np.subtract(target, start)
    return np.abs((out.x[:, :2] - start) @ [way[1], -way[0]]).max() / np.linalg.norm(way)


@pytest.mark.slow
def test_hostile_targets_break_no_limit_and_cut_no_corner(smooth):
    rng, start, ball, most = np.random.default_rng(0), [0.0, 0.0], [1.0, 0.5], 0
    for hold in (1, 3, 20, 60, 100, 150, 200, 300):
        targets = np.repeat(rng.normal(0.5, 1.5, (STEPS // hold, 2)), hold, axis=0)
        out = follow(smooth, [*start, 0, 0], targets, centre=ball)
        assert out.ok.all() and gaps(out, ball).min() > 0
        assert shapely.contains_xy(shapely.Polygon(OUTLINE), *out.x[:, :2].T).all()
        np.testing.assert_allclose(np.diff(out.x[:, 2:], axis=0), DT * out.u[1:], atol=1e-12)
        most = np.maximum(most, shares_of_limits(out, start))
    assert (most < 1).all() and (most > 0.99).all()


@pytest.mark.slow
def test_the_mean_is_within_its_margin_of_the_delayed_path_and_needs_all_of_it(smooth):
    out, holds = follow(smooth, np.zeros(4), [0.3, 0.9]), round(2 * smooth.delay / DT) + 1
    assert holds == 20 == max(2 * ACCELERATION / JERK / DT)
    window = out.state.reshape(STEPS, holds, 4)
    q, v = window[:, 10, :2], window[:, 10, 2:]
    middle = q + DT * (3 * v + window[:, 9, 2:]) / 8
    margin = np.asarray(offset_of(smooth.filter))
    np.testing.assert_allclose(np.abs(out.x[:, :2] - middle).max(axis=0), margin, rtol=0.06)
    assert (np.abs(out.x[:, :2] - middle) <= margin * (1 + 1e-9)).all()
    assert (out.x[-1] == [0.3, 0.9, 0, 0]).all() and not smooth.tracking_error.any()


def test_a_convex_region_needs_no_margin():
    filt = cj.design(POINT, cj.Region.box([0, 0], [1, 1]), **LIMITS, dt=DT, rule="bounded")
    assert cj.SetpointFilter(filt, jerk=5).filter.safe_set.barrier([0.02, 0.02, 0, 0]) > 0


@pytest.mark.slow
def test_a_moving_start_goes_on_without_a_jump(smooth):
    out = follow(smooth, [0, 0, 0.5, -0.2], [-0.5, 0.5])
    assert out.ok.all() and (np.abs(out.u[0]) <= JERK * DT).all()
    np.testing.assert_allclose(out.x[0, :2], DT * (np.array([0.5, -0.2]) + DT * out.u[0] / 2))


def test_the_delay_is_allowed_for_among_obstacles_that_move(smooth):
    t = DT * np.arange(STEPS + 1)[:, None]
    for lead in np.linspace(0, 0.6, 7):
        path = [1.5 + lead, 0.02] - t * [0.5, 0]
        out = follow(smooth, [0, 0, 0, 0], [0.3, 0], centre=path[:-1], velocity=[-0.5, 0])
        assert out.ok.all() and 0 < gaps(out, path[1:]).min() < 0.15
        path = [1.5 + lead, 0] - t * [1.0, 0]
        out = follow(smooth, [-0.8, 0, 0, 0], [1.8, 0], centre=path[:-1], bound=1.0)
        moving = np.abs(out.x[:, 2:]).max(axis=1) > 1e-6
        assert out.ok.all() and gaps(out, path[1:])[moving].min() > 0 > gaps(out, path[1:]).min()


def test_a_distance_field_that_may_move_is_grown_for_the_delay(smooth):
    seen = cj.Obstacles.field(np.ones((3, 3)), [0, 0], 0.1, speed=1.5)
    grown = foreseen(smooth, seen).fields[0].margin - seen.fields[0].margin
    assert grown == pytest.approx(1.5 * 0.19)


def test_an_obstacle_that_appears_behind_the_newest_set_point_is_reported(smooth):
    free = follow(smooth, [1.5, -0.8, 0, 0], [1.5, 1.9])
    centres = np.where(np.arange(STEPS)[:, None] < 100, FAR, free.x[100, :2] - [0, 0.22])
    out = follow(smooth, [1.5, -0.8, 0, 0], [1.5, 1.9], centre=centres)
    assert out.status[100] == cj.Status.OBSTRUCTED and not out.ok[gaps(out, centres) < 0].any()
    assert (shares_of_limits(out, [1.5, -0.8]) < 1).all()


def test_a_start_outside_is_not_ok_until_the_sent_set_point_is_back(smooth):
    out = follow(smooth, [2.02, 0, 0, 0], [1, 0])
    assert out.ok[-1] and not out.ok[out.x[:, 0] > 2].any()


@pytest.mark.parametrize("target, speed", [([np.nan, 0], 1), ([1, 0], np.nan), ([1, 0], 2)])
def test_a_bad_command_brakes_within_the_jerk(smooth, target, speed):
    late = np.arange(STEPS) >= 50
    targets = np.where(late[:, None], target, [1.5, 0.5])
    out = follow(smooth, np.zeros(4), targets, np.where(late, speed, 1))
    assert (out.status[late] == cj.Status.NOT_FINITE).all() and np.abs(out.x[-1, 2:]).max() < 1e-9
    assert (shares_of_limits(out, [0, 0]) < 1).all()


def test_a_move_keeps_to_its_line_under_unequal_limits(smooth, straight):
    start, target = [0.0, -0.7], [1.5, 0.8]
    out = follow(straight, [*start, 0, 0], target)
    assert out.ok.all() and off_the_line(out, start, target) < 1e-12
    assert (out.x[round(1.05 * (1.5 / 0.7 + 0.7 / 3) / DT)] == [*target, 0, 0]).all()
    assert off_the_line(follow(smooth, [*start, 0, 0], target), start, target) > 0.3


def test_it_stops_on_its_line_at_a_wall_or_an_obstacle(straight):
    yard, ball = shapely.Polygon(OUTLINE), [1.0, 0.0]
    free = yard.difference(shapely.Point(ball).buffer(0.2 + RADIUS, 256))
    for angle in [*np.linspace(-0.23, 0.23, 6), *np.linspace(1.2, 5.5, 8)]:
        target = 5 * np.array([np.cos(angle), np.sin(angle)])
        out = follow(straight, np.zeros(4), target, centre=ball)
        assert out.ok.all() and off_the_line(out, [0, 0], target) < 1e-6, angle
        assert not out.x[-1, 2:].any() and (out.x[:, 2:] @ target).min() > -1e-6, angle
        assert 0 < free.boundary.distance(shapely.Point(out.x[-1, :2])) < 2e-3, angle


@pytest.mark.parametrize("share", [0.0, 0.3])
def test_a_lowered_speed_slows_within_the_limits_and_never_reverses(straight, share):
    speeds = np.repeat([1, share, 1], [60, 140, STEPS - 200])
    out = follow(straight, [0, -0.8, 0, 0], [1.5, 0.7], speeds)
    v = out.x[:, 2]
    assert out.ok.all() and v.min() > -1e-12 and (np.abs(out.u) <= ACCELERATION).all()
    expected = np.maximum(0.7 - 3 * DT * np.arange(1, 141), 0.7 * share)
    np.testing.assert_allclose(v[60:200], expected, rtol=1e-9, atol=1e-10)
    assert (
        off_the_line(out, [0, -0.8], [1.5, 0.7]) < 1e-12 and (out.x[-1] == [1.5, 0.7, 0, 0]).all()
    )


def test_a_lowered_speed_holds_while_sliding_round_an_obstacle(smooth):
    out = follow(smooth, [1.2, -0.6, 0, 0], [1.4, 1.5], 0.3, centre=[1.3, 0.0])
    assert out.ok.all() and (np.abs(out.x[:, 2:]) <= 0.3 * SPEED).all()
    assert gaps(out, [1.3, 0.0]).min() < 0.03


TURNTABLE = """<robot name="turntable"><link name="floor"/><link name="plate"/><link name="flap"/>
<joint name="turn" type="continuous"><parent link="floor"/><child link="plate"/>
<limit effort="1" velocity="2"/></joint>
<joint name="tilt" type="revolute"><parent link="plate"/><child link="flap"/>
<limit lower="-4" upper="4" effort="1" velocity="2"/></joint></robot>"""


def test_a_continuous_joint_goes_the_short_way_and_a_wrapped_stream_is_no_jump(tmp_path):
    (path := tmp_path / "turntable.urdf").write_text(TURNTABLE)
    robot = cj.systems.from_urdf(path, dynamics=False)

    def guard_in(region):
        safe_set = cj.SafeSet(region, velocity=robot.velocity)
        return cj.SetpointFilter(cj.SafetyFilter(robot, safe_set, cj.Box(-4, 4), DT))

    def one(x, target):
        a = guard.nominal(x, position=target)
        x = jnp.concatenate([x[:2] + DT * (x[2:] + DT * a / 2), x[2:] + DT * a])
        return x, x[:2]

    guard, x = guard_in(robot.region), jnp.array([3.0, 3.0, 0, 0])
    assert guard.continuous == (True, False)
    assert guard_in(cj.Region.box([-4, -4], [4, 4])).continuous == (False, False)
    qs = jax.lax.scan(one, x, np.full((STEPS, 2), -3.0))[1]
    np.testing.assert_allclose(qs[-1], [2 * np.pi - 3, -3])
    angles = 3 + (DT * np.arange(1, STEPS + 1)) ** 2 / 8
    qs = jax.lax.scan(one, x, np.c_[np.angle(np.exp(1j * angles)), np.full(STEPS, 3.0)])[1]
    np.testing.assert_allclose(qs[:, 0], angles, rtol=0, atol=DT**2 / 8)


def test_refusals_name_the_way_out(filt, smooth):
    for options, message in [
        ({"jerk": 0}, "positive"),
        ({"jerk": np.nan}, "positive"),
        ({"jerk": "high"}, "numbers"),
        ({"jerk": [1, 2, 3]}, "one number or 2"),
        ({"jerk": 1e-3}, "Raise it"),
        ({"jerk": 2}, "no place"),
        ({"slide": "no"}, "True or False"),
        ({"continuous": [0, 1]}, "True or False"),
    ]:
        with pytest.raises(ValueError, match=message):
            cj.SetpointFilter(filt, **options)
    with pytest.raises(ValueError, match=r"guard\.start\(x\)"):
        smooth(np.zeros(4), position=[0, 0])
    with pytest.raises(ValueError, match="from 0 to 1"):
        smooth.nominal(np.zeros(4), position=[0, 0], speed=50)
    with pytest.raises(ValueError, match="not traced"):
        jax.jit(lambda jerk: cj.SetpointFilter(filt, jerk=jerk))(50.0)
    free = cj.SafetyFilter(POINT, cj.SafeSet(filt.safe_set.region), cj.Box(-1, 1), DT)
    with pytest.raises(ValueError, match="design with velocity"):
        cj.SetpointFilter(free)(np.zeros(4), position=[0, 0], speed=0.5)


@pytest.mark.slow
def test_batched_gradients_agree_with_finite_differences():
    safe_set = cj.SafeSet(cj.Region.box([-1, -1], [1, 1]), 4.0, 0.1, cj.Box(-1, 1))
    filt = cj.SafetyFilter(POINT, safe_set, cj.Box(-5, 5), 0.05)

    def end(p):
        guard = cj.SetpointFilter(filt, jerk=80.0, slide=False)

        def one(state, _):
            return guard(state, velocity=p[4:6], speed=p[6]).state, None

        return jnp.sum(jnp.sin(1 + jax.lax.scan(one, guard.start(p[:4]), length=6)[0]))

    both, steps = jax.jit(jax.vmap(jax.value_and_grad(end))), 1e-6 * np.eye(7)
    at_a_wall, at_rest = [0.7, 0.1, 0.4, 0.1, 2, 0.7, 0.83], [0, 0, 0, 0, 0, 0, 0.5]
    for p in np.array([at_a_wall, at_rest]):
        (above, slopes), (below, _) = both(p + steps), both(p - steps)
        np.testing.assert_allclose(slopes[6], (above - below) / 2e-6, rtol=1e-4, atol=1e-5)


def test_a_saved_guard_keeps_its_options_and_takes_its_margins_once(filt, tmp_path):
    guard = cj.SetpointFilter(filt, 0.01, jerk=[50, np.inf], slide=False, continuous=[True, False])
    cj.save_filter(guard, path := tmp_path / "guard.json")
    assert eqx.tree_equal(cj.load_filter(path), guard)
    kept = cj.load_filter(Path(__file__).parent / "formats/version_3/setpoints.json")
    assert (kept.jerk, kept.slide, kept.continuous) == ((50, np.inf), False, (True, False))
    np.testing.assert_allclose(kept.tracking_error, [0.01, 0.01])
    data = json.loads(path.read_text())
    assert data["version"] == 3
    data["wrapper"]["jerk"] = 10
    path.write_text(json.dumps(data))
    with pytest.raises(ValueError, match="lacks the margin"):
        cj.load_filter(path)


def test_the_certificate_covers_the_jerk(filt, smooth):
    certificate = cj.certify(smooth)
    assert certificate.verdict == "proved"
    assert certificate["jerk"].figures == pytest.approx({"delay": 0.095, "margin": 0.0083}, 0.01)
    assert cj.certify(eqx.tree_at(lambda one: one.filter, smooth, filt)).verdict == "refuted"
    wind = cj.Uncertainty(disturbance=0.1)
    with pytest.raises(ValueError, match="nothing disturbs"):
        cj.certify(smooth, wind)
    with pytest.raises(ValueError, match="nothing disturbs"):
        cj.simulate(smooth, lambda t, x: [0, 0], np.zeros(4), uncertainty=wind)


SCENARIO = """version = 1
system = {kind = "double_integrator", n = 2}
region = {lower = [-1, -1], upper = [1, 1]}
limits = {inputs = {lower = [-5, -3], upper = [5, 3]}, velocity = {lower = -1, upper = 1}}
filter = {dt = 0.01, rule = "bounded", jerk = [50, 40], slide = false}
policy = {kind = "setpoints", positions = [[3, 1.5]], speed = 0.5}
"""


@pytest.mark.slow
def test_runs_follow_the_sent_set_points(tmp_path):
    (path := tmp_path / "guard.toml").write_text(SCENARIO)
    scenario = cj.load_scenario(path)
    run = jax.device_get(cj.simulate(scenario.setpoints, scenario.policy, np.zeros(4), 3.0))
    assert run.safe and (np.abs(np.diff(run.us, axis=0)) <= JERK * DT).all()
    assert run.xs[:, 2].max() == pytest.approx(0.5, 1e-5) and 0.99 < run.xs[-1, 0] < 1
    np.testing.assert_allclose(run.xs[:, 0], 2 * run.xs[:, 1], atol=1e-9)

    def hostile(t, x):
        return 20 * jnp.sin(jnp.array([3.0, 2.0]) * t)

    result = cj.evaluate(scenario.setpoints, hostile, runs=256, t1=2.0)
    assert result.unsafe == result.excursions == 0 and result.min_margin < 0.01
    tuned = cj.tune(scenario.setpoints, scenario.policy, steps=1, batch=2, t1=0.05)
    assert tuned.filter.jerk == (50, 40) and tuned.certificate["jerk"].status == "proved"


@jax.jit
def _drive(guard, lag, commands, blind):
    """A robot that follows a held velocity with a lag, in closed form, at four times in a hold."""

    def one(carry, now):
        (q, v, acting), t = carry, DT * jnp.arange(1, 5)[:, None] / 4
        seen = jnp.where(now[1], jnp.nan, jnp.concatenate([q, v]))
        out = guard(seen, velocity=now[0], acting=acting)
        change = (out.velocity - v)[None] * -jnp.expm1(-t / lag)
        qs, vs = q[None] + t * out.velocity[None] - lag * change, v[None] + change
        return (qs[-1], vs[-1], out.acting), (qs, vs, out.ok)

    return jax.lax.scan(one, (jnp.zeros(2), jnp.zeros(2), jnp.zeros((2, 2))), (commands, blind))[1]


@pytest.mark.slow
@pytest.mark.parametrize("stated", [0.2, (0.18, 0.22)])
def test_a_lagging_velocity_command_is_safe_from_the_measured_state(stated):
    yard, world = cj.Region.from_polygon(OUTLINE), cj.Uncertainty(lag=stated)
    guard = cj.SetpointFilter(cj.design(POINT, yard, **LIMITS, dt=DT, uncertainty=world))
    rng, sees, walls = np.random.default_rng(0), np.zeros(3000, bool), shapely.Polygon(OUTLINE)
    for lag in np.unique(stated):
        for hold in (5, 60, 300):
            commands = np.repeat(rng.normal(0.3, 2, (3000 // hold, 2)), hold, axis=0)
            qs, vs, ok = jax.device_get(_drive(guard, lag, commands, sees))
            assert ok.all() and shapely.contains_xy(walls, *qs.T).all()
            assert (np.abs(vs) <= SPEED).all()
        qs, vs, ok = jax.device_get(_drive(guard, lag, np.tile([9.0, 0], (3000, 1)), sees))
        assert 1.75 < qs[-1, -1, 0] < 2 and np.abs(vs[-1]).max() < 1e-6 and vs.max() > 0.55
    qs, vs, ok = _drive(guard, lag, np.tile([9.0, 0], (3000, 1)), np.arange(3000) >= 50)
    assert not ok[50:].any() and qs.max() < 0.6 and np.abs(vs[-1]).max() < 1e-9
    with pytest.raises(ValueError, match="acting="):
        guard(np.zeros(4), velocity=[0, 0])
