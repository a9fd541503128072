"""Every kind traces in float32 beside float64 parameters, with nothing promoted unasked."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cbfjax as cj
from benchmarks.cases import ell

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
