import jax.numpy as jnp
import numpy as np
import pytest
from scipy.spatial.distance import pdist

import cbfjax as cj
from cbfjax.policies import GoTo

POINT = cj.systems.DoubleIntegrator(2)


@pytest.fixture(scope="module")
def fleet():
    room, limits = cj.Region.box([-10, -10], [10, 10]), (cj.Ball(3.0), cj.Ball(2.0))
    filt = cj.design(POINT, room, inputs=limits[0], velocity=limits[1], dt=0.05, rule="bounded")
    return cj.Fleet(filt, 0.25)


def coasting(t, xs):
    return jnp.zeros((len(xs), 2))


def test_sixteen_robots_swap_places(fleet):
    angles = np.arange(16) * np.pi / 8
    places = 5 * np.stack([np.cos(angles), np.sin(angles)], axis=1)
    run = cj.simulate(fleet, GoTo(POINT, -places), np.hstack([places, 0 * places]), t1=15.0)
    xs = np.asarray(run.xs)
    least = min(pdist(states[:, :2]).min() for states in xs) - 0.5
    assert run.safe and np.all(run.statuses == cj.Status.SOLVED)
    assert 0 < run.min_clearance <= least + 1e-12
    assert np.linalg.norm(xs[-1, :, :2] + places, axis=1).max() < 0.02


@pytest.mark.slow
def test_each_robot_has_its_own_world_and_contacts_are_counted(fleet):
    head_on = [[-1, 0, 1, 0], [1, 0, -1, 0], [0, 5, 0, 0]]
    abreast = [[-1, 0, 1, 0], [-1, 2, 1, 0], [0, 5, 0, 0]]
    world = cj.Uncertainty(disturbance=0.01, spread={"mass": 0.1}, noise=1e-3, delay=0.1)
    options = {"t1": 2.0, "filtered": False, "uncertainty": world, "per_run": True, "chunk": 2}
    result = cj.evaluate(fleet, coasting, x0=[head_on, abreast], **options)
    assert result.per_run["contact"].tolist() == [True, False]
    assert (result.runs, result.unsafe, result.position_violations) == (2, 1, 0)
    assert result.min_clearance == pytest.approx(-0.5, abs=0.02)
    run = result.replay(1)
    assert len(np.unique(np.asarray(run.xs)[-1, :, 3])) == 3 and run.clearances.shape == (41, 3)


def test_what_a_fleet_cannot_do_is_refused(fleet):
    for call, message in (
        (lambda: cj.simulate(fleet, coasting, [0.0] * 4), r"\(robots, 4\)"),
        (lambda: cj.evaluate(fleet, coasting), "Give x0"),
        (lambda: cj.falsify(fleet, coasting), "fleet.filter"),
        (lambda: cj.tune(fleet, coasting), "fleet.filter"),
        (lambda: GoTo(POINT, np.zeros((3, 2)))(0.0, np.zeros(4)), "a state for each goal"),
    ):
        with pytest.raises(ValueError, match=message):
            call()
