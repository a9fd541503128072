"""Ellipsoids, intersections, and the brake that they bound."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import cbfjax as cj
from benchmarks.hostile import coast, excess

LIMITS = cj.Box([-1, -2], [3, 1]) & cj.Ball([2.5, 1.8])
LINE = cj.Region.box([-1e3, -1e3], [1e3, 1e3])
speeds = st.floats(-30, 30)


@jax.jit
def braked(gamma, x):
    safe_set = cj.SafeSet(LINE, gamma, 0.01, braking=LIMITS)
    a = cj.SafetyFilter(cj.systems.DoubleIntegrator(2), safe_set, dt=0.05).brake(x)
    return a, safe_set.stop(x), safe_set.stop(coast(x, a, 0.05))


@given(speeds, speeds, st.floats(0.1, 40), st.sampled_from([1.0, 0.01]))
def test_the_held_brake_keeps_the_stopping_point_and_stays_in_its_set(vx, vy, gamma, scale):
    a, before, after = braked(gamma, jnp.array([1.0, 2.0, scale * vx, scale * vy]))
    np.testing.assert_allclose(after, before, rtol=1e-12, atol=1e-12)
    assert excess(LIMITS, a) <= 1e-12


def test_the_stopping_distance_is_that_of_constant_deceleration():
    safe_set = cj.SafeSet(LINE, 1e4, 0.01, braking=LIMITS)
    np.testing.assert_allclose(safe_set.stop([0, 0, 4.0, 0]), [4**2 / 2, 0], atol=1e-6)
    np.testing.assert_allclose(safe_set.stop([0, 0, -4.0, 0]), [-(4**2) / 5, 0], atol=1e-6)
    np.testing.assert_allclose(cj.SafeSet(LINE, 2.0).stop([0, 0, 4.0, 0]), [2, 0])


def test_the_paper_filter_projects_on_an_intersection():
    from scipy.optimize import minimize

    safe_set = cj.SafeSet(LINE, 1e-3, 1e-3, velocity=cj.Box(-9, 9) & cj.Ball([9.0, np.inf]))
    filt = cj.SafetyFilter(cj.systems.DoubleIntegrator(2), safe_set, LIMITS, dt=0.05)
    inside = {"type": "ineq", "fun": lambda u: 1 - np.sum((u / [2.5, 1.8]) ** 2)}
    for wanted in np.random.default_rng(0).normal(0, 3, (12, 2)):
        best = minimize(
            lambda u, w=wanted: np.sum((u - w) ** 2),
            [0, 0],
            bounds=[(-1, 3), (-2, 1)],
            constraints=inside,
            tol=1e-13,
        )
        np.testing.assert_allclose(filt(np.zeros(4), wanted).u, best.x, atol=1e-5)
    assert cj.certify(filt).verdict == "proved"


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: cj.Ball([1.0, 0.0]), "positive"),
        (lambda: cj.Ball([np.inf, np.inf]), "finite"),
        (lambda: cj.SafeSet(LINE, velocity=cj.Ball([1, 2, 3])), "2 components"),
        (lambda: cj.SafeSet(LINE, braking=cj.Box(0, 1)), "0 strictly inside"),
        (lambda: cj.SafeSet(LINE, constraints=[lambda q: q]), "cbfjax.constraints"),
        (
            lambda: cj.SafetyFilter(
                cj.systems.DoubleIntegrator(2), cj.SafeSet(LINE, braking=LIMITS)
            ),
            "dt",
        ),
        (lambda: cj.design(cj.systems.CartPole(), LINE, dt=0.1, rule="bounded"), "underactuated"),
        (
            lambda: cj.design(cj.systems.DoubleIntegrator(2), LINE, epsilon=1, stand_off=1),
            "only one",
        ),
    ],
)
def test_bad_settings_are_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()
