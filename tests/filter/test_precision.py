"""Every kind traces in float32 beside float64 parameters, with nothing promoted unasked."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cbfjax as cj
from benchmarks.cases import ell
from cbfjax._filter.data import problem_data

KINDS, BEADS = (
    cj.constraints,
    cj.Body(lambda q: jnp.stack([q, q + 0.05 + q**2 / 50]), 0.01, pairs=[(0, 1)]),
)
WORLD = cj.Uncertainty(disturbance=0.1, noise=0.001, delay=0.05)
CASES = {
    "ball": ([KINDS.Avoid(cj.Body.ball(0.1))], None),
    "body": (
        [
            KINDS.Avoid(BEADS),
            KINDS.Inside(BEADS, ell()),
            KINDS.SelfCollision(BEADS),
            KINDS.Function(jnp.sum),
        ],
        WORLD,
    ),
}


@pytest.mark.parametrize("name", CASES)
@pytest.mark.slow
def test_a_fleet_keeps_the_precision_of_its_states(name):
    constraints, world = CASES[name]
    limits = dict(
        inputs=cj.Box(-2, 2) & cj.Ball([2.5, 3]), velocity=cj.Box(-1, 1) & cj.Ball(1.2), dt=0.05
    )
    filt = cj.design(
        cj.systems.DoubleIntegrator(2), ell(), **limits, constraints=constraints, uncertainty=world
    )
    seen = cj.Obstacles.capsules([[1, 1]], [[2, 1]], 0.1, [[1, 0]], 0.5).padded(20)
    xs, us = jnp.zeros((50, 4), np.float32), jnp.zeros((50, 2), np.float32)
    with jax.numpy_dtype_promotion("strict"):
        out = jax.eval_shape(cj.Fleet(filt, 0.1), xs, us, seen, world and us[:, None])
    assert out.u.dtype == out.guard.dtype == out.clearance.dtype == np.float32


def pushed_at_a_wall(filt, x, steps=200):
    """The filter sees float32, and the plant is exact."""
    step, found = jax.jit(lambda x: filt(x, np.float32([4, 0]))), []
    for _ in range(steps):
        out = jax.device_get(step(x.astype(np.float32)))
        x = np.r_[x[:2] + 0.05 * x[2:] + 0.05**2 / 2 * out.u, x[2:] + 0.05 * out.u]
        found.append((x[0], out.ok))
    return np.transpose(found)


@pytest.mark.parametrize("rule", ["bounded", "brake"])
def test_float32_far_from_the_origin_keeps_inside_or_is_refused(rule):
    def designed(lower, upper):
        limits = dict(inputs=cj.Ball(4.0), velocity=cj.Ball(1.0), dt=0.05, stand_off=0.002)
        point, region = cj.systems.DoubleIntegrator(2), cj.Region.box(lower, upper)
        return cj.design(point, region, **limits, rule=rule)

    wall = 150_000.007  # which float32 rounds outward
    xs, oks = pushed_at_a_wall(designed([0, 0], [wall, 50]), np.array([wall - 3, 20, 0, 0]))
    assert oks.all() and wall - 0.5 < xs.max() < wall
    surveyed, x = designed([3e5, 4e6], [3e5 + 40, 4e6 + 30]), np.array([3e5 + 9, 4e6 + 9, 0, 0])
    with pytest.raises(ValueError, match="Subtract a nearby origin"):
        pushed_at_a_wall(surveyed, x)
    assert jax.eval_shape(surveyed, x, np.zeros(2)).u.dtype == np.float64


@pytest.mark.slow
def test_a_large_turn_rate_excuses_no_excess_of_a_small_speed():
    with jax.enable_x64(False):
        limits = dict(
            inputs=cj.Box([-2e-3, -4], [2e-3, 4]), velocity=cj.Box([-1e-3, -2], [1e-3, 2])
        )
        floor = cj.Region.box([0, 0], [0.01, 0.01])  # in kilometres
        filt = cj.design(cj.systems.DifferentialDrive(), floor, **limits, dt=0.05)
        states, x = filt.safe_set._states(), jnp.array([0.005, 0.005, 0, 1e-3, 1.5])
        now = problem_data(filt, states, x, jnp.zeros(2)).now
        (speed,) = states.speed_limits
        assert speed.guard(now.trying(jnp.zeros(2))).hard
        assert not speed.guard(now.trying(jnp.array([1e-5, 0]))).hard  # by 0.05% in a hold
