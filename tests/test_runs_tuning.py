"""Tuning and sweeps with a braking set, constraints and uncertainty."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cbfjax as cj
from cbfjax._filter.filter import with_safe_set
from cbfjax._simulate.experiment import plan
from cbfjax._tune.parameters import extract, find_bounds, insert, project, selectors
from cbfjax._tune.starts import split_starts

LINE, POINT = cj.Region.box([-1], [1]), cj.systems.DoubleIntegrator(1)
ROOM = cj.Region.box([-5, -5], [5, 5])


def pushing(t, x):
    return jnp.full(len(x) // 2, 2.0)


def at_the_bounds(filt, step):
    """The filter after a step of this size in every logarithm."""
    experiment = plan(filt, pushing, 1.0)
    chosen = selectors(["gamma", "braking"], experiment.policy)
    moved = jax.tree.map(lambda value: value + step, extract(experiment, chosen))
    return insert(experiment, chosen, project(moved, filt, find_bounds(filt, chosen))).filt


@pytest.mark.parametrize(
    "braking",
    [
        cj.Ball(0.5),
        cj.Ball(9.0),
        cj.Box([-0.2, -0.4], [0.1, np.inf]) & cj.Ball([0.5, 0.6]),
        cj.Polytope([[1, 1], [-1, 1], [0, -1]], [0.3, 0.3, 0.3]),
    ],
)
def test_the_braking_set_grows_only_as_far_as_is_certified(braking):
    safe_set = cj.SafeSet(ROOM, 2.0, 0.1, braking=braking)
    filt = cj.SafetyFilter(cj.systems.DoubleIntegrator(2, 2.0), safe_set, cj.Box(-3, 3), dt=0.05)
    grown = at_the_bounds(filt, 50.0)
    certificate = cj.certify(grown)
    assert certificate.verdict == "proved" and grown.safe_set.gamma == pytest.approx(2 / 0.05)
    assert certificate["input"].figures["needed"] == pytest.approx(0.95 * 3)


def test_under_uncertainty_nothing_rises_and_the_weakest_brake_is_certified():
    world = cj.Uncertainty(disturbance=0.5, delay=0.05)
    filt = cj.design(POINT, LINE, inputs=cj.Ball(3.0), dt=0.05, uncertainty=world)
    grown, shrunk = at_the_bounds(filt, 50.0).safe_set, at_the_bounds(filt, -50.0).safe_set
    assert grown.gamma <= filt.safe_set.gamma
    assert shrunk.braking.radius < grown.braking.radius == filt.safe_set.braking.radius
    assert cj.certify(with_safe_set(filt, braking=shrunk.braking)).verdict == "proved"


@pytest.mark.slow
def test_starts_are_clear_of_the_obstacles_of_their_run():
    avoid = cj.constraints.Avoid(cj.Body.ball(0.1))
    safe_set = cj.SafeSet(LINE, 4.0, 0.04, constraints=[avoid])
    filt = cj.SafetyFilter(POINT, safe_set, dt=0.05)

    def ball(t, key):
        return cj.Obstacles(jax.random.uniform(key, (1, 1), minval=-1), 0.4)

    experiment = plan(filt, pushing, 1.0, obstacles=ball)
    starts, keys = (
        split_starts(safe_set, None, jax.random.key(0), 32, 1)[0],
        jax.random.split(jax.random.key(1), 32),
    )

    @jax.jit
    @jax.vmap
    def gap(x, key):
        cleared = starts.cleared(experiment.safe_starts(key), x, jax.random.fold_in(key, 9))
        return jnp.abs(jnp.stack([x[0], cleared[0]]) - experiment.scene_of(key)(0.0).centres[0, 0])

    before, after = np.asarray(gap(starts.states, keys)).T - 0.5
    assert before.min() < 0 < after.min()


@pytest.mark.slow
def test_a_timid_brake_is_tuned_up_among_obstacles():
    avoid = cj.constraints.Avoid(cj.Body.ball(0.05))
    safe_set = cj.SafeSet(LINE, 10.0, 0.1, braking=cj.Ball(0.2), constraints=[avoid])
    filt = cj.SafetyFilter(POINT, safe_set, cj.Ball(2.0), dt=0.05, gains=cj.Gains(20.0))
    loss, ball = cj.Loss(tracking=1.0, reference=[1.0], margin=1.0), cj.Obstacles([[-0.5]], 0.1)
    options = {"t1": 1.5, "step": 0.05, "steps": 30, "batch": 4, "obstacles": ball}
    tuned = cj.tune(filt, pushing, loss, learn=["braking"], **options)
    assert 1.0 < tuned.filter.safe_set.braking.radius <= 1.9 + 1e-9
    assert tuned.loss_after < tuned.loss_before and tuned.certificate.verdict == "proved"
    assert tuned.skipped == tuned.unsafe_after == tuned.history.unsafe.sum() == 0


@pytest.mark.slow
def test_a_delayed_filter_can_be_swept_in_a_world_with_less_delay():
    filt = cj.design(
        POINT, LINE, inputs=cj.Ball(3.0), dt=0.05, uncertainty=cj.Uncertainty(delay=0.1)
    )
    options = {"x0": [0.0, 0.5], "chunk": 1, "t1": 4.0, "uncertainty": cj.Uncertainty(delay=0.05)}
    near, far = cj.sweep(filt, pushing, "epsilon", [0.1, 0.5], **options)
    assert near.unsafe == far.unsafe == near.excursions == 0
    expected = 0.4 / float(filt.safe_set.gamma)
    assert far.min_margin - near.min_margin == pytest.approx(expected, rel=0.05)
