"""Runs among obstacles. Most tests share one filter, one horizon and one kind of obstacles."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cbfjax as cj
from cbfjax._simulate.crowd import Crowd
from cbfjax.policies import GoTo

POINT, ROOM, RADIUS = cj.systems.DoubleIntegrator(2), cj.Region.box([-5, -5], [5, 5]), 0.2


@pytest.fixture(scope="module")
def filt():
    avoid = cj.constraints.Avoid(cj.Body.ball(RADIUS))
    limits = {"inputs": cj.Ball(3.0), "velocity": cj.Ball(2.0)}
    return cj.design(POINT, ROOM, **limits, dt=0.05, constraints=[avoid])


def coasting(t, x):
    return jnp.zeros(2)


def unfiltered(filt, x0, centre, velocity, speed=0.0):
    ball = cj.Obstacles([centre], 0.01, [velocity], speed=speed)
    options = {"t1": 1.0, "filtered": False, "obstacles": ball, "chunk": 1}
    return cj.evaluate(filt, coasting, x0=np.array(x0, float), **options)


@pytest.mark.parametrize(
    ("x0", "centre", "velocity", "speed", "expected"),
    [
        ([0, 0, 1, 0], [0.5, 0], [0, 0], 0.0, (1, 0, 1)),
        ([0, 0, 1, 0], [0.5, 0], [0, 0], 1.0, (1, 0, 1)),
        ([0, 0, 0, 0], [0.5, 0], [-1, 0], 0.0, (0, 1, 1)),
        ([0, 0, 0, 0], [0.5, 0], [-1, 0], 1.0, (0, 1, 0)),
        ([0, 0, 1, 0], [0.5, 0.3], [0, 0], 0.0, (0, 0, 0)),
    ],
)
def test_contacts_are_counted_by_kind(filt, x0, centre, velocity, speed, expected):
    result = unfiltered(filt, x0, centre, velocity, speed)
    assert (result.contacts, result.contacts_at_rest, result.unsafe) == expected
    assert result.position_violations == 0
    assert result.min_clearance == pytest.approx(centre[1] - RADIUS - 0.01, abs=1e-9)


def test_a_contact_between_samples_is_seen(filt):
    result = unfiltered(filt, [0, 0, 0, 0], [-10.5, 0], [20, 0])
    run = result.replay(0)
    sampled = [np.linalg.norm(run.obstacles(t).centres[0]) for t in run.ts[9:13]]
    assert min(sampled) > RADIUS + 0.01
    assert result.unsafe == 1 and run.min_clearance == result.min_clearance < 0


def test_an_obstacle_that_is_not_finite_is_never_safe(filt):
    assert unfiltered(filt, [0, 0, 0, 0], [np.nan, 0], [0, 0]).failures == 1


@pytest.mark.slow
def test_a_crowd_touches_the_robot_only_at_rest_and_it_arrives(filt):
    crowd, goal = Crowd(8, [-5, -5], [5, 5], 0.3, 0.8), np.array([4.0, 4.0])
    options = {"runs": 12, "chunk": 2, "t1": 30.0, "per_run": True}
    result = cj.evaluate(filt, GoTo(POINT, goal), obstacles=crowd, **options)
    assert result.unsafe == result.contacts == result.start_failures == 0
    assert result.contacts_at_rest == result.per_run["contact_at_rest"].sum() > 0
    runs = [result.replay(index) for index in range(2)]
    assert not np.allclose(runs[0].obstacles(0.0).centres, runs[1].obstacles(0.0).centres)
    for run in runs:
        centres = jax.vmap(run.obstacles)(run.ts).centres
        gaps = np.linalg.norm(centres - run.xs[:, None, :2], axis=2).min(axis=1) - 0.3 - RADIUS
        assert gaps[0] > 0
        assert np.all(run.clearances <= gaps + 1e-9) and np.allclose(
            run.clearances, gaps, atol=0.15
        )
        assert np.linalg.norm(run.xs[:, :2] - goal[None], axis=1).min() < 0.1


@pytest.mark.parametrize("known", [False, True])
def test_a_crowd_keeps_to_its_box_and_its_speed(known):
    crowd, ts = Crowd(20, [0, -1, 1], [3, 1, 1], 0.3, 1.5, known), jnp.arange(2000) * 0.01
    seen = jax.jit(jax.vmap(lambda t: crowd(t, jax.random.key(3))))(ts)
    centres = np.asarray(seen.centres)
    velocities = np.diff(centres, axis=0) / 0.01
    speeds = np.linalg.norm(velocities, axis=2)
    assert np.all((centres >= [0, -1, 1]) & (centres <= [3, 1, 1]))
    assert speeds.max() <= 1.5 + 1e-9 and speeds.mean() > 0.7
    if known:
        assert np.isclose(velocities, np.asarray(seen.velocities)[:-1]).mean() > 0.98


@pytest.mark.slow
def test_go_to_arrives_among_balls_and_a_surprise_is_no_solver_failure(filt):
    class Appearing(eqx.Module):
        centres: jax.Array
        time: jax.Array

        def __call__(self, t):
            return cj.Obstacles(self.centres, 0.6, mask=t >= self.time)

    def run(time):
        balls = Appearing(jnp.array([[0.0, 0.0], [2.0, -1.0], [-2.0, 1.5]]), jnp.array(time))
        options = {"x0": [-4.0, 0, 0, 0], "chunk": 1, "t1": 12.0}
        return cj.evaluate(filt, GoTo(POINT, [4.0, 0.0]), obstacles=balls, **options)

    seen, surprised = run(0.0), run(1.85)
    assert seen.unsafe == 0 and np.allclose(seen.replay(0).xs[-1], [4, 0, 0, 0], atol=0.02)
    assert (surprised.obstructions, surprised.solver_failures) == (1, 0)


@pytest.mark.slow
def test_falsify_descends_on_the_clearance(filt):
    ball, wind = cj.Obstacles([[-0.9, 0.5]], 0.01), cj.Uncertainty(disturbance=0.9)
    options = {"t1": 1.5, "filtered": False, "step": 0.05, "x0": [0.0] * 4, "starts": 1}
    worst = cj.falsify(filt, coasting, obstacles=ball, uncertainty=wind, **options)
    assert worst.found and worst.margin == worst.run.min_clearance < -0.9 * RADIUS
    assert worst.run.min_margin > 0


def test_bad_obstacles_are_refused(filt):
    plain = cj.SafetyFilter(POINT, cj.SafeSet(ROOM), dt=0.05)
    for subject, obstacles, message in (
        (plain, cj.Obstacles([[1, 1]], 0.1), "no body"),
        (filt, [[1, 1]], "a function of t"),
        (filt, lambda t: [[1, 1]], "must return"),
        (filt, lambda: None, r"\(t\) or \(t, key\)"),
        (filt, cj.Obstacles([[1, 1, 1]], 0.1), "2 dimensions"),
    ):
        with pytest.raises(ValueError, match=message):
            cj.simulate(subject, coasting, [0.0] * 4, obstacles=obstacles)
