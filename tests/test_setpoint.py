import jax
import jax.numpy as jnp
import mujoco
import numpy as np
import pytest
import shapely
from hypothesis import example, given
from hypothesis import strategies as st

import cbfjax as cj
from cbfjax._setpoint.target import nearest_rest

DT, STEPS, ERROR = 0.01, 500, np.array([0.02, 0.05])
ACCELERATION, SPEED = np.array([5.0, 3.0]), np.array([1.0, 1.5])
POINT, ROOM = cj.systems.DoubleIntegrator(2), cj.Region.box([-1, -1], [1, 1])


@pytest.fixture(scope="module")
def guard():
    limits = {"inputs": cj.Box(-ACCELERATION, ACCELERATION), "velocity": cj.Box(-SPEED, SPEED)}
    return cj.SetpointFilter(cj.design(POINT, ROOM, **limits, dt=DT, rule="bounded"), ERROR)


def through(step, x, commands):
    def one(x, command):
        out = step(x, command)
        return out.x, out

    return jax.lax.scan(one, x, commands)[1]


@jax.jit
def _follow(guard, x, targets):
    return through(lambda x, target: guard(x, position=target), x, targets)


def follow(guard, x, targets):
    targets = np.broadcast_to(np.asarray(targets, float), (STEPS, 2))
    return jax.tree.map(np.asarray, _follow(guard, np.asarray(x, float), targets))


def bang_bang(distance, acceleration, speed):
    peak = np.minimum(speed, np.sqrt(distance * acceleration))
    return distance / peak + peak / acceleration


def test_a_smooth_stream_is_followed_to_a_quarter_of_its_acceleration_times_dt_squared(guard):
    t = DT * np.arange(1, STEPS + 1)[:, None]
    stream = np.array([0.3, -0.4]) * (1 - np.cos(np.array([2.3, 1.7]) * t))
    out = follow(guard, np.zeros(4), stream)
    assert out.ok.all()
    bends = np.diff(stream, 2, axis=0)
    np.testing.assert_allclose((stream - out.x[:, :2])[30:], bends[28:] / 4, rtol=0, atol=1e-6)
    assert (np.abs(stream - out.x[:, :2]) < np.abs(bends).max(axis=0) / 2).all()
    assert np.abs(np.diff(out.u[10:], axis=0)).max() < 0.1


def test_steps_land_at_rest_in_good_time_and_without_overshoot(guard):
    for size in np.geomspace(1.01 * ACCELERATION.max() * DT**2 / 2, 1.7, 60):
        start, way = np.array([-0.85, 0.85]), np.array([1, -1])
        out = follow(guard, [*start, 0, 0], start + size * way)
        past = (out.x[:, :2] - start) * way - size
        assert out.ok.all() and past.max() < 1e-12, size
        moving = (np.abs(past).max(axis=1) > 1e-9) | (np.abs(out.x[:, 2:]).max(axis=1) > 1e-9)
        assert DT * moving.sum() <= 1.05 * bang_bang(size, ACCELERATION, SPEED).max() + 2 * DT


def test_a_stream_that_stops_dead_does_not_ring(guard):
    out = follow(guard, [0.2, 0.2, 0.01, -0.005], [0.2, 0.2])
    np.testing.assert_allclose(out.x[3:], [[0.2, 0.2, 0, 0]] * (STEPS - 3), atol=1e-12)


@pytest.mark.parametrize("target", [[7.0, 0.3], [-1e6, 1e6], [0.1, -0.99]])
def test_a_target_outside_ends_at_rest_at_the_nearest_wall(guard, target):
    out, safe_set = follow(guard, np.zeros(4), target), guard.filter.safe_set
    reach = 1 - ERROR - float(safe_set.epsilon / safe_set.gamma)
    assert out.ok.all() and (np.abs(out.x[:, :2]) <= reach + 1e-8).all()
    np.testing.assert_allclose(out.x[-1], [*np.clip(target, -reach, reach), 0, 0], atol=1e-7)


def test_hostile_targets_break_no_limit_and_x_is_the_next_state(guard):
    rng = np.random.default_rng(0)
    for hold in (1, 5, 50, 125):
        out = follow(guard, np.zeros(4), np.repeat(rng.normal(0, 2, (STEPS // hold, 2)), hold, 0))
        q, v = np.split(np.vstack([np.zeros(4), out.x]), 2, axis=1)
        assert out.ok.all() and (np.abs(q) <= 1 - ERROR).all() and (np.abs(v) <= SPEED).all()
        assert (np.abs(out.u) <= ACCELERATION).all()
        np.testing.assert_allclose(np.diff(v, axis=0), DT * out.u, atol=1e-14)
        np.testing.assert_allclose(np.diff(q, axis=0), DT * (v[1:] + v[:-1]) / 2, atol=1e-14)


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_command_that_is_not_finite_brakes_and_is_reported(guard, bad):
    out = follow(guard, [0, 0, 0.5, 0], [0.5, bad])
    assert (out.status == cj.Status.NOT_FINITE).all() and not out.ok.any()
    assert np.isfinite(out.x).all() and np.abs(out.x[-1, 2:]).max() < 1e-9


@pytest.mark.parametrize("other", [0.0, 0.4])
def test_tiny_steps_are_not_passed_and_keep_the_limits(guard, other):
    for start in (0.0, 0.7):
        for size in np.geomspace(1e-15, ACCELERATION[0] * DT**2, 40):
            q = follow(guard, [start, 0, 0, 0], [start - size, other]).x[:, 0]
            assert q.min() == q[3] == q[-1] == start - size, size
            assert np.abs(np.diff(np.r_[start, start, q], 2)).max() <= ACCELERATION[0] * DT**2


@given(seed=st.integers(0, 2**32), target=st.sampled_from([0.0, 1e-9, -3e-4, 0.5]))
@example(seed=0, target=0.0)
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_it_comes_to_rest_exactly_from_any_state(guard, dtype, seed, target):
    rng, rest = np.random.default_rng(seed), np.array([target, 0, 0, 0], dtype)
    for x in rest + rng.uniform(-0.4, 0.4, (8, 4)) * 10 ** rng.uniform(-8, 0, (8, 4)):
        out = jax.device_get(_follow(guard, x.astype(dtype), np.tile(rest[:2], (STEPS, 1))))
        assert out.ok.all() and (out.x[150:] == rest).all() and not out.u[150:].any()


def test_the_nominal_input_alone_does_not_ring_at_zero(guard):
    starts = np.random.default_rng(0).uniform(-1, 1, (400, 4)) * [1e-4, 1e-4, 0.02, 0.02]
    xs = jax.vmap(lambda x: unfiltered(guard, "position", x, np.zeros((20, 2))))(starts)
    assert np.abs(xs[:, -2:]).max() < 1e-15


def test_a_step_takes_about_as_long_as_with_ruckig(guard):
    pytest.importorskip("ruckig")
    from benchmarks.studies.setpoints import ruckig_time

    out = follow(guard, np.zeros(4), [0.3, -0.8])
    moving = np.abs(out.x - [0.3, -0.8, 0, 0]).max(axis=1) > 1e-9
    assert (
        1 <= DT * (moving.sum() + 1) / ruckig_time([0, 0], [0.3, -0.8], SPEED, ACCELERATION) < 1.15
    )


def test_a_position_controlled_arm_in_mujoco_stays_within_its_limits(guard):
    link = '<body pos="{} 0 0"><joint name="{}" axis="0 0 1" armature="0.05"/>'
    link += '<geom type="capsule" size="0.02" fromto="0 0 0 0.3 0 0"/>'
    servos = "".join(f'<position joint="{name}" kp="2000" kv="20"/>' for name in "ab")
    model = mujoco.MjModel.from_xml_string(
        f'<mujoco><option timestep="0.001" integrator="implicitfast"/><worldbody>'
        f"{link.format(0, 'a')}{link.format(0.3, 'b')}</body></body></worldbody>"
        f"<actuator>{servos}</actuator></mujoco>"
    )

    def farthest(commands):
        data, reached = mujoco.MjData(model), 0
        for data.ctrl in commands:
            mujoco.mj_step(model, data, 10)
            reached = max(reached, np.abs(data.qpos).max())
        return reached

    targets = np.repeat([[4.0, -3], [-2, 5]], [150, STEPS - 150], axis=0)
    assert 0.97 < farthest(follow(guard, np.zeros(4), targets).x[:, :2]) < 1 < farthest(targets)


def unfiltered(guard, mode, x, commands):
    """Without the filter, which is dear to compile, and has no cause to act in these tests."""
    dt, mass = guard.filter.dt, float(guard.filter.system.mass)

    def one(x, command):
        a = guard.nominal(x, **{mode: command}) / mass
        x = jnp.concatenate([x[:2] + dt * (x[2:] + dt * a / 2), x[2:] + dt * a])
        return x, x

    return jax.lax.scan(one, x, commands)[1]


def test_round_limits_give_a_straight_line_and_mass_scales_the_inputs():
    heavy, safe_set = cj.systems.DoubleIntegrator(2, 2.0), cj.SafeSet(ROOM, velocity=cj.Ball(1.0))
    guard = cj.SetpointFilter(cj.SafetyFilter(heavy, safe_set, cj.Ball(8.0), DT))
    target = np.array([0.8, 0.6])
    xs = np.asarray(unfiltered(guard, "position", jnp.zeros(4), np.tile(target, (200, 1))))
    assert np.abs(xs[:, :2] @ [0.6, -0.8]).max() < 1e-12 and (xs[:, :2] @ target).max() < 1 + 1e-12
    assert np.linalg.norm(xs[0, 2:]) == pytest.approx(4 * DT)
    np.testing.assert_allclose(
        xs[round(1.05 * bang_bang(1, 4, 1) / DT)], [*target, 0, 0], atol=1e-9
    )


def test_a_wanted_velocity_is_reached_at_full_effort_and_cut_to_the_limit(guard):
    xs = np.asarray(unfiltered(guard, "velocity", jnp.zeros(4), np.tile([9.0, -0.3], (30, 1))))
    t = DT * np.arange(1, 31)
    np.testing.assert_allclose(xs[:, 2:].T, [np.minimum(5 * t, 1), np.maximum(-3 * t, -0.3)])


def test_a_target_is_moved_to_the_nearest_of_many_cells():
    outline = [[0, 0], [8, 0], [8, 6], [7, 6], [5, 2], [2, 2], [1, 5], [0, 5]]
    safe_set = cj.SafeSet(cj.Region.from_polygon(outline), 1.0, 1e-7)
    targets = np.random.default_rng(1).uniform(-3, 10, (300, 2))
    moved = jax.jit(jax.vmap(lambda target: nearest_rest(safe_set, target)))(targets)
    distances = shapely.distance(shapely.Polygon(outline), shapely.points(targets))
    np.testing.assert_allclose(np.linalg.norm(moved - targets, axis=1), distances, atol=1e-5)


def test_a_float32_stream_passes_at_250_hertz():
    filt = cj.SafetyFilter(POINT, cj.SafeSet(cj.Region.box([-3, -3], [3, 3])), cj.Box(-5, 5), 0.004)
    guard, t = cj.SetpointFilter(filt), 0.004 * np.arange(1, 5001)[:, None]
    stream = (2.5 - np.array([0.9, 0.4]) * (1 - np.cos(np.array([1.3, 2.1]) * t))).astype("f")
    xs = unfiltered(guard, "position", jnp.array([2.5, 2.5, 0, 0], "f"), stream)
    assert xs.dtype == jnp.float32 and np.abs(xs[:, :2] - stream).max() < 1e-3


def test_refusals_name_the_way_out(guard):
    safe_set = cj.SafeSet(ROOM)
    late = cj.design(POINT, ROOM, inputs=cj.Ball(5), dt=DT, uncertainty=cj.Uncertainty(delay=DT))
    for filt, error, message in [
        (cj.SafetyFilter(cj.systems.TwoLinkArm(), safe_set, dt=DT), 0, r"DoubleIntegrator\(robot"),
        (cj.SafetyFilter(POINT, safe_set, cj.Ball(1)), 0, "give the filter a dt"),
        (cj.SafetyFilter(POINT, safe_set, dt=DT), 0, "acceleration limits"),
        (late, 0, "without a delay"),
        (guard.filter, [0.1] * 3, "one number or 2"),
        (guard.filter, np.nan, "at least 0"),
        (guard.filter, [0, 1], "no place"),
    ]:
        with pytest.raises(ValueError, match=message):
            cj.SetpointFilter(filt, error)
    with pytest.raises(ValueError, match="Give a command"):
        guard(np.zeros(4))
    np.testing.assert_allclose(cj.SetpointFilter(guard.filter, 0.1).tracking_error, ERROR + 0.1)


@pytest.mark.slow
def test_obstacles_keep_the_tracking_error_as_a_margin_in_a_float32_batch():
    avoid = cj.constraints.Avoid(cj.Body.ball(0.1))
    filt = cj.design(
        POINT, ROOM, inputs=cj.Ball(5), velocity=cj.Ball(1), dt=DT, constraints=[avoid]
    )
    guard, seen = cj.SetpointFilter(filt, 0.05), cj.Obstacles([[0.0, 0.0]], 0.2)

    def run(x):
        wanted = jnp.tile(-x[None, :2], (300, 1))
        return through(lambda x, v: guard(x, velocity=v, obstacles=seen), x, wanted)

    out = jax.jit(jax.vmap(run))(jnp.array([[0.8, 0, 0, 0], [0, -0.7, 0, 0]], jnp.float32))
    gaps = np.linalg.norm(out.x[..., :2], axis=-1).min(axis=1) - 0.3
    assert out.x.dtype == jnp.float32 and out.ok.all() and (gaps > 0.05).all() and gaps.max() < 0.08


@pytest.mark.slow
def test_gradients_agree_with_finite_differences():
    safe_set = cj.SafeSet(ROOM, 4.0, 0.1, cj.Box(-1, 1))
    guard = cj.SetpointFilter(cj.SafetyFilter(POINT, safe_set, cj.Box(-5, 5), 0.05))

    def end(p):
        targets = jnp.tile(p[None, 4:], (6, 1))
        return jnp.sum(through(lambda x, q: guard(x, position=q), p[:4], targets).x ** 2)

    both = jax.jit(jax.value_and_grad(end))  # The steps are far above the mark in v's last digits.
    for p in np.array([[0.8, 0.1, 0.2, 0.1, 3.0, 0.17], [0.2, 0.3, 0, 0.03, 0.27, -0.1]]):
        differences = [(both(p + h)[0] - both(p - h)[0]) / 2e-4 for h in 1e-4 * np.eye(6)]
        np.testing.assert_allclose(both(p)[1], differences, rtol=1e-5, atol=1e-6)
    assert np.isfinite(both(np.zeros(6))[1]).all()
