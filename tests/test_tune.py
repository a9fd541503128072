import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import cbfjax as cj
from benchmarks.cases import point_filter
from benchmarks.studies import learning, memory, tuning
from cbfjax._simulate.experiment import plan
from cbfjax._tune import braking
from cbfjax._tune.parameters import insert, selectors

LINE, POINT = cj.Region.box([-1], [1]), cj.systems.DoubleIntegrator(1)


@pytest.mark.slow
def test_reaches_the_best_of_a_grid():
    best, place = tuning.grid(12)
    result = tuning.tuned(tuning.STARTS[1])
    safe_set = result.filter.safe_set
    assert all(0 < index < 11 for index in place)
    assert tuning.judged_loss(float(safe_set.gamma), float(safe_set.epsilon)) <= 1.01 * best
    assert result.loss_after < result.loss_before and result.certificate.verdict == "proved"
    assert result.skipped == 0 and len(result.history.loss) == tuning.STEPS


@pytest.mark.slow
def test_every_iterate_keeps_its_bounds_and_bad_gradients_are_skipped():
    """The loss wants γ and ε without end, and a fifth of its gradients are NaN."""
    filt = point_filter(LINE, 0.5, 0.1, inputs=cj.Box(-2, 2), dt=0.1, gains=cj.Gains(2.0))

    def policy(t, x, key):
        return jnp.stack([9 + jax.random.uniform(key)])

    def loss(run):
        poison = jnp.where(run.u_noms[0, 0] > 9.9, jnp.nan, 1.0)
        return poison * (run.xs[-1, 0] - 9 * run.xs[:, 1].max())

    learn = ["gamma", "epsilon", "gains", lambda f: f.system.mass]
    optimizer = optax.multi_transform(
        {True: optax.adam(1.0), False: optax.set_to_zero()}, lambda p: {k: k[0] != "l" for k in p}
    )
    result = cj.tune(
        filt, policy, loss, learn=learn, t1=9.0, steps=30, batch=2, optimizer=optimizer, step=0.1
    )
    _, gammas, epsilons, unsafe, skipped = result.history
    assert 0 < result.skipped == skipped.sum() < 20 and not unsafe.any()
    np.testing.assert_array_equal(gammas[1:][skipped[:-1]], gammas[:-1][skipped[:-1]])
    brakes = 2 * gammas / (1 / gammas + 0.05)
    assert 1.9 < brakes.max() <= 2 and (epsilons < gammas).all()
    assert result.certificate.verdict == "proved" and result.filter.gains.alpha_weight != 1


@pytest.mark.slow
def test_epsilon_stops_short_of_gamma_delta():
    loss = cj.Loss(margin=1.0, clearance=5.0)
    result = cj.tune(
        point_filter(LINE, dt=0.1),
        lambda t, x: [3.0],
        loss,
        learn="epsilon",
        steps=60,
        batch=4,
        step=0.1,
    )
    assert result.filter.safe_set.gamma == 2 and 1.9 < result.history.epsilon.max() < 2


@pytest.mark.slow
def test_a_network_learns_through_the_filter_without_a_violation():
    filt = cj.load_scenario("corridor").filter
    result = learning.train(filt, 0, filtered=True, steps=30)
    assert result.loss_after < 0.5 * result.loss_before and not result.history.unsafe.any()
    assert isinstance(result.policy, learning.Network) and result.filter == filt


@pytest.mark.slow
def test_gradient_memory_grows_as_the_root_of_the_horizon():
    assert memory.gradient_bytes(50.0) <= 4 * memory.gradient_bytes(5.0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"learn": ["gama"]}, "learn takes"),
        ({"learn": ["policy"]}, "no weights"),
        ({"x0": [0, 0]}, "held out"),
        ({"steps": 0}, "steps must be"),
        ({"risk": 2.0}, "probability"),
        ({"risk": 0.1, "learn": ["gains"]}, "learns only"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        cj.tune(point_filter(LINE, dt=0.1), lambda t, x: [0.0], **options)


def pushing(t, x):
    return jnp.full(1, 3.0)


def braked(braking, gamma=5.0):
    safe_set = cj.SafeSet(cj.Region.box([0], [10]), gamma, 0.05 * gamma, braking=cj.Ball(braking))
    return cj.SafetyFilter(POINT, safe_set, cj.Ball(3.0), dt=0.1, gains=cj.Gains(10.0))


@pytest.mark.slow
def test_the_default_frees_a_timid_filter_and_leaves_a_free_one():
    tuned = cj.tune(braked(0.5), pushing, step=0.1)
    # Full effort and then a full brake, over 8.95 m less the last 0.09.
    for brake, figures in (0.5, tuned.before), (0.95 * 3, tuned.after):
        speed = np.sqrt(2 * 8.95 / (1 / 3 + 1 / brake))
        seconds = speed / 3 + speed / brake - np.sqrt(2 * 0.09 / brake)
        assert figures.time_to_cross == pytest.approx(seconds, rel=0.05)
        assert figures.top_speed == pytest.approx(speed, rel=0.05)
    assert tuned.after.unsafe == 0 and tuned.certificate.verdict == "proved" and len(tuned) == 10
    again = cj.tune(tuned.filter, pushing, step=0.1)
    assert again.after.time_to_cross <= 1.001 * again.before.time_to_cross
    assert "time to cross" in str(again)


@pytest.mark.slow
def test_a_stated_loss_is_obeyed_and_a_worse_result_is_not_returned():
    filt, options = point_filter(LINE, dt=0.1), {"steps": 10, "batch": 4, "step": 0.1}
    with pytest.warns(UserWarning, match="less freedom"):
        calm = cj.tune(filt, pushing, cj.Loss(effort=1.0), learn="gamma", **options)
    assert calm.filter.safe_set.gamma < 1 and "less freedom" in str(calm)
    uphill = optax.sgd(-1.0)
    kept = cj.tune(filt, pushing, cj.Loss(progress=1.0), optimizer=uphill, **options)
    assert kept.filter is filt and kept.loss_after == kept.loss_before and "unchanged" in str(kept)


@pytest.mark.slow
def test_a_risk_buys_speed_and_new_runs_confirm_it():
    world = cj.Uncertainty(disturbance=1.5, disturbance_period=0.1)
    limits = {"inputs": cj.Ball(3.0), "dt": 0.1, "uncertainty": world}
    filt, options = cj.design(POINT, cj.Region.box([0], [10]), **limits), {"t1": 5.0, "step": 0.1}
    tuned = cj.tune(filt, pushing, risk=3e-3, uncertainty=world, **options)
    # The risk may be near its limit, so only many more runs than tune's own can confirm it.
    check = cj.evaluate(tuned.filter, pushing, runs=200_000, uncertainty=world, **options)
    assert tuned.after.time_to_cross < tuned.before.time_to_cross
    assert tuned.after.top_speed > 1.2 * tuned.before.top_speed
    assert check.upper_bound <= tuned.risk <= 3e-3 and "worst case" in str(tuned)
    storm = cj.Uncertainty(disturbance=30.0, disturbance_period=0.1)
    with pytest.raises(ValueError, match="No setting was found"):
        cj.tune(tuned.filter, pushing, risk=0.05, steps=5, uncertainty=storm, **options)


@pytest.mark.parametrize("rule", ["bounded", "brake"])
def test_the_brake_takes_the_same_share_of_a_learnt_limit(rule):
    limits = dict(inputs=cj.Box(-3.0, 4.0), velocity=cj.Ball(2.0), dt=0.1, rule=rule)
    given = plan(cj.design(POINT, cj.Region.box([0], [10]), **limits), pushing, 1.0)
    chosen = selectors([lambda f: f.inputs.lower], given.policy)
    tuned = insert(given, chosen, {"leaves 0": jnp.asarray(-1.2)}).filt
    fast = [5.0, 2.0]
    np.testing.assert_allclose(tuned.brake(fast), 0.4 * given.filt.brake(fast), rtol=1e-9)


def test_a_brake_is_weakened_for_what_a_push_takes_of_a_lower_limit():
    limits = dict(inputs=cj.Ball(3.0), dt=0.1, uncertainty=cj.Uncertainty(disturbance=0.5))
    filt = cj.design(POINT, cj.Region.box([0], [10]), **limits)
    halved = braking.following(dataclasses.replace(filt, inputs=cj.Ball(1.5)), 0.5)
    mended = braking.within_inputs(halved)
    assert cj.certify(halved).verdict == "refuted" and cj.certify(mended).verdict != "refuted"
    assert 0.5 < mended.safe_set.braking.radius < 1.5 - 0.5


@pytest.mark.slow
def test_a_tuned_motor_can_still_stop():
    options = dict(
        learn=lambda f: f.inputs.radius, steps=8, batch=4, optimizer=optax.adam(0.2), t1=2.0
    )
    with pytest.warns(UserWarning, match="less freedom"):
        tuned = cj.tune(braked(2.8), pushing, cj.Loss(effort=1.0), step=0.1, **options)
    limit, brake = tuned.filter.inputs.radius, tuned.filter.safe_set.braking.radius
    assert limit < 2 and brake == pytest.approx(2.8 / 3 * limit)
    assert tuned.certificate.verdict == "proved" and tuned.after.unsafe == 0
