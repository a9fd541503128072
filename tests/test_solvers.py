import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.test_util import check_grads

import cbfjax as cj
from benchmarks.reference import solve_qp
from cbfjax._kernel import fits_in_kernel, in_kernel
from cbfjax._kernel.settings import why_no_loop
from cbfjax._solvers.problem import NormBound, Problem

solve_all = jax.jit(lambda solver, *problems: jax.vmap(solver.solve)(*problems))


def random_problems(seed, count=64, size=4, rows=12):
    """Feasible problems, with repeated, parallel, opposed, all-zero and infinite rows."""
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(count, size, size))
    p = root @ root.transpose(0, 2, 1) + 0.1 * np.eye(size)
    g = rng.normal(size=(count, rows, size))
    g[:, 1], g[:, 2], g[:, 3], g[:, 4] = g[:, 0], 3 * g[:, 0], -g[:, 0], 0
    h = np.einsum("crs,cs->cr", g, rng.normal(size=(count, size))) + rng.random((count, rows))
    h[:, 1], h[:, 5] = h[:, 0], np.inf
    return p, 10 * rng.normal(size=(count, size)), g, h


@pytest.mark.parametrize("kind", [cj.solvers.ActiveSet, cj.solvers.Qpax])
@given(seed=st.integers(0, 2**32 - 1))
def test_agrees_with_daqp(kind, seed):
    problems = random_problems(seed)
    solution = solve_all(kind(), *problems)
    assert solution.ok.all()
    expected = [solve_qp(*problem) for problem in zip(*problems, strict=True)]
    np.testing.assert_allclose(solution.z, expected, rtol=1e-8, atol=1e-8)


@jax.jit
@jax.vmap
def solve_in_ellipsoids(p, q, g, h, a, b):
    balls = NormBound(a[:4], b[:4], jnp.asarray(2.0)), NormBound(a[4:], b[4:], jnp.asarray(1.0))
    return in_kernel(cj.solvers.ActiveSet()._minimise, Problem(p, q, g, h, balls))


@given(seed=st.integers(0, 2**32 - 1))
def test_norm_bounds_give_daqps_answer_for_their_tangent_planes(seed):
    """Those planes only relax the problem, so a feasible point that is best there is the best."""
    rng = np.random.default_rng(seed)
    p, q = (
        rng.uniform(0.5, 2, (32, 4)),
        rng.normal(size=(32, 4)) * np.geomspace(0.1, 99, 32)[:, None],
    )
    g, h = rng.normal(size=(32, 9, 4)), rng.uniform(0.1, 2, (32, 9))
    a, b = rng.normal(size=(32, 6, 4)), rng.uniform(-0.5, 0.5, (32, 6))
    a[:, :4] = np.eye(4) * rng.uniform(0.3, 8, (32, 1, 4))
    answers = solve_in_ellipsoids(p, q, g, h, a, b)
    assert (answers.status == 0).all() and (answers.active >= 9).any(axis=1).mean() > 0.3
    for i, z in enumerate(np.array(answers.z)):
        rows, levels = [*g[i]], [*h[i]]
        for part, radius in (slice(4), 2), (slice(4, 6), 1):
            w = a[i, part] @ z + b[i, part]
            assert np.linalg.norm(w) <= radius
            rows.append(w @ a[i, part])
            levels.append(radius * np.linalg.norm(w) - w @ b[i, part])
        expected = solve_qp(np.diag(p[i]), q[i], rows, levels)
        np.testing.assert_allclose(z, expected, atol=1e-8 * (1 + np.abs(q[i]).max()))


@pytest.mark.parametrize("rows", [3, 12])
def test_a_row_that_overflows_is_not_dropped(rows):
    g = np.ones((rows, 2))
    g[1] = np.inf, 0
    assert not cj.solvers.ActiveSet().solve(np.eye(2), [-1, 1], g, np.ones(rows)).ok


def test_a_large_problem_stays_in_the_native_loop():
    p, q, g, h = random_problems(5, count=4, size=12, rows=300)
    p[0] *= np.eye(12)
    ball = NormBound(jnp.eye(12), jnp.zeros(12), jnp.asarray(9.0))
    problem = Problem(p[0], q[0], g[0], h[0], (ball,))
    assert fits_in_kernel(cj.solvers.ActiveSet()._minimise, problem) == (why_no_loop() is None)
    expected = [solve_qp(*problem) for problem in zip(p, q, g, h, strict=True)]
    solution = solve_all(cj.solvers.ActiveSet(), p, q, g, h)
    np.testing.assert_allclose(solution.z, expected, atol=1e-8)


def test_float32(solver):
    problems = random_problems(0, count=512)
    solution = solve_all(solver, *(part.astype(np.float32) for part in problems))
    assert solution.z.dtype == np.float32 and solution.ok.all()
    np.testing.assert_allclose(solution.z, solve_all(solver, *problems).z, atol=5e-3)


def test_many_rows_through_one_point(solver):
    p, q, g, _ = random_problems(1)
    solution = solve_all(solver, p, q, g[:, 5:], g[:, 5:] @ np.array([1.0, -2, 0, 3]))
    expected = [solve_qp(p[i], q[i], g[i, 5:], g[i, 5:] @ [1, -2, 0, 3]) for i in range(len(p))]
    assert solution.ok.all()
    np.testing.assert_allclose(solution.z, expected, atol=1e-7)


@pytest.mark.parametrize("name", ["HS21", "HS35", "HS118", "HS268", "QPTEST"])
def test_published_optima(shared_data, solver, name):
    data = json.loads((shared_data / "qp/maros_meszaros.json").read_text())[name]
    p, q, a, lower, upper = (np.array(data[key]) for key in "PqAlu")
    h = np.r_[upper, -lower]
    z, ok, _ = solver.solve(p, q, np.vstack([a, -a]), np.where(h >= 1e20, np.inf, h))
    z = np.array(z)
    assert ok and (np.vstack([a, -a]) @ z <= h + 1e-8).all()
    value = z @ p @ z / 2 + q @ z + data["r"]
    assert value == pytest.approx(data["published_optimum"], rel=1e-7, abs=1e-6)


def test_unsolvable_problems_are_flagged_and_their_neighbours_are_not(solver):
    p, q, g, h = random_problems(2)
    h[0, 3] = -h[0, 0] - 1
    h[1, 4], h[2, 6], q[3, 0], g[4, 7, 0], h[5, 8], p[6] = (
        -1,
        -np.inf,
        np.nan,
        np.nan,
        np.nan,
        -p[6],
    )
    ok = solve_all(solver, p, q, g, h).ok
    assert not ok[:7].any() and ok[7:].all()


def test_iteration_cap(solver):
    solution = solve_all(type(solver)(max_iterations=1), *random_problems(3))
    cut_off = solution.status == cj.Status.ITERATION_LIMIT
    assert cut_off.mean() > 0.8 and not solution.ok[cut_off].any()


@pytest.mark.parametrize("jacobian", [jax.jacfwd, jax.jacrev])
def test_derivative_by_the_constraint_matrix(solver, jacobian):
    """In closed form this is −4. qpax's default back end gives −16."""
    slope = jacobian(lambda g: solver.solve(jnp.eye(2), [-5.0, -1.0], g, [1.0]).z)
    assert slope(jnp.array([[1.0, 0.0]]))[1, 0, 1] == pytest.approx(-4)


@pytest.mark.parametrize("kappa", [1e-6, pytest.param(1e-9, marks=pytest.mark.slow)])
def test_a_small_kappa_smooths_by_just_that_much(kappa):
    def first(h):
        solver = cj.solvers.Qpax(target_kappa=kappa)
        return solver.solve(jnp.eye(2), [-1.0, -1.0], [[1.0, 0.0]], h[None]).z[0]

    gaps = np.sqrt(kappa) * np.array([-3, -1, 1, 3])
    expected = (1 - gaps / np.sqrt(gaps**2 + 4 * kappa)) / 2
    np.testing.assert_allclose(jax.vmap(jax.grad(first))(1 + gaps), expected, rtol=1e-2)


def test_smoothed_gradient_sees_a_constraint_early_and_keeps_the_value():
    def first(solver, h):
        return solver.solve(jnp.eye(2), [-0.9, -1.0], [[1.0, 0.0]], h[None]).z[0]

    value, slope = jax.value_and_grad(first, 1)(cj.solvers.Qpax(target_kappa=0.01), jnp.ones(()))
    # z − 0.9 + κ/(h − z) = 0 gives dz/dh = (1 − gap/√(gap² + 4κ))/2.
    assert slope == pytest.approx((1 - 0.1 / np.sqrt(0.05)) / 2, rel=1e-2)
    assert value == pytest.approx(0.9, abs=1e-12)


@pytest.mark.slow
def test_first_and_second_derivatives(solver):
    p, q, g, h = (part[0] for part in random_problems(4))
    minimiser = jax.jit(lambda *problem: solver.solve(*problem).z)
    check_grads(minimiser, (p, q, g[6:], h[6:]), order=2, eps=1e-6, atol=1e-5, rtol=1e-5)


def test_wrong_shapes_are_named():
    with pytest.raises(ValueError, match=r"g must have shape \(1, 2\)"):
        cj.solvers.ActiveSet().solve(np.eye(2), [1, 1], [[1, 0, 0]], [1])
