"""The guarded call under a bounded brake."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import minimize

import cbfjax as cj
from benchmarks.cases import ell, hexagon, panda_urdf
from benchmarks.hostile import arcs, excess, pushed
from benchmarks.studies.braking import trip
from benchmarks.studies.endurance import in_ell, in_hexagon

POINT, KEY = cj.systems.DoubleIntegrator(2), jax.random.key(0)
NO_SERVO = (jnp.zeros(2), 0.0, 0.0)


def in_the_ell(**options):
    limits = dict(inputs=cj.Box(-1, 1), velocity=cj.Box(-1.5, 1.5), dt=0.05) | options
    return cj.design(POINT, ell(), rule="bounded", **limits)


def run(filt, starts, size=3.0, aim=NO_SERVO):
    return pushed(filt, jnp.resize(jnp.asarray(starts), (32, 4)), KEY, size, 30.0, 400, aim=aim)


@pytest.mark.parametrize("case", [(2.0, 1.0, 2.0), (50.0, 5.0, 15.0)])
def test_a_trip_is_nearly_bang_bang(case):
    ratio, share = trip(*case)
    assert ratio <= 1.1 and share >= 0.92


@pytest.mark.parametrize(
    "options",
    [
        {},
        pytest.param(
            {"union": "blend", "inputs": cj.Ball([1.0, 2.0]), "dt": 0.3}, marks=pytest.mark.slow
        ),
        pytest.param({"solver": cj.solvers.Qpax()}, marks=pytest.mark.slow),
    ],
)
def test_hostile_input_never_leaves_a_union(options):
    filt = in_the_ell(**options)
    xs, out = run(filt, filt.safe_set.sample(KEY, 32))
    assert out.ok.all() and in_ell(arcs(xs, out.u, filt.dt)).all() and np.mean(out.guard > 0) < 0.01
    assert (
        excess(filt.inputs, out.u) <= 0 and -0.01 < excess(filt.safe_set.velocity, xs[..., 2:]) <= 0
    )
    assert cj.certify(filt).verdict == "proved"


def test_it_slides_round_the_corner_without_chatter():
    xs, out = run(in_the_ell(), [[0.5, 0.5, 0, 0]], 0.0, (jnp.array([3.5, 3.5]), 0.5, 1.4))
    np.testing.assert_allclose(xs[0, -1, :2], [3.5, 3.5], atol=0.01)
    changes = np.diff(out.u[0], axis=0)
    assert np.sum((changes[1:] * changes[:-1] < -0.01).any(axis=1)) <= 3


def test_a_joint_just_past_its_limit_comes_back_gently():
    filt, start = in_the_ell(), [[1.0, -0.005, 0, 0]]
    xs, out = run(filt, start, 0.0, (jnp.array([1.0, -5.0]), 1.0, 0.0))
    assert out.status[0, 0] == cj.Status.OUTSIDE and out.ok[0, -1]
    assert np.diff(xs[0, :, 1]).min() > -1e-12 and np.abs(out.u[0]).max() < 0.3
    xs, out = run(filt, start, 0.0, (jnp.array([1.0, 0.495]), 1.0, 2.0))
    np.testing.assert_allclose(out.u[0, 0], [0, 0.5], atol=1e-12)


def test_what_is_not_finite_is_reported_and_brakes():
    _, out = run(in_the_ell(), [[1.0, 0.5, 1.0, 0], [np.nan, 0.5, 0, 0]], np.nan)
    assert np.all(out.status == cj.Status.NOT_FINITE) and np.isfinite(out.u).all()
    np.testing.assert_allclose(out.u[0, 0], [-0.95, 0])


def test_a_brake_beyond_the_inputs_is_refuted_and_reported():
    filt = in_the_ell()
    filt = eqx.tree_at(lambda f: f.safe_set.braking, filt, cj.Box(-3.0, 3.0))
    assert cj.certify(filt)["input"].status == "refuted"
    _, out = run(filt, [[3.61, 0.5, 1.5, 0]])
    assert out.status[0, 0] == cj.Status.INFEASIBLE and excess(filt.inputs, out.u) <= 0


def test_the_stand_off_suits_a_field_and_can_be_given():
    field, limits = cj.Region.box([0, 0], [1e3, 1e3]), dict(inputs=cj.Ball(5), velocity=cj.Ball(15))
    default, given = (
        cj.design(POINT, field, **limits, dt=0.05, rule="bounded", stand_off=s).safe_set
        for s in (None, 2.0)
    )
    assert 0.05 < default.epsilon / default.gamma < 0.5
    assert given.epsilon / given.gamma == pytest.approx(2)


def round_filter():
    return cj.design(POINT, hexagon(), inputs=cj.Ball(2.0), dt=0.02, rule="bounded")


def near_the_walls(filt, count):
    xs = np.array(filt.safe_set.sample(KEY, 4096))
    depths = jax.vmap(lambda x: filt.safe_set.region.margin(filt.safe_set.stop(x)))(xs)
    return xs[np.argsort(depths / np.linalg.norm(xs[:, 2:], axis=1))[:count]]


def test_the_answer_is_that_of_the_nonlinear_program(batched):
    filt = round_filter()
    xs, u_noms = near_the_walls(filt, 24), np.random.default_rng(0).normal(0, 2, (24, 2))
    gamma, epsilon = float(filt.safe_set.gamma), float(filt.safe_set.epsilon)
    normals, offsets = (
        np.array(filt.safe_set.region.normals),
        np.array(filt.safe_set.region.offsets),
    )

    def spare(u, x):
        q, v = x[:2] + 0.02 * x[2:] + 0.0002 * u, x[2:] + 0.02 * u
        t = max(np.linalg.norm(v) / 1.9, 1 / gamma)
        heights = normals @ (q + v * (t / 2 + 1 / (2 * gamma**2 * t))) + offsets - epsilon / gamma
        return np.append(100 * heights, 4 - u @ u)

    out = batched(filt, xs, u_noms)
    for x, wanted, u in zip(xs, u_noms, out.u, strict=True):
        rows = {"type": "ineq", "fun": spare, "args": (x,)}
        best = minimize(
            lambda u, w=wanted: np.sum((u - w) ** 2), -x[2:], constraints=rows, tol=1e-12
        )
        np.testing.assert_allclose(u, best.x, atol=2e-3)
    cut = u_noms / np.maximum(np.linalg.norm(u_noms, axis=1, keepdims=True) / 2, 1)
    assert np.sum(np.abs(out.u - cut).max(axis=1) > 0.01) > 10


@pytest.mark.slow
def test_gradients_reach_the_braking_set():
    filt = round_filter()
    xs = near_the_walls(filt, 8)

    @jax.jit
    @jax.value_and_grad
    def total(p):
        safe_set = dataclasses.replace(
            filt.safe_set, gamma=p[0], epsilon=p[1], braking=cj.Ball(p[2:4])
        )
        own = dataclasses.replace(filt, safe_set=safe_set)
        return jnp.sum(jnp.sin(jax.vmap(own)(xs, p[4] * xs[:, 2:]).u))

    point = np.array([filt.safe_set.gamma, filt.safe_set.epsilon, 1.9, 1.91, 0.3])
    slopes = [(total(point + h)[0] - total(point - h)[0]) / 2e-6 for h in 1e-6 * np.eye(5)]
    np.testing.assert_allclose(total(point)[1], slopes, rtol=1e-4, atol=1e-6)
    assert np.abs(slopes).min() > 1e-4


@pytest.mark.slow
def test_second_derivatives_agree_with_differences():
    filt = cj.design(
        cj.systems.DoubleIntegrator(1),
        cj.Region.box([0], [2]),
        inputs=cj.Box(-1, 1),
        dt=0.05,
        rule="bounded",
    )

    def answer(x):
        return filt(x, jnp.ones(1)).u[0]

    x, slope = np.array([1.41, 1.0]), jax.jit(jax.grad(answer))
    expected = [(slope(x + h) - slope(x - h)) / 2e-6 for h in 1e-6 * np.eye(2)]
    np.testing.assert_allclose(jax.jit(jax.hessian(answer))(x), expected, rtol=1e-5)
    assert np.abs(expected).min() > 0.01


@pytest.mark.slow
def test_an_arm_under_gravity_in_float32():
    with jax.enable_x64(False), jax.numpy_dtype_promotion("strict"):
        arm, limits = (
            cj.systems.TwoLinkArm(gravity=9.81),
            dict(inputs=cj.Box(-40, 40), velocity=cj.Box(-3, 3)),
        )
        filt = cj.design(arm, hexagon(), **limits, dt=0.01, rule="bounded")
        xs, out = pushed(
            filt, filt.safe_set.sample(jax.random.key(0), 32), jax.random.key(0), 60.0, 40.0, 400
        )
    assert (
        out.u.dtype == np.float32 and np.all(out.ok) and in_hexagon(np.asarray(xs)[..., :2]).all()
    )
    assert (
        -0.05 < excess(limits["velocity"], xs[..., 2:]) <= 0
        and np.mean(np.asarray(out.guard) > 0) < 0.01
    )


def test_an_arm_too_weak_for_gravity_is_refused():
    with pytest.raises(ValueError, match="Gravity alone"):
        cj.design(
            cj.systems.TwoLinkArm(gravity=9.81),
            hexagon(),
            inputs=cj.Box(-10, 10),
            dt=0.01,
            rule="bounded",
        )


@pytest.mark.slow
def test_the_panda_stops_each_joint_from_its_rated_speed():
    from cbfjax._certify.actuation import input_claim

    robot = cj.systems.from_urdf(panda_urdf())
    limits = dict(inputs=robot.inputs, velocity=robot.velocity, dt=0.001)
    filt = cj.design(robot, robot.region, **limits, rule="bounded")
    for v in np.diag(robot.velocity.upper):
        assert (
            excess(filt.safe_set.velocity, v) <= 0
            and filt.safe_set.stop(np.r_[0 * v, v]).max() <= 0.7
        )
    assert input_claim(filt, KEY, 64).status == "estimated"
