import csv
import json
import os
import shutil
import threading
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import binom

import cbfjax as cj
from benchmarks.cases import arm_filter, paper_policy, point_filter
from benchmarks.studies import falsifier
from cbfjax._codegen import Unsupported
from cbfjax._evaluate import devices, launcher
from cbfjax._evaluate.evaluation import evaluate_job
from cbfjax._kernel import generated
from cbfjax._kernel.device import inline_cpu

LINE = cj.Region.box([-1], [1])
# With next to no input, a steady force d moves the mass by d/2 in a second.
HELPLESS = point_filter(LINE, dt=0.25, inputs=cj.Box(-1e-9, 1e-9), velocity=cj.Box(-2.1, 2.1))


def idle(t, x):
    return [0.0]


def drifting(bound=2.5, seed=0, runs=200, **options):
    world = cj.Uncertainty(disturbance=bound)
    options = {"x0": [0, 0], "t1": 1.0, "step": 0.25, "uncertainty": world} | options
    return cj.evaluate(HELPLESS, idle, key=jax.random.key(seed), runs=runs, **options)


def test_the_bound_is_exact_and_covers_a_known_chance():
    """Unfiltered, a run is unsafe exactly when |d| > 2, which has the chance 0.2."""
    results = [drifting(seed=seed, runs=100, filtered=False, confidence=0.8) for seed in range(400)]
    for result in results[:20]:
        assert binom.cdf(result.unsafe, 100, result.upper_bound) == pytest.approx(0.2)
    assert 0.8 <= np.mean([result.upper_bound >= 0.2 for result in results]) < 0.92
    shares = np.mean([(r.position_violations, r.speed_violations) for r in results], axis=0) / 100
    np.testing.assert_allclose(shares, [0.2, 0.16], atol=0.006)


def test_figures_do_not_depend_on_the_chunk_or_the_number_of_runs():
    whole, pieces = drifting(per_run=True), drifting(chunk=7, per_run=True)
    assert whole == pieces and 0 < whole.unsafe < 200
    np.testing.assert_array_equal(
        drifting(runs=30, per_run=True).per_run["margin"], whole.per_run["margin"][:30]
    )
    for level, value in whole.quantiles["margin"].items():
        exact = np.quantile(whole.per_run["margin"], level, method="inverted_cdf")
        assert value == pytest.approx(exact, rel=1.1e-3)


def test_per_run_figures_are_saved(tmp_path):
    result = drifting(per_run=True)
    for name in "runs.csv", "runs.npz":
        cj.save_runs(result, tmp_path / name)
    rows = list(csv.DictReader((tmp_path / "runs.csv").read_text().splitlines()))
    assert [float(row["margin"]) for row in rows] == result.per_run["margin"].tolist()
    assert np.load(tmp_path / "runs.npz")["position_violation"].sum() == result.position_violations
    with pytest.raises(ValueError, match="per_run=True"):
        cj.save_runs(drifting(), tmp_path / "runs.csv")


def test_a_sweep_compiles_nothing_more(caplog):
    options = {
        "runs": 200,
        "t1": 1.0,
        "step": 0.25,
        "x0": [0, 0],
        "uncertainty": cj.Uncertainty(disturbance=2.5),
    }
    cj.sweep(HELPLESS, idle, "gamma", [2.0], **options)
    with jax.log_compiles():
        by_force = cj.sweep(HELPLESS, idle, "disturbance", [0.1, 2.5, 9.0], **options)
        by_gamma = cj.sweep(HELPLESS, idle, "gamma", [0.5, 7.0], **options)
    assert not [record for record in caplog.records if "Compiling" in record.message]
    assert by_force[0].unsafe == 0 < by_force[1].violations < by_force[2].violations
    assert by_force[1] == drifting() and by_gamma[0].excursions > by_gamma[1].excursions
    with pytest.raises(ValueError, match="at most 2"):
        cj.sweep(HELPLESS, idle, "gamma", [1.0, 99.0], **options)


def test_the_worst_runs_replay_to_the_bit_in_an_uncertain_world(monkeypatch):
    world = cj.Uncertainty(
        spread={"masses": 0.3}, disturbance=[60, 20], disturbance_period=0.1, noise=0.01, delay=0.02
    )
    result = cj.evaluate(
        arm_filter(3.0, dt=0.01), paper_policy, runs=300, t1=2.0, uncertainty=world
    )
    assert 0 < result.violations < 300 and result.worst[0].margin == result.min_margin
    for worst in result.worst[::4]:
        run = result.replay(worst.index)
        assert run.min_margin == worst.margin and run.safe == (not worst.problems)
    monkeypatch.setattr(launcher, "start_compiling", None)  # A bad index waits for no compiler.
    with pytest.raises(ValueError, match="below the number of runs"):
        result.replay(300)


def test_kept_runs_are_those_that_a_replay_computes(monkeypatch):
    result = cj.evaluate(HELPLESS, idle, runs=20, t1=1.0, chunk=8)
    keeping = launcher.Launcher(result._job, keep=True)
    list(keeping.compute())
    keeping.program = lambda: None
    np.testing.assert_array_equal(launcher.runs_around(13, keeping)[0][0].xs, result.replay(13).xs)

    monkeypatch.setattr(launcher, "_MOST_KEPT", 100)
    list((too_large := launcher.Launcher(result._job, keep=True)).compute())
    assert not too_large.kept


@pytest.mark.slow
def test_a_brief_job_is_compiled_unoptimised_and_agrees_to_rounding():
    avoid = cj.constraints.Avoid(cj.Body.ball(0.1), cj.Obstacles([[0.9]], 0.1))
    safe_set = cj.SafeSet(LINE, 2.0, 0.05, constraints=[avoid])
    filt = cj.SafetyFilter(cj.systems.DoubleIntegrator(1), safe_set, dt=0.05)

    def margins(**options):
        result = cj.evaluate(filt, lambda t, x: [3.0], t1=1.0, per_run=True, **options)
        return launcher._options(result._job), result.per_run["margin"][:16]

    options, brief = margins(runs=16, chunk=16)
    assert bool(options) == (shutil.which("cc") is not None and "CBFJAX_C" not in os.environ)
    options, optimised = margins(runs=4096, chunk=16)
    assert options is None
    np.testing.assert_allclose(brief, optimised, atol=1e-9)


def test_threads_do_not_wait_for_one_anothers_first_call():
    meeting = threading.Barrier(2, timeout=20)

    def meet(x):
        meeting.wait()
        return x

    x = jax.device_put(1.0, inline_cpu())
    waits = jax.jit(lambda x: jax.pure_callback(meet, jax.typeof(x), x))
    program = devices.for_threads(waits.lower(x).compile())
    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(program, [x, x])) == [1, 1]


@pytest.mark.skipif(not shutil.which("cc"), reason="it needs a C compiler")
def test_a_job_falls_to_xla_if_its_c_cannot_be_built_beside_it(monkeypatch):
    expected = cj.evaluate(point_filter(LINE, dt=0.05), lambda t, x: [3.0], runs=128, t1=1.0)
    tried = []

    def refuse(source, *flags):
        tried.append(threading.current_thread())
        raise Unsupported("the disk is full")

    monkeypatch.setattr(generated, "_libraries", {})
    monkeypatch.setattr(generated, "load", refuse)
    found = evaluate_job(launcher.Launcher(expected._job, beside=True), 0.95)
    assert tried and threading.current_thread() not in tried
    assert found.unsafe == 0 and found.min_margin == pytest.approx(expected.min_margin, abs=1e-12)


@pytest.mark.skipif(not shutil.which("cc"), reason="it needs a C compiler")
@pytest.mark.parametrize("error", [Unsupported("the disk is full"), KeyboardInterrupt()])
def test_a_program_still_runs_after_its_c_failed_or_was_interrupted(monkeypatch, error):
    filt = point_filter(LINE, dt=0.05)
    batch = jax.jit(jax.vmap(lambda x: filt(x, jnp.array([3.0])).u))
    xs = filt.safe_set.sample(jax.random.key(0), 32)
    expected = [filt(x, jnp.array([3.0])).u for x in xs]

    def refuse(source, *flags):
        raise error

    with monkeypatch.context() as patched:
        patched.setattr(generated, "_name_of", lambda source: "never_built")
        patched.setattr(generated, "load", refuse)
        if isinstance(error, Unsupported):
            assert "never_built" not in generated.lower_building_together(batch, xs).as_text()
        else:
            with pytest.raises(KeyboardInterrupt):
                generated.lower_building_together(batch, xs)
    found = generated.lower_building_together(batch, xs).compile()(xs)
    np.testing.assert_allclose(found, expected, atol=1e-12)


def test_a_plant_is_drawn_for_each_run():
    def plant(key):
        return cj.systems.DoubleIntegrator(1, jax.random.uniform(key, minval=1.0, maxval=2.0))

    filt, world = point_filter(LINE, dt=0.5), cj.Uncertainty(plant=plant)
    options = {"runs": 2000, "t1": 1.0, "x0": [0, 0], "uncertainty": world, "filtered": False}
    result = cj.evaluate(filt, lambda t, x: [3.0], **options)
    assert result.position_violations / 2000 == pytest.approx(0.5, abs=0.035)


def test_nothing_unknown_is_counted_as_safe():
    def policy(t, x):
        return jnp.where(x[:1] > 0.5, jnp.nan, 0.0)

    x0 = [[0, 0], [0.6, 0], [np.nan, 0], [0, 2.0], [1.2, 0]]
    result = cj.evaluate(point_filter(LINE, dt=0.05), policy, x0=x0, t1=0.1, per_run=True)
    assert (result.runs, result.unsafe, result.failures, result.violations) == (5, 4, 4, 1)
    assert result.per_run["solver_failure"].tolist() == [0, 1, 0, 0, 1]
    assert result.per_run["integrator_failure"].tolist() == [0, 0, 1, 0, 0]
    assert result.per_run["start_failure"].tolist() == [0, 0, 1, 1, 1]
    assert json.loads(json.dumps(result.to_dict(), allow_nan=False))["unsafe"] == 4


def test_input_violations_are_counted_apart():
    filt = point_filter(LINE, dt=0.05, inputs=cj.Polytope([[-1.0]], [0.1]))
    result = cj.evaluate(filt, lambda t, x: [0.2], x0=[0, 0], t1=0.1, filtered=False)
    assert (result.input_violations, result.position_violations, result.upper_bound) == (1, 0, 1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"runs": 0}, "runs must be a whole number"),
        ({"runs": 10**12}, "at most"),
        ({"x0": np.zeros((3, 5))}, "x0 must have shape"),
        ({"x0": np.zeros((3, 2)), "runs": 4}, "holds 3 states"),
        ({"confidence": 95}, "between 0 and 1"),
        ({"key": 3}, "must be a JAX key"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        cj.evaluate(HELPLESS, idle, **options)


@pytest.mark.slow
def test_the_falsifier_finds_what_random_runs_miss():
    filt, policy, options = falsifier.case(), falsifier.policy, falsifier.OPTIONS
    assert cj.evaluate(filt, policy, runs=30_000, **options).upper_bound < 1e-4
    worst = cj.falsify(filt, policy, **options)
    assert worst.found and worst.rollouts <= 100
    assert filt.safe_set.barrier(worst.x0) >= 0 and np.abs(worst.forces).max() <= 1.4
    again = cj.simulate(
        filt, policy, worst.x0, **options | {"uncertainty": worst.uncertainty}, key=worst.key
    )
    assert again.min_margin == worst.margin < 0
    gentle = cj.Uncertainty(disturbance=0.5, disturbance_period=0.1)
    assert not cj.falsify(filt, policy, **options | {"uncertainty": gentle}).found
