"""Filters whose backup is a policy, against closed forms, SciPy and plants written in NumPy."""

import dataclasses
import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import expm

import cbfjax as cj
from benchmarks import balancing, viable
from cbfjax._rollout.flow import Flow
from cbfjax._rollout.linearity import is_affine

MOST = np.array([2, 0.3, np.inf, np.inf])
TRACK, FORCE = cj.Region.box(-MOST[:2], MOST[:2]), cj.Box(-10, 10)
RAIL, CART = cj.Region.box([-5], [5]), cj.systems.DoubleIntegrator(1)
A = np.array([[0, 0, 1, 0], [0, 0, 0, 1], [0, -0.981, 0, 0], [0, 21.582, 0, 0]])
B = np.array([[0], [0], [1], [-2.0]])
LQR = cj.backups.LQR()


def halting(x):
    return -x[1:] / 0.1


def at_rest(x):
    return 1e-4 - x[1] ** 2


def on_rail(backup=None, **options):
    backup = backup or cj.backups.Policy(halting, 5.0, at_rest)
    return cj.design(CART, RAIL, inputs=cj.Box(-1, 1), dt=0.1, backup=backup, **options)


def on_track(system=None, **options):
    system = system or cj.systems.CartPole()
    return cj.design(system, TRACK, inputs=FORCE, dt=0.02, backup=LQR, **options)


rail = pytest.fixture(scope="module", name="rail")(lambda: on_rail(stand_off=0.01))
cart_pole = pytest.fixture(scope="module", name="cart_pole")(lambda: on_track())


@pytest.fixture(scope="module")
def linear():
    return on_track(cj.systems.from_ode(lambda x, u: A @ x + B @ u, n=2, m=1))


def levels(filt, xs):
    return np.asarray(jax.jit(jax.vmap(filt.safe_set.barrier))(xs))


def caller(filt):
    return jax.jit(jax.vmap(lambda x, u, queue: filt(x, u, pending=queue)))


def test_a_full_brake_gives_the_closed_form(rail):
    xs = np.random.default_rng(0).uniform([-5, -4.6], [5, 4.6], (2000, 2))
    room = 5 - np.maximum(np.abs(xs[:, 0]), np.abs(xs[:, 0] + xs[:, 1] * np.abs(xs[:, 1]) / 2))
    is_safe = levels(rail, xs) >= 0
    assert is_safe[room > 0.01].all() and not is_safe[room < 0].any() and is_safe.sum() > 1000


def test_a_safe_command_is_untouched_and_a_bad_call_is_never_ok(rail):
    assert rail([0.0, 0.5], [0.3]).u[0] == 0.3
    outside = rail([4.0, 2.0], [1.0])
    assert outside.status == cj.Status.OUTSIDE and outside.u[0] == -1
    for x, u in ([np.nan, 0], [0.0]), ([0.0, 0], [np.inf]):
        out = rail(x, u)
        assert out.status == cj.Status.NOT_FINITE and abs(out.u[0]) <= 1
    weaker = eqx.tree_at(lambda one: one.inputs, rail, cj.Box(-0.5, 0.5))
    assert rail([2.0, 2.0], [0.0]).ok and not weaker([2.0, 2.0], [0.0]).ok


def test_a_cart_pole_stays_up_and_reaches_the_wall(cart_pole):
    starts = cart_pole.safe_set.sample(jax.random.key(0), 64)
    found = balancing.hostile(balancing.cart_pole, caller(cart_pole), starts, 0.02, MOST, 10, 200)
    assert found[:2] == (0, 0) and np.all(found[2][:2] > 0.97 * MOST[:2])


@pytest.mark.slow
def test_a_cart_that_starts_outside_is_brought_back(cart_pole):
    run = cj.simulate(cart_pole, lambda t, x: [10.0], [2.3, 0, 0, 0], t1=8.0)
    assert run.statuses[0] == cj.Status.OUTSIDE and not run.safe
    assert np.all(run.statuses[-50:] == 0) and np.abs(run.xs[:, 1]).max() < 0.3
    assert cj.certify(cart_pole).verdict == "estimated"


@pytest.mark.slow
def test_linear_dynamics_are_proved_and_nearly_all_viable_states_are_safe(linear):
    assert cj.certify(linear).verdict == "proved"
    rays = viable.rays_like(np.random.default_rng(0).normal(size=(99, 4)) * [1, 0.2, 1, 1], 24)
    lengths = viable.edges(*viable.held(A, B, 0.02), MOST, [10], rays, 200)
    inside, outside = viable.share_of(lambda xs: levels(linear, xs) >= 0, rays, lengths)
    assert inside > 0.85 and outside == 0


@pytest.mark.slow
def test_numpy_matrices_are_proved_in_float32():
    a, b = A.copy(), B.copy()
    with jax.enable_x64(False):
        system = cj.systems.from_ode(lambda x, u: a @ x + b @ u, n=2, m=1)
        track = cj.Region.box(-MOST[:2], MOST[:2])
        filt = cj.design(system, track, inputs=cj.Box(-10, 10), dt=0.02, backup=LQR)
        assert cj.certify(filt).verdict == "proved"


@pytest.mark.slow
@pytest.mark.parametrize("field, factor", [("gain", 0.3), ("metric", 0.2), ("reach", 0.5)])
def test_a_changed_regulator_is_not_proved(linear, field, factor):
    def where(filt):
        return getattr(filt.safe_set._backup.policies[0], field)

    assert cj.certify(eqx.tree_at(where, linear, factor * where(linear))).verdict != "proved"


@pytest.mark.slow
def test_a_terminal_set_that_the_policy_leaves_is_refuted(rail):
    assert cj.certify(rail).verdict == "estimated"
    short = on_rail(cj.backups.Policy(halting, 0.5, lambda x: 4 - x[1] ** 2))
    assert cj.certify(short)["terminal"].status == "refuted"


@pytest.mark.slow
def test_gradients_match_differences(rail):
    def answer(z):
        filt = eqx.tree_at(lambda one: one.safe_set.gamma, rail, z[3])
        filt = eqx.tree_at(lambda one: one.safe_set.epsilon, filt, z[4])
        return filt(z[:2], z[2:3]).u[0]

    z, answer = jnp.array([3.0, 1.73, 1.0, 2.0, 0.02]), jax.jit(answer)
    differences = [(answer(z + step) - answer(z - step)) / 2e-6 for step in 1e-6 * np.eye(5)]
    assert -1 < answer(z) < 1 and np.abs(differences).max() > 1
    np.testing.assert_allclose(jax.grad(answer)(z), differences, rtol=1e-4, atol=1e-6)


class Damper(eqx.Module):
    gain: jax.Array

    def __call__(self, x):
        return -self.gain * x[1:]


@pytest.mark.slow
def test_tuning_a_gentle_backup_enlarges_the_safe_set():
    gentle = on_rail(cj.backups.Policy(Damper(jnp.asarray(0.5)), 12.0, at_rest))
    tuned = cj.tune(gentle, learn=["backup"], steps=40, batch=4, t1=1.0)
    xs = np.random.default_rng(0).uniform([-5, -4.5], [5, 4.5], (2000, 2))
    before, after = (np.mean(levels(one, xs) >= 0) for one in (gentle, tuned.filter))
    assert after > 1.1 * before and tuned.certificate.verdict == "estimated"
    assert tuned.loss_after < tuned.loss_before and "volume" in str(tuned)


@pytest.mark.slow
def test_of_a_list_the_least_restrictive_is_used():
    def toward(side):
        return cj.backups.Policy(
            lambda x: side * 3 - x[:1] - 2 * x[1:],
            3.0,
            lambda x: 0.2 - (x[0] - side * 3) ** 2 - x[1] ** 2,
        )

    both, xs = on_rail([toward(-1), toward(1)]), np.array([[-3.0, 0], [3, 0], [0, 0]])
    assert (levels(both, xs) >= 0).tolist() == [True, True, False]
    assert all(both(x, [0.1]).u[0] == 0.1 for x in xs[:2])


@pytest.mark.exhaustive
@pytest.mark.parametrize("push, delay", [(0.3, 0), (0, 2), (0.3, 2)])
def test_a_disturbance_and_a_delay(push, delay):
    world = cj.Uncertainty(disturbance=push or None, delay=0.02 * delay, disturbance_period=1.0)
    filt = on_track(uncertainty=world)
    assert cj.certify(filt).verdict == "estimated"
    assert cj.certify(filt, cj.Uncertainty(disturbance=1.0, delay=world.delay)).verdict == "refuted"
    result = cj.evaluate(filt, lambda t, x: [10.0], runs=256, t1=6.0, uncertainty=world)
    assert result.unsafe == result.excursions == 0 and result.min_margin < 0.03


@pytest.mark.exhaustive
def test_tuning_to_a_risk_keeps_the_backup():
    world = cj.Uncertainty(disturbance=0.05, disturbance_period=1.0)
    filt, options = on_rail(uncertainty=world), dict(t1=3.0, steps=4, batch=16, uncertainty=world)
    tuned = cj.tune(filt, lambda t, x: [1.0], risk=0.05, **options)
    assert eqx.tree_equal(tuned.filter.safe_set._backup, filt.safe_set._backup)
    assert tuned.unsafe_after == 0


@pytest.mark.exhaustive
@pytest.mark.parametrize("unit, x64", [(1e3, True), (1.0, False)])
def test_a_segway_in_other_units_and_precision(unit, x64):
    scales, most = np.array([unit, 1, unit, 1]), np.array([3, 0.5, 2.5, np.inf])

    def rates(x, u, xp=np):
        return scales * balancing.segway(x / scales, u, xp)

    with jax.enable_x64(x64):
        top = most * scales
        limits = dict(inputs=cj.Box(-30, 30), velocity=cj.Box(-top[2:], top[2:]), dt=0.02)
        system = cj.systems.from_ode(functools.partial(rates, xp=jnp), n=2, m=1)
        filt = cj.design(system, cj.Region.box(-top[:2], top[:2]), **limits, backup=LQR)
        starts = filt.safe_set.sample(jax.random.key(0), 64)
        found = balancing.hostile(rates, caller(filt), starts, 0.02, top, 30, 400)
    assert found[:2] == (0, 0) and np.all(found[2][:3] > 0.95 * top[:3])


@pytest.mark.exhaustive
def test_a_limit_on_the_state_and_an_obstacle_at_the_call():
    slow = cj.constraints.State(lambda t, x, _: 1.5 - jnp.sum(x[2:] ** 2))
    constraints = [slow, cj.constraints.Avoid(cj.Body.ball(0.1))]
    room, point = cj.Region.box([0, 0], [8, 4]), cj.systems.DoubleIntegrator(2)
    filt = cj.design(point, room, inputs=cj.Ball(2.0), dt=0.05, constraints=constraints, backup=LQR)
    post = cj.Obstacles([[4.0, 2.1]], 0.5)
    run = cj.simulate(filt, lambda t, x: [2.0, 0.0], [1, 2, 0, 0.0], t1=12.0, obstacles=post)
    assert run.safe and np.all(run.statuses == 0) and run.xs[-1, 0] > 7.5
    assert 1.4 < np.sum(run.xs[:, 2:] ** 2, axis=1).max() <= 1.5
    assert np.linalg.norm(run.xs[:, :2] - np.array([[4, 2.1]]), axis=1).min() >= 0.6
    assert filt([3.3, 2.1, 1.2, 0], [0.0, 0], post).status == cj.Status.OBSTRUCTED
    walker = jax.jit(
        lambda speed: filt([1, 2, 0, 0.0], [0.0, 0], cj.Obstacles([[6.0, 2]], 0.3, speed=speed))
    )
    assert walker(0.0).ok and not walker(1.0).ok


@jax.jit
def _one_hold(a, x, u):
    system = cj.systems.from_functions(lambda x: x[:1], lambda x: jnp.eye(1), 1, 1)
    system = dataclasses.replace(
        system, f2=type(system.f2)("f2", jax.tree_util.Partial(jnp.dot, a))
    )
    return Flow(system, 0.1, 2, True).hold(x.dtype)(x, u)


@given(st.lists(st.floats(-9, 9), min_size=5, max_size=5))
def test_a_linear_hold_is_exact_and_its_chord_covers_it(numbers):
    a, x, u = np.array([numbers[:2]]), np.array(numbers[2:4]), np.array(numbers[4:])
    chord, shares = _one_hold(a, x, u), np.linspace(0, 1, 21)
    rates = np.array([[0, 1, 0], [*a[0], 1], [0, 0, 0]])
    path = np.array([expm(rates * 0.1 * share)[:2] @ [*x, *u] for share in shares])
    np.testing.assert_allclose(chord.end, path[-1], atol=1e-11)
    line = x + shares[:, None] * (path[-1] - x)
    assert np.all(np.abs(path - line) <= np.asarray(chord.error) + 1e-11)


@pytest.mark.parametrize(
    "function, expected",
    [
        (lambda x: jnp.array([x[1], 2 - x[0] / 3]), True),
        (lambda x: jnp.linalg.solve(jnp.eye(2) * 2, x).at[0].add(x[1]), True),
        (lambda x: x - jnp.sign(x), False),
        (lambda x: jnp.where(x > 9, 0, x), False),
        (lambda x: x + jax.lax.stop_gradient(x**2), False),
        (lambda x: x.astype(int) + x, False),
        (lambda x: x * x[0], False),
        (lambda x: 1 / x, False),
    ],
)
def test_linearity_is_read_from_the_operations(function, expected):
    assert is_affine(function, jnp.ones(2)) == expected


def drifting():
    return cj.systems.from_ode(lambda x, u: jnp.array([1.0, u[0]]), n=1, m=1)


@pytest.mark.parametrize(
    "attempt, words",
    [
        (lambda: cj.design(drifting(), RAIL, dt=0.1), "backup="),
        (lambda: cj.SafetyFilter(drifting(), cj.SafeSet(RAIL)), "backup="),
        (lambda: cj.design(cj.systems.CartPole(), TRACK, dt=0.02, rule="bounded"), "backup="),
        (lambda: cj.design(drifting(), RAIL, dt=0.1, backup=LQR), "no equilibrium"),
        (lambda: on_rail(stand_off=0.0), "stand_off must be positive"),
        (lambda: cj.design(CART, RAIL, backup=LQR), "give design a dt"),
        (lambda: cj.design(CART, RAIL, dt=0.1, backup=halting), "must be like"),
        (lambda: cj.design(CART, RAIL, inputs=cj.Box(1, 2), dt=0.1, backup=LQR), "takes the input"),
        (lambda: cj.systems.from_ode(lambda x, u: x[:1], n=1, m=1), "each of x's 2"),
        (lambda: cj.systems.from_ode(lambda x, u: x * x[2], n=1, m=1), "size = 2"),
        (lambda: cj.systems.from_ode(lambda x, u: x if u[0] else -x, n=1, m=1), "jnp.where"),
        (lambda: on_rail(cj.backups.Policy(lambda x: x, 1.0, at_rest)), "1 inputs"),
        (lambda: on_rail(cj.backups.Policy(halting, 1.0, lambda x: x[1] < 1)), "at least 0"),
        (lambda: on_rail(cj.backups.Policy(halting, 1e4, at_rest)), "2,000 holds"),
    ],
)
def test_bad_input_names_its_cause(attempt, words):
    with pytest.raises(ValueError, match=words):
        attempt()
