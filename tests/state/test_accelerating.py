"""Obstacles with a bound on their acceleration."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cbfjax as cj

DT, MOST = 0.05, 4.0


@functools.cache
def car(**options):
    avoid, road = cj.constraints.Avoid(cj.Body.ball(1.0)), cj.Region.box([-50], [2000])
    limits = dict(inputs=cj.Box(-MOST, MOST), velocity=cj.Box(-1, 30), dt=DT, stand_off=0.05)
    return cj.design(cj.systems.DoubleIntegrator(1), road, **limits, constraints=[avoid], **options)


def lead_at(t):
    braked = np.clip(t - 40, 0, 20 / MOST)
    return 120 + 20 * (np.minimum(t, 40) + braked) - MOST * braked**2 / 2, 20 - MOST * braked


@functools.cache
def step():
    example = cj.Obstacles([[0.0], [0.0]], 0.0, acceleration=1.0, forward=[1.0])
    return cj.compile(car(), obstacles=example)


def gaps_behind(seen):
    """At 20 instants of each hold, and whether each call was ok."""
    x, s, gaps, oks = np.array([0.0, 20.0]), np.linspace(0, DT, 20), [], []
    for t in DT * np.arange(1100):
        place, speed = lead_at(t)
        out = step()(x, [MOST], dict(centres=[[place]], radii=2.0, **seen(speed)))
        gaps.append(lead_at(t + s)[0] - 3 - (x[0] + s * x[1] + s**2 * out.u[0] / 2))
        x = x + DT * np.array([x[1] + DT * out.u[0] / 2, out.u[0]])
        oks.append(out.ok)
    return np.array(gaps), np.array(oks)


def test_it_lies_between_trusting_a_velocity_and_ignoring_it():
    bounded = dict(acceleration=MOST, forward=[1.0])
    gaps, oks = gaps_behind(lambda speed: dict(velocities=[speed], **bounded))
    assert oks.all() and 0 <= gaps.min() < 0.1
    # It needs the difference of the two stopping distances, and the way of one hold.
    assert gaps[790, 0] < 20**2 / 2 * (1 / (0.95 * MOST) - 1 / MOST) + 20 * DT + 1.5
    assert gaps_behind(lambda speed: dict(velocities=[speed]))[0].min() < -0.1
    assert gaps_behind(lambda speed: {})[0][790, 0] > 50


def test_one_that_may_reverse_keeps_the_robot_farther_off_and_may_touch_it_at_rest():
    seen = dict(centres=[[20.0]], radii=2.0, acceleration=MOST)
    assert step()([0.0, 9.0], [0.0], seen | dict(forward=[1.0])).ok
    out = step()([0.0, 9.0], [0.0], seen)
    assert out.status == cj.Status.OBSTRUCTED and out.u[0] == pytest.approx(-MOST)
    touched = step()([17.5, 0.0], [MOST], seen)
    assert touched.ok and touched.u[0] == 0 and touched.clearance < -0.5


def test_one_with_no_such_bound_is_still_avoided_beside_it_and_a_nan_is_reported():
    seen = cj.Obstacles([[500.0]], 2.0, acceleration=1.0) | cj.Obstacles([[14.3]], 0.2)
    out = step()([0.0, 9.8], [MOST], seen)
    assert out.ok and out.u[0] < 0
    for bad in np.nan, -1.0:
        seen = dict(centres=[[500.0]], radii=2.0, acceleration=bad)
        assert step()([0.0, 1.0], [MOST], seen).status == cj.Status.NOT_FINITE


def test_an_old_reading_covers_all_that_it_can_have_done():
    old = cj.Obstacles([[1.0, 0.0]], 0.5, [[2.0, 0.0]], acceleration=3.0).aged(2.0)
    assert np.allclose(old.centres, [[5, 0]]) and old.radii == 6.5 and old.speed == 6


def test_bad_input_names_its_cause():
    with pytest.raises(ValueError, match="Give acceleration="):
        cj.Obstacles([[1.0]], 0.5, forward=[1.0])
    with pytest.raises(ValueError, match="cannot be negative"):
        cj.Obstacles([[1.0]], 0.5, acceleration=-1.0)
    seen = cj.Obstacles([[90.0]], 0.5, acceleration=1.0)
    with pytest.raises(ValueError, match="give them at the call"):
        cj.constraints.Avoid(cj.Body.ball(1.0), seen)
    with pytest.raises(ValueError, match="comes to rest"):
        car(rule="brake")([0.0, 0.0], [0.0], seen)
    with pytest.raises(ValueError, match="Leave jerk out"):
        guard = cj.SetpointFilter(car(), jerk=20.0)
        guard(guard.start([0.0, 0.0]), velocity=[1.0], obstacles=seen)


@pytest.mark.slow
def test_a_run_has_a_gradient_by_the_bound():
    filt = car()

    @jax.jit
    @functools.partial(jax.value_and_grad, has_aux=True)
    def progress(most):
        def lead(t):
            place = jnp.reshape(30 + 10 * t, (1, 1))
            return cj.Obstacles.boxes(place, 2.0, velocities=10.0, acceleration=most, forward=1.0)

        run = cj.simulate(filt, lambda t, x: [MOST], [0.0, 10.0], 5.0, step=DT, obstacles=lead)
        return run.xs[-1, 0], run.safe

    (_, safe), slope = progress(5.0)
    measured = (progress(5.0 + 1e-6)[0][0] - progress(5.0 - 1e-6)[0][0]) / 2e-6
    assert safe and measured < -0.1 and slope == pytest.approx(float(measured), rel=1e-3)
