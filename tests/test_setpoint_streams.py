"""Streams that are rounded, noisy or upsampled; a position with its velocity; the details."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cbfjax as cj

DT, STEPS, ACCELERATION, SPEED = 1 / 30, 300, 7.5, 2.2
NOISE, SEAM, COUNT = np.radians([0.05, 1.0, 360 / 4096])
TIMES, RATES = DT * np.arange(STEPS)[:, None], np.array([1.5, 1.1])
CLEAN, SPEEDS = -0.8 * np.cos(RATES * TIMES), 0.8 * RATES * np.sin(RATES * TIMES)
NOISY = CLEAN + np.random.default_rng(0).normal(0, NOISE, CLEAN.shape)
FIRST = np.array([1.0, 0.0])
POINT, ROOM = cj.systems.DoubleIntegrator(2), cj.Region.box([-3, -3], [3, 3])
LIMITS = {"inputs": cj.Box(-ACCELERATION, ACCELERATION), "velocity": cj.Box(-SPEED, SPEED)}


@pytest.fixture(scope="module")
def guard():
    return cj.SetpointFilter(cj.design(POINT, ROOM, **LIMITS, dt=DT, rule="bounded"))


@jax.jit
def _follow(guard, x, targets, velocities):
    def one(x, command):
        out = guard(x, position=command[0], velocity=command[1])
        return out.state, out

    return jax.lax.scan(one, x, (targets, velocities))[1]


def follow(guard, targets, velocities=None, x=None):
    x = np.r_[targets[0], 0, 0] if x is None else np.asarray(x, float)
    return jax.device_get(_follow(guard, x, targets, velocities))


def undesigned(dt, **options):
    safe_set = cj.SafeSet(ROOM, velocity=LIMITS["velocity"])
    return cj.SetpointFilter(cj.SafetyFilter(POINT, safe_set, LIMITS["inputs"], dt), **options)


@jax.jit
def unfiltered(guard, x, targets):
    """The positions without the filter, which is dear to compile."""
    dt = guard.filter.dt

    def one(x, target):
        a = guard.nominal(x, position=target)
        x = jnp.concatenate([x[:2] + dt * (x[2:] + dt * a / 2), x[2:] + dt * a])
        return x, x[:2]

    return jax.lax.scan(one, x, targets)[1]


def test_a_rounded_stream_is_followed_to_a_count(guard):
    out = follow(guard, np.round(CLEAN / COUNT) * COUNT)
    assert out.ok.all() and not out.intervened.any()
    assert np.abs(out.change).max() <= COUNT + 1e-12 and out.change.std() < COUNT / 3


def test_a_noisy_stream_is_followed_to_its_noise_by_held_accelerations(guard):
    out = follow(guard, NOISY)
    assert out.ok.all() and out.change.std() < NOISE and np.abs(out.change).max() < 6 * NOISE
    q, v = np.hsplit(out.x, 2)
    np.testing.assert_allclose(np.diff(v, axis=0), DT * out.u[1:], atol=1e-14)
    np.testing.assert_allclose(np.diff(q, axis=0), DT * (v[1:] + v[:-1]) / 2, atol=1e-14)


@pytest.mark.parametrize("at", [40, 60, 63, 95, 130])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_seam_is_no_worse_than_itself_and_leaves_no_ringing(guard, at, sign):
    clean = follow(guard, CLEAN)
    out = follow(guard, CLEAN + sign * SEAM * (np.arange(STEPS) >= at)[:, None])
    assert np.abs(out.change).max() < 1.1 * SEAM and np.abs(out.change[at + 15 :]).max() < COUNT
    np.testing.assert_allclose(out.u[at + 50 :], clean.u[at + 50 :], atol=1e-6)


def test_a_stream_is_joined_at_speed_and_again_after_a_wall(guard):
    out = follow(
        guard,
        np.roll(CLEAN, -31, axis=0)[[*range(260), *[259] * 40]],
        x=np.r_[CLEAN[30], SPEEDS[30]],
    )
    assert np.abs(out.change[:260]).max() < COUNT
    out = follow(guard, CLEAN + 2.25 * FIRST)
    assert out.ok.all() and out.x[:, 0].max() < 3 and out.change[:, 0].min() < -0.05
    assert np.abs(out.change[100:160]).max() < COUNT and not out.intervened[100:160].any()


@pytest.mark.parametrize("at", [3, 31, 60])
def test_a_stream_that_stops_or_leaps_away_ends_at_rest_on_its_target(guard, at):
    for leap in (0.0, 0.5):
        targets = np.where(np.arange(STEPS)[:, None] < at, NOISY, NOISY[at - 1] + leap)
        out = follow(guard, targets)
        assert (out.x[at + 90 :] == [*targets[-1], 0, 0]).all()
        past = (out.x[at:, :2] - targets[-1]).max()
        assert past < (1e-12 if leap else SPEEDS[at].max() ** 2 / ACCELERATION / 2 + SEAM / 2)


def test_a_long_move_to_a_noisy_target_passes_it_by_little(guard):
    out = follow(guard, 1.0 + NOISY - CLEAN, x=[0, -1, 0, 0])
    assert out.x[:, :2].max() < 1 + 0.5 * SEAM and np.abs(out.change[60:]).max() < 6 * NOISE


@pytest.mark.parametrize(
    "rate, dtype, slide", [(240, "f4", True), (240, "f8", False), (30, "f4", True)]
)
def test_an_upsampled_stream_is_followed_and_a_step_is_never_passed(rate, dtype, slide):
    guard, times = undesigned(1 / rate, slide=slide), np.arange(8 * rate) / rate
    targets = np.stack([np.interp(times, TIMES[:, 0], one) for one in CLEAN.T], 1).astype(dtype)
    qs = unfiltered(guard, np.r_[targets[0], 0, 0].astype(dtype), targets)
    assert qs.dtype == dtype and np.abs(qs - targets).max() < COUNT
    for size in np.geomspace(1e-4, 2, 100):
        target = np.full_like(targets, [0.3 + size, -0.7 * size])
        qs = unfiltered(guard, np.array([0.3, 0, 0, 0], dtype), target)
        past, rounding = (np.asarray(qs) - target) * [1, -1], 16 * np.finfo(dtype).eps
        assert past.max() < rounding and np.abs(past[-1]).max() < rounding, size


def test_no_smooth_stream_is_lost_to_a_misread_mark():
    guard, rng = undesigned(1 / 240), np.random.default_rng(0)
    times = np.arange(8 * 240)[:, None] / 240
    for rates, starts in rng.uniform([[0.2], [-1]], [[2], [1]], (200, 2, 2)):
        targets = (starts - np.cos(rates * times)).astype("f4")
        qs = unfiltered(guard, np.r_[targets[0], 0, 0].astype("f4"), targets)
        assert np.abs(qs - targets).max() < 2 * ACCELERATION / 240**2


@pytest.mark.parametrize("holds", [3, 8])
def test_targets_that_are_each_held_for_a_while_are_hardly_passed(holds):
    guard, times = undesigned(1 / 240), (np.arange(8 * 240) // holds * holds / 240)[:, None]
    for duration in np.linspace(0.5, 2, 20):
        s = np.minimum(times / duration, 1)
        targets = ([0.1, 0.5] * (10 * s**3 - 15 * s**4 + 6 * s**5)).astype("f4")
        qs = np.asarray(unfiltered(guard, np.zeros(4, "f4"), targets))
        assert (qs - targets[-1]).max() < SEAM / 2 and np.abs(qs[-1] - targets[-1]).max() < 1e-6


def test_a_velocity_beside_the_position_makes_a_stream_exact_and_joins_it_from_afar(guard):
    t = np.minimum(TIMES, 3.0) + DT
    targets, velocities = -2 + [0.2, 0.1] * t**2, [0.4, 0.2] * t
    out = follow(guard, targets, velocities, x=[-2, -2, 0, 0])
    np.testing.assert_allclose(out.x[:90], np.c_[targets, velocities][:90], atol=1e-13)
    out = follow(guard, CLEAN, SPEEDS, x=[-2, 1, 0, 0])
    assert out.ok.all() and np.abs(out.change[50:]).max() < 1e-4
    assert np.abs(out.x[:, 2:]).max() == pytest.approx(SPEED)


def test_with_a_velocity_of_zero_no_target_is_passed(guard):
    stairs = np.minimum(TIMES, 2.0) * [0.4, 1.0]
    assert (follow(guard, stairs).x[:, :2] > stairs[-1]).any()
    out = follow(guard, stairs, 0 * stairs)
    assert out.change.max() < 1e-12 and (out.x[-1] == [*stairs[-1], 0, 0]).all()


def test_a_velocity_does_not_pull_the_set_point_off_a_wall_that_its_target_is_past(guard):
    out = follow(guard, CLEAN + 5 * FIRST, SPEEDS, x=[2.9, -0.8, 0, 0])
    assert out.ok.all() and out.intervened.all() and np.ptp(out.x[60:, 0]) < 1e-6
    assert np.abs(out.change[:, 1]).max() < 1e-3


def test_a_velocity_that_is_not_finite_brakes_and_is_reported(guard):
    out = follow(guard, CLEAN, np.where(TIMES < 1, SPEEDS, np.nan))
    assert (out.status[31:] == cj.Status.NOT_FINITE).all() and np.abs(out.x[-1, 2:]).max() < 1e-9
    assert np.isnan(out.clearance[31:]).all() and out.intervened[31:].all()


def test_the_details_are_by_name_and_the_tuple_is_as_it_was(guard):
    out = follow(guard, NOISY + 2 * FIRST)
    x, _, _, _ = out
    np.testing.assert_allclose(out.change, x[:, :2] - NOISY - 2 * FIRST, atol=1e-15)
    stops = np.asarray(jax.vmap(guard.filter.safe_set.stop)(x[:-1]))
    np.testing.assert_allclose(out.clearance[1:], 3 - np.maximum(stops, x[:-1, :2]).max(axis=1))
    assert out._fields == tuple(out._asdict()) == ("x", "u", "ok", "status")
    for other in pickle.loads(pickle.dumps(out)), out._replace(u=None):
        assert (other.change == out.change).all() and (other.state == x).all()


@pytest.mark.slow
def test_a_compiled_step_takes_both_commands_and_gives_the_details(guard):
    step = cj.compile(guard)
    for speeds in (None, SPEEDS):
        expected, state = follow(guard, NOISY, speeds), np.r_[NOISY[0], 0, 0]
        for k in range(60):
            out = step(state, position=NOISY[k], velocity=None if speeds is None else speeds[k])
            state = out.state
        assert len(out) == 4 and out.nearest == 0 and out.intervened is False
        np.testing.assert_allclose(out.change, expected.change[k], atol=1e-9)
        assert out.clearance == pytest.approx(expected.clearance[k])


@pytest.mark.slow
def test_gradients_by_a_stream_agree_with_finite_differences():
    guard, start = undesigned(DT), np.r_[CLEAN[20], SPEEDS[20]]

    def cost(p):
        def one(x, now):
            out = guard(x, position=now[0] + p[:2], velocity=None)
            fed = guard.nominal(x, position=now[0], velocity=now[1] + p[2:])
            return out.x, out.change**2 + out.clearance + 1e-3 * fed

        return jnp.sum(jax.lax.scan(one, start, (CLEAN[21:27], SPEEDS[21:27]))[1])

    both, p = jax.jit(jax.value_and_grad(cost)), np.array([1e-3, -2e-3, 0.01, -0.02])
    differences = [(both(p + h)[0] - both(p - h)[0]) / 2e-5 for h in 1e-5 * np.eye(4)]
    np.testing.assert_allclose(both(p)[1], differences, rtol=1e-4, atol=1e-6)
    way = jnp.stack([start[:2], guard.filter.safe_set.stop(start)])
    assert guard(start, position=[0, 0]).clearance == pytest.approx(3 - np.abs(way).max())
