"""The filter against the paper's program, assembled apart and solved by DAQP or SLSQP."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import minimize

import cbfjax as cj
from benchmarks import reference
from benchmarks.cases import arm_filter, ell, point_filter, ring

DIAMOND = cj.Polytope([[1, 1], [1, -1], [-2, 2], [-1, -1], [0, 0], [1, 1]], [9, 9, 18, 9, 1, 9])
LOW_GAINS = cj.Gains(alpha_min=0.5, alpha_weight=3.0, m_min=0.7, m_weight=0.2)
CASES = {
    "arm": lambda **o: arm_filter(**o),
    "arm, low gains": lambda **o: arm_filter(gains=LOW_GAINS, **o),
    "arm, held": lambda **o: arm_filter(1.0, dt=0.01, inputs=cj.Box([-20, -np.inf], 15), **o),
    "blend": lambda **o: point_filter(ring(), gains=LOW_GAINS, **o),
    "blend, held": lambda **o: point_filter(
        ell(), velocity=cj.Box(-2, 2.2), inputs=DIAMOND, dt=0.05, union="blend", **o
    ),
    "switch": lambda **o: point_filter(ring(), velocity=DIAMOND, union="switch", **o),
    "switch, held": lambda **o: point_filter(ring(), dt=0.2, gains=LOW_GAINS, **o),
}


def hard_cases(filt, count=256):
    """Safe states, and nominal inputs of every size."""
    rng = np.random.default_rng(0)
    u_noms = rng.normal(size=(count, filt.system.m)) * 10 ** rng.uniform(0, 3, (count, 1))
    return filt.safe_set.sample(jax.random.key(0), count), u_noms


def assert_matches(out, expected, u_noms):
    actual, expected = np.c_[out.u, out.alpha, out.m], np.array(expected)
    assert out.ok.all() and (np.abs(out.u - u_noms).max(axis=1) > 1e-3).mean() > 0.2
    error = np.abs(actual - expected) / np.maximum(np.abs(expected), 1)
    assert error.max() < 1e-6


@pytest.mark.parametrize("case", CASES)
def test_agrees_with_daqp(batched, solver, case):
    filt = CASES[case](solver=solver)
    dynamics = reference.arm_dynamics if "arm" in case else reference.point_dynamics
    xs, u_noms = hard_cases(filt)
    expected = [
        reference.filter_answer(filt, *one, dynamics) for one in zip(xs, u_noms, strict=True)
    ]
    assert_matches(batched(filt, xs, u_noms), expected, u_noms)


def test_general_cost(batched, solver):
    def cost(x, u_nom, numpy=jnp):
        weight = numpy.array([[2 + x[0] ** 2, 0.5], [0.5, 1.0]])
        return weight, -2 * weight @ u_nom + x[2:]

    filt = point_filter(ell(), dt=0.05, cost=cost, solver=solver)
    xs, u_noms = hard_cases(filt)
    expected = [
        reference.filter_answer(filt, x, u, reference.point_dynamics, cost(np.array(x), u, np))
        for x, u in zip(xs, u_noms, strict=True)
    ]
    assert_matches(batched(filt, xs, u_noms), expected, u_noms)


def test_a_large_map_finds_the_cells_that_a_full_scan_does(batched):
    pillars = [[(x, y), (x + 1, y + 0.3), (x + 0.4, y + 1)] for x in (1, 4, 7) for y in (1, 4)]
    region = cj.Region.from_polygon([(0, 0), (9, 0), (9, 6), (0, 6)], pillars)
    filt = point_filter(region, dt=0.05)
    xs, u_noms = hard_cases(filt)
    expected = [
        reference.filter_answer(filt, x, u, reference.point_dynamics)
        for x, u in zip(xs, u_noms, strict=True)
    ]
    assert len(region.cells) > 12
    assert_matches(batched(filt, xs, u_noms), expected, u_noms)


@pytest.mark.parametrize("dt", [None, 0.1])
@pytest.mark.parametrize("union", ["blend", "switch"])
def test_balls_are_exact(batched, solver, dt, union):
    filt = point_filter(
        ell(), 2.0, 0.1, cj.Ball(2.0), inputs=cj.Ball(4.2), dt=dt, union=union, solver=solver
    )
    xs, u_noms = hard_cases(filt, 512)
    out = batched(filt, xs, u_noms)
    assert out.ok.all() and np.linalg.norm(out.u, axis=1).max() <= 4.2
    step, checked = dt or 0.0, 0
    for x, u_nom, u, alpha, m in zip(
        *map(np.array, (xs, u_noms, out.u, out.alpha, out.m)), strict=True
    ):
        cells = reference.cell_barriers(filt.safe_set)
        levels = np.array([min(w @ x + b) for w, b in cells])
        if np.linalg.norm(u_nom) > 30 or (union == "switch" and levels.min() >= 0):
            continue

        def slacks(z, x=x, cells=cells, levels=levels):
            a, v, rate = z[:2], x[2:], np.r_[x[2:] + step / 2 * z[:2], z[:2]]
            walls = [
                w @ rate + z[2] * (w @ x + b) + z[3] * (levels.max() - level)
                for (w, b), level in zip(cells, levels, strict=True)
                if union == "blend" or level >= 0
            ]
            speed = 4 - (v + step * a) @ (v + step * a) if dt else z[2] * (4 - v @ v) / 2 - v @ a
            return np.concatenate([*walls, [speed, 4.2**2 - a @ a]])

        bounds = [(None, None)] * 2 + [(10, 10) if dt else (40, None), (40, None)]
        best = minimize(
            lambda z, u_nom=u_nom: (np.sum((z[:2] - u_nom) ** 2) + z[2] ** 2 + z[3] ** 2) / 100,
            [0, 0, bounds[2][0], 40],
            method="SLSQP",
            bounds=bounds,
            constraints={"type": "ineq", "fun": slacks},
            options={"ftol": 1e-13},
        )
        assert slacks(np.r_[u, alpha, m]).min() > -1e-9
        np.testing.assert_allclose(u, best.x[:2], atol=2e-3)
        checked += 1
    assert checked > 100
