"""The part of the way that no input can change, and things that are first seen on it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from test_wheels import DRIVE, quickly_compiled

import cbfjax as cj
from cbfjax.constraints import Avoid

DT, LAG, RADIUS, POLE = 0.05, 0.4, 0.1, 0.03
POINT, HALL = cj.systems.DoubleIntegrator(2), cj.Region.box([-30, -30], [30, 30])
LIMITS = dict(inputs=cj.Box(-3, 3), velocity=cj.Box(-2.5, 2.5), dt=DT)
OBSTRUCTED = cj.Status.OBSTRUCTED


def lagging(body, region=HALL, fixed=None, **world):
    world = cj.Uncertainty(lag=LAG, **world)
    return cj.design(POINT, region, **LIMITS, constraints=[Avoid(body, fixed)], uncertainty=world)


def held(x, acting, u, lag=LAG):
    """Positions along a hold, the state after it and the input that then acts: in closed form."""
    t = np.linspace(0, DT, 6)[:, None, None]
    gone, gap = -np.expm1(-t / lag), acting - u
    qs = x[:, :2] + x[:, 2:] * t + u * t**2 / 2 + gap * lag * (t - lag * gone)
    return qs, np.c_[qs[-1], x[:, 2:] + u * DT + gap * lag * gone[-1]], acting - gap * gone[-1]


@pytest.mark.parametrize("holds", [2, pytest.param(0, marks=pytest.mark.slow)])
def test_a_late_pole_is_either_reported_and_braked_for_or_never_touched(holds):
    filt, rng, runs = lagging(cj.Body.ball(RADIUS), delay=holds * DT), np.random.default_rng(3), 400

    def one(x, u_nom, pole, pending, acting):
        return filt(x, u_nom, cj.Obstacles(pole[None], POLE), pending, acting=acting)

    call, x = quickly_compiled(jax.vmap(one)), np.tile([0.0, 0, 1.5, -1.5], (runs, 1))
    poles = rng.uniform(0, 0.9, (runs, 1)) * [[1, -1]] + rng.uniform(0, 0.5, (runs, 1))
    poles[0] = 0.25, -0.25
    acting = np.tile([2.0, 2.0], (runs, 1))  # It is swerving toward them.
    pending, gaps, oks = np.repeat(acting[:, None], holds, axis=1), [], []
    for k in range(40):
        out = jax.device_get(call(x, 50 * (poles - x[:, :2]), poles, pending, acting))
        if not k:
            assert out.status[0] == OBSTRUCTED and out.u[0, 0] < -2.99
        pending = np.concatenate([pending, out.u[:, None]], axis=1)
        (qs, x, acting), pending = held(x, acting, pending[:, 0]), pending[:, 1:]
        gaps.append(np.linalg.norm(qs - poles[None], axis=2).min(axis=0) - RADIUS - POLE)
        oks.append(out.ok)
    gaps, oks = np.array(gaps), np.array(oks)
    assert gaps[oks].min() > 0 and np.mean(gaps.min(axis=0) < 0) > 0.1
    assert oks[:, oks[0]].all() and oks[0].mean() > 0.2 and gaps[:, oks[0]].min() < 0.05


@pytest.mark.slow
def test_a_measured_input_leaves_every_call_ok_under_a_range_of_lags():
    world = cj.Uncertainty(lag=(0.24, 0.32))
    diamond = cj.Region.from_polygon([(9, 0), (0, 9), (-9, 0), (0, -9)])
    filt = cj.design(POINT, diamond, **LIMITS, stand_off=0.004, uncertainty=world)
    call = quickly_compiled(jax.vmap(lambda x, acting: filt(x, np.full(2, 9.0), acting=acting)))
    x, acting = np.linspace(2, 4.2, 64)[:, None] * [[1, 1, 0, 0]], np.zeros((64, 2))
    for _ in range(120):  # It must brake for the wall while it is still gaining speed.
        out = jax.device_get(call(x, acting))
        qs, x, acting = held(x, acting, out.u, np.tile(world.lag, 32)[:, None])
        assert out.ok.all() and qs.sum(axis=2).max() < 9
    assert x[:, :2].sum(axis=1).min() > 8.7


@pytest.mark.slow
def test_a_body_brakes_for_a_late_thing_of_any_kind_and_may_leave_one_that_it_touches():
    body = cj.Body(lambda q: q[None] + jnp.array([[0, 0.05], [0, -0.05]]), 0.05, curvature=0.0)
    filt, angles = lagging(body), np.linspace(-np.pi, np.pi, 90, endpoint=False)
    call = quickly_compiled(lambda x, u, seen: filt(x, u, seen, acting=np.zeros(2)))

    def seen(kind, at=0.3):
        occupied = np.zeros((100, 60), bool)
        occupied[56, 30] = kind == "field"
        ranges = np.where((np.arange(90) == 0) & (kind == "scan"), 2.7, np.inf)
        # The lidar is ahead and looks back, so that the pole's shadow lies behind the robot.
        scan = cj.Obstacles.scan(ranges, angles, 9.0, (3.0, 0, 0))
        ball = cj.Obstacles([[at, 0]], POLE, mask=kind == "ball")
        return scan | ball | cj.Obstacles.occupancy(occupied, [-2.5, -1.5], 0.05, blind=True)

    cruising = np.array([0.0, 0, 2.4, 0])
    assert call(cruising, np.zeros(2), seen(None)).ok
    for kind in "ball", "field", "scan":
        out = call(cruising, np.zeros(2), seen(kind))
        assert out.status == OBSTRUCTED and out.u[0] < -2.99, kind
    out = call(np.zeros(4), np.array([2.0, 0]), seen("ball", -0.05))
    assert out.status == OBSTRUCTED and out.u[0] > 1.9


@pytest.mark.slow
def test_a_thin_wall_before_the_leading_point_is_outside_and_braked_for():
    outline = [(0, 0), (9, 0), (9, 9), (4.05, 9), (4.05, 3), (4, 3), (4, 9), (0, 9)]
    filt = lagging(cj.Body.ball(RADIUS), cj.Region.from_polygon(outline), cj.Obstacles([[2, 1]], 0))
    call = quickly_compiled(lambda x: filt(x, np.zeros(2), acting=np.zeros(2)))
    for x in [3.7, 6, 2.4, 0], [1.7, 1, 2.4, 0]:
        out = call(np.array(x))
        assert out.status == cj.Status.OUTSIDE and out.u[0] < -2.99
    assert call(np.array([3.7, 2, 2.4, 0])).ok


@pytest.mark.slow
@pytest.mark.parametrize(("lag", "holds", "at"), [(None, 1, 0.02), (0.6, 0, 0.15)])
def test_wheels_brake_for_a_late_pole(lag, holds, at):
    world, body = cj.Uncertainty(lag=lag, delay=holds * DT), cj.Body.ball(0.01)
    robot, pending = cj.systems.DifferentialDrive(), np.zeros((holds, 2))
    filt = cj.design(robot, HALL, **DRIVE, dt=DT, constraints=[Avoid(body)], uncertainty=world)
    x, acting = np.array([0, 0, 0, 0.9, 0]), lag and np.zeros(2)
    call = quickly_compiled(lambda seen: filt(x, np.zeros(2), seen, pending, acting=acting))
    out = call(cj.Obstacles([[at, 0]], 0.005))
    assert out.status == OBSTRUCTED and out.u[0] < -1.49
    assert call(cj.Obstacles([[-0.1, 0]], 0.005)).ok
