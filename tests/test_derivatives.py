import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx
from jax.flatten_util import ravel_pytree

import cbfjax as cj
from benchmarks.cases import HEXAGON_NORMALS, HEXAGON_OFFSETS, ell, paper_policy, point_filter

ARM, unflatten = ravel_pytree(
    {
        "x": jnp.array([1.2, 1.1, 0.9, 1.5]),
        "u_nom": jnp.array([260.0, 130.0]),
        "gamma": 3.0,
        "epsilon": 0.1,
        "normals": HEXAGON_NORMALS,
        "offsets": HEXAGON_OFFSETS,
        "masses": jnp.array([1.1, 0.9]),
    }
)


def arm_from(flat, **options):
    p = unflatten(flat)
    region = cj.Region.from_halfspaces(p["normals"], p["offsets"])
    safe_set = cj.SafeSet(region, p["gamma"], p["epsilon"])
    return cj.SafetyFilter(cj.systems.TwoLinkArm(p["masses"]), safe_set, **options), p


def differences(function, point, step=1e-6):
    function, nudges = jax.jit(function), step * np.eye(len(point))
    return np.stack([(function(point + d) - function(point - d)) / (2 * step) for d in nudges], -1)


def assert_both_modes_match(function, point):
    expected = differences(function, point)
    for jacobian in jax.jacfwd, jax.jacrev:
        np.testing.assert_allclose(
            jax.jit(jacobian(function))(point), expected, rtol=1e-5, atol=1e-6
        )
    return expected


@pytest.mark.parametrize("dt", [None, pytest.param(0.01, marks=pytest.mark.slow)])
def test_input(solver, dt):
    def answer(flat):
        filt, p = arm_from(flat, dt=dt, solver=solver)
        return filt(p["x"], p["u_nom"]).u

    slopes = unflatten(np.abs(assert_both_modes_match(answer, ARM)).max(axis=0))
    assert all(slope.max() > 1e-3 for slope in slopes.values())


@pytest.mark.slow
def test_rollout_of_200_steps(solver):
    def end(flat):
        filt, p = arm_from(flat, dt=0.005, solver=solver)
        run = cj.simulate(
            filt, lambda t, x: paper_policy(t, x) + p["u_nom"] / 5, p["x"] / 2, t1=1.0
        )
        return jnp.concatenate([run.xs[200], run.xs.mean(axis=0)])

    slopes = unflatten(np.abs(assert_both_modes_match(end, ARM)).max(axis=0))
    assert not [name for name, slope in slopes.items() if slope.max() < 1e-5]


@pytest.mark.slow
def test_adaptive_rollout():
    def end(gamma):
        filt = point_filter(cj.Region.box([-1], [1]), gamma[0])
        return cj.simulate(filt, lambda t, x: [3.0], [0.0, 0.0], t1=1.0, tolerance=1e-11).xs[-1, 0]

    point = jnp.array([2.0])
    np.testing.assert_allclose(jax.grad(end)(point), differences(end, point, 1e-4), rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("x", "union"),
    [
        ([3.2, 0.9, -0.4, 0.05], "blend"),
        ([2.0, 0.5, 1.19, 0.1], "switch"),
        ([5.0, 2.0, 0.3, 1.0], "switch"),
    ],
    ids=["wall and ball", "two balls", "fallback"],
)
def test_balls_and_the_fallback_to_second_order(x, union):
    def answer(p):
        filt = point_filter(
            ell(), p[6], 0.1, cj.Ball(p[7]), inputs=cj.Ball(p[8]), dt=0.05, union=union
        )
        return filt(p[:4], p[4:6]).u

    point = jnp.array([*x, 9.0, 7.0, 2.0, 1.2, 3.0])
    assert np.linalg.norm(answer(point)) == pytest.approx(3)
    slope = jax.jit(jax.jacrev(answer))
    np.testing.assert_allclose(slope(point), differences(answer, point), rtol=1e-5, atol=1e-6)
    curvature = jax.jit(jax.hessian(answer))(point)
    np.testing.assert_allclose(curvature, differences(slope, point), rtol=1e-4, atol=1e-5)


@pytest.mark.slow
def test_finite_at_kinks(solver):
    """At rest, on a wall with no multiplier, in a corner, between tied cells, and on a limit."""
    filt = point_filter(ell(), 2.0, 0.125, cj.Ball(9.0), inputs=cj.Box(-4, 4), solver=solver)
    edge = 0.0625
    xs = jnp.array(
        [[1, 0.5, 0, 0], [1, edge, 0, 0], [edge, edge, 0, 0], [3.5, edge, 0, 0], [1, 0.5, 0, 0]]
    )
    u_noms = jnp.array([[0, 0], [0, 0], [-1, -1], [0, -1], [4.0, 0]])
    slopes = jax.jit(jax.grad(lambda f, x, u: jax.vmap(f)(x, u).u.sum(), (0, 1, 2)))(
        filt, xs, u_noms
    )
    assert all(np.isfinite(slope).all() for slope in jax.tree.leaves(slopes))


class EquinoxPolicy(eqx.Module):
    net: eqx.nn.Linear
    filt: cj.SafetyFilter

    def __call__(self, x):
        return self.filt(x, 30 * self.net(x)).u


@pytest.mark.slow
def test_inside_an_equinox_model_with_a_region_and_mass_for_each_member():
    def member(width, mass):
        safe_set = cj.SafeSet(cj.Region.box([-1, -1], jnp.stack([width, width])), 2.0, 0.1)
        filt = cj.SafetyFilter(cj.systems.DoubleIntegrator(2, mass), safe_set, dt=0.05)
        return EquinoxPolicy(eqx.nn.Linear(4, 2, key=jax.random.key(0)), filt)

    widths, masses, x = (
        jnp.array([0.5, 0.6, 9.0]),
        jnp.array([1.0, 2.0, 3.0]),
        jnp.array([0.4, 0.4, 0.05, 0.05]),
    )
    models = jax.vmap(member)(widths, masses)
    models = eqx.tree_at(lambda m: m.net.bias, models, jnp.ones((3, 2)))
    together = jax.jit(jax.vmap(jax.value_and_grad(lambda model: model(x).sum())))(models)
    # On both walls, u = mass·(α·B − γ·v)/(1 + γ·dt/2) with α = 1/dt.
    expected = 2 * masses * (20 * (2 * (widths - 0.4) - 0.15) - 0.1) / 1.05
    np.testing.assert_allclose(together[0][:2], expected[:2])
    np.testing.assert_allclose(
        together[1].filt.system.mass, [*(expected / masses)[:2], 0], atol=1e-12
    )
    np.testing.assert_allclose(together[1].net.bias, [[0, 0], [0, 0], [30, 30]], atol=1e-12)


@pytest.mark.slow
def test_inside_a_flax_model():
    filt = point_filter(ell(), dt=0.05, inputs=cj.Ball(2.0))

    class FlaxPolicy(nnx.Module):
        def __init__(self):
            self.net = nnx.Linear(4, 2, param_dtype=jnp.float64, rngs=nnx.Rngs(0))

        def __call__(self, xs):
            return jax.vmap(filt)(xs, 9 * self.net(xs)).u

    structure, state = nnx.split(FlaxPolicy())
    weights, restore = ravel_pytree(state)
    xs = filt.safe_set.sample(jax.random.key(0), 4) * jnp.array([[1, 1, 0.1, 0.1]])

    def loss(weights):
        return jnp.sum(nnx.merge(structure, restore(weights))(xs)[:, 0] ** 2)

    assert np.abs(assert_both_modes_match(loss, weights)).max() > 0.01
    assert np.isfinite(jax.jit(jax.hessian(loss))(weights)).all()


@pytest.mark.slow
def test_smoothed_gradient_through_the_filter():
    def push(solver, u_nom):
        filt = point_filter(
            ell(), inputs=cj.Box(-1, np.inf), velocity=cj.Ball(3.0), dt=0.05, solver=solver
        )
        return filt([1, 0.5, 0, 0], jnp.stack([u_nom, 0])).u[0]

    value, slope = jax.value_and_grad(push, 1)(cj.solvers.Qpax(target_kappa=0.01), -1.1)
    assert value == -1 and 0.1 < slope < 0.5
