import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cbfjax as cj
from benchmarks.cases import arm_filter, ell, hexagon, point_filter

SQUARE = cj.Region.box([-1, -1], [1, 1])


@pytest.fixture(params=[None, 0.02], ids=["continuous", "held"])
def limited(request, solver):
    inputs = cj.Box([-9, -np.inf], [np.inf, 9])
    return point_filter(SQUARE, inputs=inputs, dt=request.param, solver=solver)


def test_a_harmless_input_passes_unchanged(limited):
    for x, u_nom in ([0, 0, 0, 0], [0, 0]), ([0.1, -0.2, 0.3, 0], [0.5, -1]):
        out = limited(x, u_nom)
        assert out.ok and out.status == cj.Status.SOLVED
        np.testing.assert_allclose(out.u, u_nom, rtol=1e-15)


def test_one_sided_limits_bind_on_their_side_only(limited):
    np.testing.assert_allclose(limited([0, 0, 0, 0], [-20, 20]).u, [-9, 9])
    np.testing.assert_allclose(limited([0, 0, 0, 0], [20, -20]).u, [20, -20])


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_huge_input_beside_a_wall(limited, dtype):
    x = np.array([0.9499, 0, 0, 0], dtype)
    out = limited(x, np.array([1e6, 1e6], dtype))
    level, lever = 2 * (1 - float(x[0])) - 0.1, 1 + (limited.dt or 0)
    assert out.ok and out.u.dtype == dtype and out.u[1] == pytest.approx(9, rel=1e-5)
    assert out.u[0] * lever == pytest.approx(float(out.alpha) * level, rel=2e-3)


@pytest.mark.parametrize(
    "inputs", [cj.Box(-3, 3), cj.Ball(3.0), cj.Polytope(np.r_[np.eye(2), -np.eye(2)], [3] * 4)]
)
def test_states_outside_the_safe_set_are_flagged_and_steered_back(batched, inputs):
    filt = point_filter(SQUARE, 1.0, inputs=inputs, dt=0.02)
    xs = jnp.array(
        [[0.9, 0, 8, 0], [1.5, 0, 0, 0], [-3, 4, -1, 1], [1e30, 0, 1e30, 0], [0.92, 0, 0, 0]]
    )
    push = jnp.full((5, 2), 100.0)
    out = batched(filt, xs, push)
    assert (out.status == cj.Status.OUTSIDE).all() and not out.ok.any()
    assert np.abs(out.u).max() <= 3 + 1e-12 and (out.u[:2, 0] < -2.9).all()
    xs = xs.at[3].set(xs[0])
    for _ in range(1500):
        u = (out := batched(filt, xs, push)).u
        xs = xs + 0.02 * jnp.hstack([xs[:, 2:] + 0.01 * u, u])
    assert out.ok.all() and jax.vmap(SQUARE.contains)(xs[:, :2]).all()


def test_an_infeasible_program_brakes_within_the_limits(solver):
    filt = point_filter(SQUARE, 5.0, inputs=cj.Box(-1, 1), dt=0.02, solver=solver)
    out = filt([0, 0, 4.89, 0.1], [1, 1])
    assert out.status == cj.Status.INFEASIBLE and not out.ok
    np.testing.assert_allclose(out.u, [-1, -0.1 / (1 / 5 + 0.01)], rtol=1e-9)


def test_a_wall_that_a_ball_cannot_meet_is_called_infeasible(solver):
    filt = point_filter(SQUARE, 5.0, inputs=cj.Ball(1.0), dt=0.02, solver=solver)
    out = filt([0, 0, 4.89, 0], [1, 3])
    assert out.status == cj.Status.INFEASIBLE
    np.testing.assert_allclose(out.u, [-1, 0], atol=1e-9)


def test_a_ball_out_of_reach_is_infeasible_for_any_nominal_input():
    # On the slanted wall's boundary the brake is 1.2 to 2 times the ball.
    filt = point_filter(hexagon(), 1.0, inputs=cj.Ball(1.0), dt=0.1)
    rng, normal = np.random.default_rng(0), np.full((1, 2), 0.5**0.5)
    speeds = 1.05 * rng.uniform(1.2, 2, (2000, 1))
    positions = (np.pi / 2**0.5 - 0.1001 - speeds) * normal + [-0.7, 0.7]
    out = jax.vmap(filt)(np.c_[positions, speeds * normal], 3 * rng.normal(size=(2000, 2)))
    assert np.all(out.status == cj.Status.INFEASIBLE)


def test_a_solver_that_is_cut_off_returns_the_brake(solver):
    out = arm_filter(solver=type(solver)(max_iterations=0))(
        x := jnp.array([1.5, 0, 0.5, 1]), [900, 0]
    )
    assert out.status == cj.Status.ITERATION_LIMIT
    np.testing.assert_allclose(
        cj.systems.TwoLinkArm().acceleration(x, out.u), -10 * x[2:], rtol=1e-9
    )


def test_a_nan_spoils_only_its_own_lane(batched, solver):
    filt = arm_filter(1.0, inputs=cj.Box(1, 30), solver=solver)
    xs = 0.1 * filt.safe_set.sample(jax.random.key(0), 8)
    u_noms = 40 * jax.random.normal(jax.random.key(1), (8, 2))
    clean = batched(filt, xs, u_noms)
    xs, u_noms = xs.at[0, 1].set(jnp.nan).at[1, 2].set(jnp.inf), u_noms.at[2, 0].set(jnp.nan)
    out = batched(filt, xs, u_noms)
    assert (out.status[:3] == cj.Status.NOT_FINITE).all() and clean.ok.all()
    assert ((out.u >= 1) & (out.u <= 30)).all()
    np.testing.assert_array_equal(out.u[3:], clean.u[3:])
    for i in range(8):
        np.testing.assert_allclose(filt(xs[i], u_noms[i]).u, out.u[i], rtol=1e-12)
    slopes = jax.jit(jax.grad(lambda f: jax.vmap(f)(xs, u_noms).u.sum()))(filt)
    assert all(np.isfinite(slope).all() for slope in jax.tree.leaves(slopes))


def test_repeated_parallel_and_zero_walls_change_neither_values_nor_gradients(solver):
    def answer(offset, gamma, messy):
        normals = [[-1.0, -1.0], [1, 0], [0, 1]] + messy * [[-1, -1], [-2, -2], [-1, -1], [0, 0]]
        offsets = [offset, 0, 0] + messy * [offset, 2 * offset, offset + 1, 0]
        region = cj.Region.from_halfspaces(jnp.array(normals), jnp.array(offsets))
        return point_filter(region, gamma, solver=solver)([0.4, 0.4, 0.1, 0.1], [30, 10]).u[0]

    both = jax.jit(jax.value_and_grad(answer, (0, 1)), static_argnums=2)
    clean, messy = (jax.tree.leaves(both(1.0, 2.0, messy)) for messy in (False, True))
    assert clean[0] < 29 and clean[1] != 0
    np.testing.assert_allclose(messy, clean, rtol=1e-9)


@pytest.mark.parametrize("offset", [0.0, 1000.0])
def test_float32_slides_along_a_slanted_wall(solver, offset):
    turn = np.array([[0.8, 0.6], [-0.6, 0.8]])
    normals = np.r_[turn, -turn]
    region = cj.Region.from_halfspaces(normals, [0, 0, 60, 1] - normals @ [offset, offset])
    filt = point_filter(region, inputs=cj.Box(-9, 9), dt=0.01, solver=solver)

    def policy(t, x):
        return (0.5 - x[2:] @ turn[0]) * turn[0] - 5 * turn[1]

    run = cj.simulate(filt, policy, np.float32([*([1, 0.5] @ turn + offset), 0, 0]), t1=100.0)
    along, across = turn @ (np.array(run.xs[:, :2], float) - offset).T
    assert run.xs.dtype == np.float32 and len(run.ts) == 10_001
    assert run.safe and (run.statuses == 0).all()
    assert along[-1] > 45 and 0.045 < across[1000:].min() <= across[1000:].max() < 0.055


def test_strict_dtype_promotion(solver):
    with jax.numpy_dtype_promotion("strict"):
        filt = point_filter(
            ell(), velocity=cj.Ball(2.0), inputs=cj.Box(-5, 5), dt=0.05, solver=solver
        )
        x = filt.safe_set.sample(jax.random.key(0), 1)[0].astype(jnp.float32)
        out = jax.eval_shape(jax.jacrev(lambda x: filt(x, [1, 2]).u), x)
    assert out.dtype == jnp.float32


def test_traced_parameters_out_of_range_are_flagged():
    status = jax.vmap(lambda g: point_filter(SQUARE, g, dt=0.1)([0, 0, 0, 0], [0, 0]).status)
    assert status(jnp.array([2.0, 21.0, -1.0])).tolist() == [0, 4, 4]


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: cj.SafeSet(hexagon(), 0.0, 0.1), "gamma must be positive"),
        (lambda: cj.SafeSet(hexagon(), 1.0, -1), "epsilon must be positive"),
        (lambda: cj.SafeSet(hexagon(), np.nan), "gamma must be positive"),
        (lambda: cj.SafeSet(hexagon(), [1, 2]), "gamma must be a single number"),
        (lambda: cj.SafeSet(hexagon(), velocity=cj.Box(0, 1)), "0 strictly inside"),
        (lambda: arm_filter(dt=0.3), r"gamma \* dt must be at most 2"),
        (lambda: arm_filter(dt=0.0), "dt must be positive"),
        (lambda: arm_filter(union="mix"), "blend"),
        (lambda: arm_filter(inputs=cj.Box([0] * 3, [1] * 3)), "inputs must limit 2"),
        (lambda: arm_filter(inputs=(-1, 1)), "must be a Box"),
        (lambda: arm_filter()(np.zeros(3), np.zeros(2)), r"x must have shape \(4,\)"),
        (lambda: arm_filter()(np.zeros(4), np.zeros(3)), r"u_nom must have shape \(2,\)"),
        (lambda: cj.SafetyFilter(cj.systems.DoubleIntegrator(3), cj.SafeSet(ell())), "dimension 2"),
        (lambda: cj.Box(1, -1), "empty"),
        (lambda: cj.Polytope([[1], [-1]], [-2, 1]), "empty"),
        (lambda: cj.Ball(0), "radius must be positive"),
        (lambda: cj.Gains(alpha_weight=0), "alpha_weight"),
    ],
)
def test_bad_arguments_are_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()


@pytest.mark.parametrize("union", ["switch", "blend"])
def test_a_tolerated_dip_beside_an_inner_face_is_no_alarm(union):
    # Both cells share the floor, and the first misses q by less than the floor's barrier dips.
    region = cj.Region.box([3, 0], [4, 4]) | cj.Region.box([0, 0], [4, 1])
    out = point_filter(region, dt=0.05, union=union)([2.9999, 0.05, 0.5, -0.0005], [0.0, 0.0])
    assert out.ok and out.u[1] > 0
