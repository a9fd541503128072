"""Wheeled robots whose actuators lag, in a plant of the test's own and judged by shapely."""

import jax
import numpy as np
import pytest
import shapely
from test_wheels import BASE, DRIVE, DT, SALOON, outlines, quickly_compiled

import cbfjax as cj
from cbfjax.constraints import Inside

LAG, RUNS, STEPS = 0.2, 24, 10
FADING = np.exp(-np.linspace(0, DT, STEPS + 1) / LAG)[:, None, None]


def rolled(xs, vs, wheelbase=None):
    """The states along a hold with these velocities, by the trapezoid rule."""

    def integral(rates):
        return np.cumsum(rates[1:] + rates[:-1], axis=0) * DT / STEPS / 2

    turns = vs[..., 1] if wheelbase is None else vs[..., 0] * np.tan(vs[..., 1]) / wheelbase
    headings = np.vstack([xs[:, 2], xs[:, 2] + integral(turns)])
    places = xs[:, 0] + 1j * xs[:, 1] + integral(vs[..., 0] * np.exp(1j * headings))
    return np.dstack([places.real, places.imag, headings[1:], vs[1:]])


def designed(system, polygon, size, limits, lag=LAG):
    floor, world = cj.Region.box([0, 0], size), cj.Uncertainty(lag=lag)
    inside = Inside(cj.Body.footprint(polygon), floor)
    return cj.design(system, floor, **limits, dt=DT, constraints=[inside], uncertainty=world)


@pytest.mark.slow
def test_a_base_that_follows_its_commands_late_keeps_clear_and_reaches_the_wall():
    guard = cj.SetpointFilter(designed(cj.systems.DifferentialDrive(), BASE, [3, 2], DRIVE))
    call = quickly_compiled(jax.vmap(lambda x, v, acting: guard(x, velocity=v, acting=acting)))
    random, xs = np.random.default_rng(0), np.tile([1.5, 1, 0, 0, 0], (RUNS, 1))
    acting, wanted, paths = np.zeros((RUNS, 2, 2)), np.zeros((RUNS, 2)), []
    for _ in range(400):
        anew = random.random((RUNS, 1)) < np.geomspace(0.01, 0.5, RUNS)[:, None]
        wanted = np.where(anew, random.uniform([-1, -3], [2, 3], (RUNS, 2)), wanted)
        wanted[0] = 1, 0
        out = jax.device_get(call(xs, wanted, acting))
        assert out.ok.all()
        paths.append(rolled(xs, out.velocity + FADING * (xs[:, 3:] - out.velocity)))
        xs, acting = paths[-1][-1], out.acting
    states = np.reshape(paths, (-1, RUNS, 5))
    assert shapely.box(0, 0, 3, 2).covers(outlines(BASE, states[::2].reshape(-1, 5))).all()
    assert np.all(states[..., 3:] <= [1, 1.9]) and np.all(states[..., 3:] >= [-0.4, -1.9])
    assert states[:, 0, 3].max() > 0.9 and abs(xs[0, 3]) < 1e-3 and 3 - 0.35 - xs[0, 0] < 0.2


@pytest.mark.slow
def test_a_lagging_car_keeps_to_its_yard_and_its_grip():
    limits = {"inputs": cj.Box([-6, -0.6], [3, 0.6]), "velocity": cj.Box(-3, 10)}
    filt = designed(cj.systems.Car(2.6, 0.6, grip=5.0), SALOON, [60, 40], limits)
    call = quickly_compiled(jax.vmap(lambda x, u, acting: filt(x, u, acting=acting)))
    random, xs = np.random.default_rng(1), np.tile([20.0, 20, 0, 0, 0], (RUNS, 1))
    acting, wanted, paths = np.zeros((RUNS, 2)), np.zeros((RUNS, 2)), []
    for _ in range(400):
        anew = random.random((RUNS, 1)) < np.geomspace(0.01, 0.3, RUNS)[:, None]
        wanted = np.where(anew, random.uniform([-6, -1], [12, 1], (RUNS, 2)), wanted)
        wanted[0] = 3, 0
        out = jax.device_get(call(xs, wanted, acting))
        assert out.ok.all()
        gained = np.linspace(0, DT, STEPS + 1)[:, None, None] * out.u
        paths.append(rolled(xs, xs[:, 3:] + gained + LAG * (1 - FADING) * (acting - out.u), 2.6))
        xs, acting = paths[-1][-1], out.u + FADING[-1] * (acting - out.u)
    states = np.reshape(paths, (-1, RUNS, 5))
    speeds, steering = states[..., 3], states[..., 4]
    assert shapely.box(0, 0, 60, 40).covers(outlines(SALOON, states[::2].reshape(-1, 5))).all()
    assert 4 < np.max(speeds**2 * np.abs(np.tan(steering)) / 2.6) <= 5
    assert np.abs(steering).max() <= 0.6 and speeds.min() >= -3 and 9.5 < speeds.max() <= 10
    assert abs(xs[0, 3]) < 1e-3 and 60 - 3.5 - xs[0, 0] < 2.5


def test_a_start_leaves_room_for_the_lag():
    robot, x = cj.systems.DifferentialDrive(), np.array([1.0, 1, 0, 1, 0])
    prompt, late = (designed(robot, BASE, [3, 2], DRIVE, lag).safe_set for lag in (0, LAG))
    assert np.allclose(late.stop(x) - prompt.stop(x), [LAG, 0, 0])
    x[0] += 3 - 0.35 - prompt.stop(x)[0] - LAG / 2
    barrier = quickly_compiled(lambda one: one.barrier(x))
    assert barrier(late) < 0 < barrier(prompt)
