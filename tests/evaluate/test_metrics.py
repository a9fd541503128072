"""Metrics and requirements, on a robot whose motion has a closed form."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import cbfjax as cj
from benchmarks.cases import point_filter
from cbfjax._evaluate.statistics import MetricTally
from cbfjax._simulate.trajectory import Run
from cbfjax.metrics import Requirement, energy, share_filtered, time_to_goal

HALL = point_filter(cj.Region.box([-50], [50]), dt=0.05)
FREE = {"x0": [0.0, 0.0], "t1": 1.0, "step": 0.05, "filtered": False}


def push(t, x):
    return jnp.full(1, 2.0)


def end(run):
    return run.xs[-1, 0]


def test_metrics_have_their_closed_forms_and_statistics():
    scale = np.ones(1)
    metrics = {
        "end": lambda run: (scale * end(run))[0],
        "energy": energy,
        "time": time_to_goal([1.0], 0.2),
        "far": lambda run: end(run) > 1,
        "margin": Requirement(end, at_least=0.6, at_most=1.5),
    }
    options = FREE | {"draws": {"mass": stats.uniform(0.5, 1.5)}, "runs": 500, "per_run": True}
    result = cj.evaluate(HALL, push, metrics=metrics, **options)
    table, found = result.table(), result.metrics
    ends = 1 / table["mass"]
    np.testing.assert_allclose(table["end"], ends, rtol=1e-12)
    np.testing.assert_allclose(table["energy"], 4.0)
    times = np.where(ends >= 0.8, np.sqrt(0.8 / ends), np.inf)
    np.testing.assert_allclose(table["time"], times, atol=1e-3)

    assert found["end"].mean == pytest.approx(ends.mean())
    assert found["end"].interval == pytest.approx(stats.ttest_1samp(ends, 0).confidence_interval())
    assert found["end"].quantiles[0.5] == pytest.approx(np.median(ends), rel=5e-3)
    exact = stats.binomtest(int(np.sum(ends > 1)), 500).proportion_ci()
    assert found["far"].interval == pytest.approx(exact)
    assert found["time"].infinite == np.sum(ends < 0.8) and found["time"].quantiles[0.95] == np.inf

    broken = (ends < 0.6) | (ends > 1.5)
    assert table["unsafe"].tolist() == broken.tolist() and table["margin"].min() > 40
    assert result.unsafe == result.requirement_violations == found["margin"].violations
    assert result.unsafe == broken.sum() and found["end"].violations is None
    assert not result.replay(result.worst[0].index).safe and "metrics.margin" in table

    scale[0] = 3.0  # A metric reads its captured values anew.
    again = cj.evaluate(HALL, push, metrics=metrics, **options)
    assert again.metrics["end"].mean == pytest.approx(3 * ends.mean())


def test_a_nan_breaks_a_requirement_and_is_reported():
    root = Requirement(lambda run: jnp.sqrt(run.xs[0, 0]), at_most=9.0)
    options = FREE | {"x0": [[4.0, 0.0], [-1.0, 0.0]], "metrics": {"<b>": root}}
    with pytest.warns(UserWarning, match="NaN in 1 runs"):
        result = cj.evaluate(HALL, push, **options)
    assert (result.unsafe, result.metrics["<b>"].undefined, result.metrics["<b>"].mean) == (1, 1, 2)
    assert "&lt;b&gt;" in result._repr_html_() and "<b>" not in result._repr_html_()


@given(st.lists(st.floats(width=32), min_size=1, max_size=40), st.integers(0, 40))
def test_chunks_and_saving_do_not_change_a_tally(values, split):
    values = np.array(values)
    first = MetricTally.from_json(MetricTally().add(values[:split], False).to_json())
    assert first.add(values[split:], False) == MetricTally().add(values, False)


def test_a_far_origin_keeps_its_interval():
    values = 5e6 + 1e-3 * np.random.default_rng(0).normal(size=1000)
    low, high = MetricTally().add(values, False).statistics(0.95, False).interval
    assert high - low == pytest.approx(2 * 1.9623 * stats.sem(values - 5e6), rel=1e-3)


def test_the_stock_metrics_of_a_fleet_and_their_gradient():
    ts = jnp.array([0.0, 1.0, 2.0, 2.5])
    wanted = jnp.ones((4, 2, 1))

    def run_at(speed):
        places = ts[:, None] * jnp.stack([speed, 2.0])[None]
        xs = jnp.stack([places, 0 * places], axis=-1)
        return Run(ts, xs, wanted.at[2, 0].set(3.0), wanted, None, None, None)

    assert energy(run_at(1.0)) == 2 + 0.5 * (9 + 1) / 2 and share_filtered(run_at(1.0)) == 0.1
    arrival = time_to_goal([[2.0], [2.0]], 0.5)
    time, slope = jax.value_and_grad(lambda speed: arrival(run_at(speed)))(1.0)
    assert (time, slope) == pytest.approx((1.5, -1.5)) and arrival(run_at(0.1)) == math.inf
    assert time_to_goal([0.0], 0.5)(run_at(1.0)) == 0
    assert time_to_goal([1.5], 0.1)(run_at(1.0)) == pytest.approx(1.4)  # between two samples


@pytest.mark.parametrize(
    ("metrics", "message"),
    [
        ([energy], "map names to functions"),
        ({"e": 3.0}, "'e' must be a function"),
        ({"path": lambda run: run.xs}, "'path' must be a single number"),
        ({"t": time_to_goal([1.0, 2.0], 0.1)}, "goal must be a position"),
    ],
)
def test_bad_metrics_are_refused(metrics, message):
    with pytest.raises(ValueError, match=message):
        cj.evaluate(HALL, push, metrics=metrics, runs=1, **FREE)


def test_a_requirement_is_a_rare_event():
    options = FREE | {"step": 1.0, "draws": {"mass": stats.lognorm(0.1)}}
    filt = point_filter(cj.Region.box([-50], [50]), dt=1.0, gamma=1.0)
    limit = Requirement(end, at_most=math.exp(0.1 * stats.norm.isf(1e-6)))
    risk = cj.estimate_risk(filt, push, runs=60_000, metrics={"end": limit}, **options)
    assert 0.5e-6 < risk.probability < 2e-6 and not risk.replay().safe


@pytest.mark.slow
def test_the_falsifier_descends_a_requirement():
    """Only forces near their bound in all ten periods reach it, and the wall lies the other way."""
    world = cj.Uncertainty(disturbance=1.0, disturbance_period=0.1)
    options = FREE | {"uncertainty": world, "metrics": {"end": Requirement(end, at_least=0.51)}}
    worst = cj.falsify(HALL, push, starts=2, **options)
    assert worst.found and 0.5 <= end(worst.run) < 0.51


@pytest.mark.slow
@pytest.mark.parametrize("risk", [None, 0.01])
def test_tuning_keeps_a_requirement(risk):
    """The loss wants the robot at the wall, where it rests ε/γ away."""
    filt = point_filter(cj.Region.box([-1], [1]), dt=0.1, gamma=4.0, epsilon=1.6)
    clear = {"end": Requirement(end, at_most=0.8)}
    options = {"x0": np.linspace([-0.2, 0], [0.2, 0], 16), "t1": 4.0, "step": 0.1, "steps": 30}
    loss = cj.Loss(tracking=1.0, reference=[1.0])
    tuned = cj.tune(filt, push, loss, learn=["epsilon"], metrics=clear, risk=risk, **options)
    assert 0.2 <= tuned.filter.safe_set.epsilon / 4 < 0.25 and tuned.unsafe_after == 0
