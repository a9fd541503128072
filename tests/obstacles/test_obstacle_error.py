"""Obstacles that are seen with an error."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cbfjax as cj
from benchmarks.studies.sensors import (
    ERROR,
    RADIUS,
    WORLD,
    disc,
    driven,
    noisy_ring,
    stepper,
    toward,
)
from cbfjax._uncertainty import sense


def test_a_noisy_ring_is_met_closely_and_calmly():
    gaps, statuses, jumps = noisy_ring(0, 600)
    assert gaps.min() > ERROR and not statuses.any()
    assert gaps[300:].max() < 0.1 and jumps < 0.1


@pytest.mark.parametrize("holds", [1, 7, 60])
def test_the_worst_error_makes_no_contact(holds):
    """The ball seems as far as the error allows, and then as near."""

    def misplaced(x, k):
        away = x[:2] / np.linalg.norm(x[:2]) * (ERROR if k // holds % 2 else -ERROR)
        return {"centres": [away], "radii": 0.5}

    xs, _, statuses = driven(stepper("points"), [-1.5, 0.4, 0, 1], toward([0, 0]), misplaced, 300)
    gaps = np.linalg.norm(xs[:, :2], axis=1) - 0.5 - RADIUS
    assert 0 < gaps.min() < 3 * ERROR and (holds == 60 or not statuses.any())


def test_a_memory_bridges_lost_readings():
    ball = cj.Obstacles([[2.0, 0.0]], 0.5)
    lost, held = cj.Obstacles([[0.0, 0.0]], 0.0, mask=False), [cj.Memory(ball, 0.1, 0.05)]

    def forgetful(x, k):
        return lost if k % 5 > 2 else ball

    def remembered(x, k):
        held[0] = held[0].update(forgetful(x, k))
        return held[0].obstacles

    for sensor, touches in (forgetful, True), (remembered, False):
        xs, _, statuses = driven(stepper("points"), np.zeros(4), toward([2, 0]), sensor, 200)
        assert (xs[:, 0].max() > 1.5 - RADIUS) == touches == statuses.any()
    assert held[0].update(None).update(None).update(None).obstacles.mask.any()
    assert not held[0].update(lost).obstacles.mask.any()
    with pytest.raises(ValueError, match="count and kind"):
        held[0].update(ball | ball)


def test_obstacles_grow_with_age():
    aged = cj.Obstacles([[1.0, 0.0]], 0.3, [[0.0, 2.0]], speed=1.5).aged(0.2)
    assert np.allclose(aged.centres, [[1, 0.4]]) and np.allclose(aged.radii, 0.6)


def test_a_run_misplaces_obstacles_within_the_bound():
    truth = cj.Obstacles(np.zeros((4000, 2)), 0.1)
    shifts = np.linalg.norm(sense(WORLD, truth, jax.random.key(0)).centres, axis=1) / ERROR
    assert shifts.max() <= 1 and np.mean(shifts < 0.5) == pytest.approx(0.25, abs=0.03)


@pytest.mark.slow
def test_a_run_is_judged_against_the_truth():
    ball, push = cj.Obstacles([[2.0, 0.0]], 0.5), lambda t, x: jnp.array([2.0, -4 * x[1] - x[3]])
    run = cj.simulate(disc(), push, [0, 0, 0, 0], 6.0, obstacles=ball, uncertainty=WORLD)
    gaps = np.linalg.norm(run.xs[:, :2] - ball.centres, axis=1) - 0.5 - RADIUS
    assert run.safe and not run.statuses.any() and np.std(run.us[-40:, 0]) > 0.01
    assert run.min_clearance == pytest.approx(gaps.min(), abs=1e-3)


def test_it_is_certified_and_saved(tmp_path):
    filt = disc()
    assert cj.certify(filt).verdict == "proved" and filt.safe_set._bounds is None
    rougher = cj.certify(filt, cj.Uncertainty(obstacle_error=2 * ERROR))
    assert rougher.verdict == "refuted" and "obstacle_error" in str(rougher)
    cj.save_filter(filt, path := tmp_path / "filter.json")
    assert json.loads(path.read_text())["version"] == 3
    assert cj.load_filter(path).uncertainty.obstacle_error == ERROR


def test_bad_errors_are_refused():
    for bound in -0.1, np.nan, [0.1, 0.1]:
        with pytest.raises(ValueError, match="obstacle_error"):
            cj.Uncertainty(obstacle_error=bound)
    with pytest.raises(ValueError, match="Avoid"):
        cj.design(disc().system, disc().safe_set.region, dt=0.05, uncertainty=WORLD)
