import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import cbfjax as cj
from benchmarks.cases import point_filter
from benchmarks.studies import learning, memory, tuning

LINE = cj.Region.box([-1], [1])


def test_reaches_the_best_of_a_grid():
    best, place = tuning.grid(12)
    result = tuning.tuned(tuning.STARTS[1])
    safe_set = result.filter.safe_set
    assert all(0 < index < 11 for index in place)
    assert tuning.judged_loss(float(safe_set.gamma), float(safe_set.epsilon)) <= 1.01 * best
    assert result.loss_after < result.loss_before and result.certificate.verdict == "proved"
    assert result.skipped == 0 and len(result.history.loss) == tuning.STEPS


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
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        cj.tune(point_filter(LINE, dt=0.1), lambda t, x: [0.0], **options)
