"""The GPU's kernel, on Warp's CPU back end and as it is built for CUDA."""

import dataclasses
import functools
import re
import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cbfjax as cj
from benchmarks.cases import arm_filter, point_filter
from benchmarks.device_code import compiled_for, doubles_in, source_of_runs, sources_in
from benchmarks.exported import hostile_calls
from cbfjax._codegen import operations
from cbfjax._evaluate.job import make_job
from cbfjax._evaluate.launcher import run_whole
from cbfjax._kernel import settings, trial, warp_kernel
from cbfjax._kernel.threads import map_in_threads
from cbfjax._simulate.experiment import plan

pytest.importorskip("warp")
pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error:.*kernel:UserWarning")]

LINE = cj.Region.box([-1], [1])


@pytest.fixture(autouse=True)
def kernel(monkeypatch):
    monkeypatch.setenv("CBFJAX_KERNEL", "1")
    yield
    jax.clear_caches()  # What was traced for threads would reach other tests.


@pytest.fixture
def untried(monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr(trial, "_found", {})


@pytest.fixture
def trusted(monkeypatch):
    """For tests that make their own comparison, or none."""
    monkeypatch.setattr(trial, "_tried", lambda *_: trial.Findings(0.0, 1.0, 2.0))
    monkeypatch.setattr(trial, "_found", {})


def without_kernel(compute):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("CBFJAX_KERNEL", "0")
        return compute()


def batch(function, *arguments):
    """Its results, and the kernels that it launches here."""
    lowered = jax.jit(lambda *given: jax.vmap(function)(*given)).lower(*arguments)
    return lowered.compile()(*arguments), launches(lowered.as_text())


def launches(text):
    return re.findall(r"custom_call @(cbfjax_[0-9a-f]{32})_\d", text)


def assert_one_launch(text):
    assert len(launches(text)) == text.count("custom_call") == 1
    assert not re.search(r"stablehlo\.(while|case|if)\b", text)


def assert_same(got, expected, atol=1e-9):
    for a, b in zip(jax.tree.leaves(got), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(a, b, atol=atol, rtol=atol)


def test_a_batch_passes_its_own_test_and_has_the_answers_of_jax(untried):
    filt = arm_filter(dt=0.01, inputs=cj.Ball(50.0))
    calls = hostile_calls(filt, 3000)
    got, used = batch(filt, *calls)
    expected, unused = without_kernel(lambda: batch(filt, *calls))
    assert len(used) == 1 and not unused and len(set(np.asarray(got.status))) >= 3
    assert_same(got, expected, 1e-7)
    assert cj.which_path(filt).gpu == "kernel"
    assert [found.differing for found in trial._found.values()] == [0]
    assert without_kernel(lambda: cj.which_path(filt).gpu) == "vmap: CBFJAX_KERNEL is 0"


def lagged():
    limits = dict(inputs=cj.Box(-3, 3), velocity=cj.Box(-1, 1), dt=0.05)
    world = cj.Uncertainty(lag=0.1, delay=0.05)
    filt = cj.design(cj.systems.DoubleIntegrator(1), LINE, **limits, uncertainty=world)
    return lambda x, u: filt(x, u, pending=u[None] / 9, acting=u / 9), (2,), (1,)


def setpoints():
    filt = point_filter(LINE, velocity=cj.Box(-1, 1), inputs=cj.Box(-3, 3), dt=0.05)
    guard = cj.SetpointFilter(filt, slide=False)
    return lambda x, v: guard(x, velocity=v), (2,), (1,)


def fleet():
    filt = point_filter(cj.Region.box([-1, -1], [1, 1]), inputs=cj.Box(-9, 9), dt=0.05)
    return cj.Fleet(filt, 0.1), (3, 4), (3, 2)


@pytest.mark.parametrize("kind", [lagged, setpoints, fleet])
def test_any_filter_is_one_launch_for_cuda(kind):
    call, state, command = without_kernel(kind)
    [source], text = sources_in(jax.vmap(call), jnp.zeros((9, *state)), jnp.zeros((9, *command)))
    assert_one_launch(text)
    assert "for (;;)" in source.text


def test_new_numbers_and_sizes_need_no_new_kernel_also_in_a_scan():
    def kernels(gamma, count):
        def loop(filt, xs):
            return jax.lax.scan(
                lambda xs, _: (xs + jax.vmap(filt)(xs, xs[:, :1]).u, _), xs, length=5
            )

        return launches(sources_in(loop, point_filter(LINE, gamma), jnp.zeros((count, 2)))[1])

    assert len(first := kernels(2.0, 7)) == 1 and first == kernels(3.0, 100)


def test_nested_batches_and_their_gradients_are_exact(trusted):
    xs, u_noms = (
        np.random.default_rng(0).uniform(-0.5, 0.5, (5, 2)),
        np.linspace(-400, 400, 5)[:, None],
    )

    def inputs(gammas):
        return jax.vmap(lambda gamma: jax.vmap(point_filter(LINE, gamma))(xs, u_noms).u)(gammas)

    gammas, slopes = jnp.array([2.0, 3.0, 4.0]), jax.grad(lambda g: jnp.sum(inputs(g) ** 2))
    values = jax.jit(inputs)
    assert len(launches(values.lower(gammas).as_text())) == 1
    assert_same(values(gammas), without_kernel(lambda: inputs(gammas)))
    differences = (values(gammas + 1e-6) ** 2 - values(gammas - 1e-6) ** 2).sum((1, 2)) / 2e-6
    assert np.all(np.abs(differences) > 1)
    np.testing.assert_allclose(jax.jit(slopes)(gammas), differences, rtol=1e-6)
    [forward], _ = sources_in(slopes, gammas)
    assert "for (;;)" in forward.text
    outside = jax.make_jaxpr(slopes)(gammas).jaxpr
    assert "while" not in primitives_outside_kernels(outside)


def test_the_gradient_of_a_filter_too_large_for_the_native_loop_iterates_only_in_its_kernel():
    posts = cj.Obstacles(np.random.default_rng(0).uniform(-9, 9, (3000, 2)), 0.01)
    avoid, room = cj.constraints.Avoid(cj.Body.ball(0.01), posts), cj.Region.box([-9] * 2, [9] * 2)
    safe_set = cj.SafeSet(room, 4.0, braking=cj.Ball(2.0), constraints=[avoid])
    filt = cj.SafetyFilter(cj.systems.DoubleIntegrator(2), safe_set, cj.Ball(3.0), dt=0.05)
    slopes = jax.grad(lambda xs: jnp.sum(jax.vmap(filt)(xs, xs[:, :2]).u))
    names = primitives_outside_kernels(jax.make_jaxpr(slopes)(jnp.zeros((9, 4))).jaxpr)
    assert "while" not in names and "mul" in names


def test_an_unbounded_region_is_tested_too(untried):
    filt = point_filter(cj.Region.from_halfspaces([[1.0]], [1.0], allow_unbounded=True), dt=0.05)
    assert cj.which_path(filt).gpu == "kernel" and len(trial._found) == 1


def primitives_outside_kernels(jaxpr):
    names = set()
    for equation in jaxpr.eqns:
        if not equation.params.get("trial"):
            inner = jax.extend.core.jaxprs_in_params(equation.params)
            names |= {equation.primitive.name}.union(*map(primitives_outside_kernels, inner))
    return names


def jittery(t, x, key):
    return 5 * jax.random.normal(key, (1,))


def test_a_run_is_one_thread_with_the_same_draws(untried):
    filt = point_filter(LINE, inputs=cj.Box(-4, 4), dt=0.05)
    world = cj.Uncertainty(disturbance=5.0, noise=1e-3, delay=0.05, missed=1)
    more = {"draws": {"mass": [0.9, 1.0, 1.1]}, "metrics": {"energy": cj.metrics.energy}}

    def evaluate():
        return cj.evaluate(
            filt, jittery, runs=70, t1=2.0, chunk=40, per_run=True, uncertainty=world, **more
        )

    got, expected = evaluate(), without_kernel(evaluate)
    assert [found.differing for found in trial._found.values()] == [0]
    assert 0 < got.unsafe == expected.unsafe < 70
    assert_same(got.per_run, expected.per_run)
    assert got.replay(57).min_margin == got.per_run["margin"][57]
    assert_same(got.replay(57), without_kernel(lambda: expected.replay(57)))


def test_each_thread_gets_its_own_data_for_a_state_beside_a_zone(trusted):
    def headway(t, x, lead):
        return lead[0] + lead[1] * t - x[0] - 0.5 * x[1]

    kinds = cj.constraints.State(headway), cj.constraints.SpeedZone(cj.Region.box([0], [1]), 0.4)
    limits = dict(inputs=cj.Box(-4, 4), velocity=cj.Box(-2, 2), dt=0.05)
    filt = cj.design(cj.systems.DoubleIntegrator(1), LINE, **limits, constraints=kinds)
    xs, leads = np.random.default_rng(0).uniform(-1, 1, (2, 500, 2))

    def calls():
        return jax.jit(jax.vmap(lambda x, lead: filt(x, [4.0], given=lead)))

    got = calls()(xs, leads)
    assert_same(got, without_kernel(lambda: calls()(xs, leads)))
    assert {0, 1, 5} == set(got.status.tolist()) and np.sum(got.ok & (got.u[:, 0] < 4)) > 5
    assert_one_launch(calls().trace(xs, leads).lower(lowering_platforms=("cuda",)).as_text())


def test_a_chunk_is_one_launch_and_a_thread_is_no_larger_however_long_its_runs_are():
    for_cuda, arrays = functools.partial(map_in_threads, platform="cuda"), []
    for t1 in 1.0, 500.0:
        experiment, indices = plan(point_filter(LINE, dt=0.05), jittery, t1), jnp.arange(8)
        rows, key = (indices, jnp.zeros((8, 2))), jnp.zeros(2, jnp.uint32)

        def chunk(experiment):
            return run_whole(for_cuda, experiment, "threefry2x32", key, None, rows, indices[:2])  # noqa: B023

        [source], text = sources_in(chunk, experiment)
        assert_one_launch(text)
        arrays.append(re.findall(r"^ *[a-z ]+ [at]\d+\[(\d+)\]", source.text, re.M))
    assert arrays[0] == arrays[1]


def test_a_rare_failure_has_the_same_estimate(trusted):
    filt, world = point_filter(LINE, dt=0.25, gamma=2.0), cj.Uncertainty(disturbance=1.0)
    options = dict(x0=[0.0, 0.0], t1=0.5, step=0.25, uncertainty=world, filtered=False, runs=10_000)

    def estimate():
        return cj.estimate_risk(filt, lambda t, x, key: 0.5 * jittery(t, x, key), **options)

    got, expected = estimate(), without_kernel(estimate)
    assert trial._found and 0 < got.interval[0] < 0.01
    np.testing.assert_allclose(got.interval, expected.interval, rtol=1e-6)


def test_a_large_network_stays_in_xla_with_a_launch_at_each_step(untried, monkeypatch):
    net, filt = eqx.nn.MLP(2, 1, 128, 2, key=jax.random.key(0)), point_filter(LINE, dt=0.05)
    built, build = [], warp_kernel._built
    monkeypatch.setattr(warp_kernel, "_built", lambda *args: built.append(args[0]) or build(*args))

    def evaluate():
        return cj.evaluate(filt, lambda t, x: 90 * net(x), runs=8, t1=1.0, per_run=True)

    got = evaluate()
    assert [found.differing for found in trial._found.values()] == [0]
    assert built[-1].whole == len(built[-1].results) == 5  # the fields of one call
    assert_same(got.per_run, without_kernel(evaluate).per_run)


def miscompile(monkeypatch):
    wrong = operations.OPERATIONS["sub"]._replace(real="{0} - 2 * {1}")
    monkeypatch.setitem(operations.OPERATIONS, "sub", wrong)


def fail_to_build(monkeypatch):
    broken = operations.OPERATIONS["sub"]._replace(real="{0} - nothing")
    monkeypatch.setitem(operations.OPERATIONS, "sub", broken)


def slow_down(monkeypatch):
    seconds, timed = iter([3.0, 1.0]), trial._timed
    monkeypatch.setattr(trial, "_timed", lambda *args: (timed(*args)[0], next(seconds)))
    monkeypatch.setattr(trial, "is_forced", lambda: False)


@pytest.mark.parametrize(
    "fault, reason",
    [(miscompile, "disagrees"), (fail_to_build, "could not be built"), (slow_down, "3 times")],
)
def test_jax_runs_if_the_kernel_is_at_fault(fault, reason, untried, monkeypatch):
    filt = point_filter(LINE, dt=0.05)
    calls = hostile_calls(filt, 64)
    expected = without_kernel(lambda: batch(filt, *calls))[0]
    fault(monkeypatch)
    with pytest.warns(UserWarning, match=f"plain JAX.*{reason}"):
        got, used = batch(filt, *calls)
    assert not used
    assert_same(got, expected)
    assert re.match(f"vmap: .*{reason}", cj.which_path(filt).gpu)
    with pytest.warns(UserWarning, match=reason):  # also where its numbers are traced
        lowered = jax.jit(lambda filt: jax.vmap(filt)(*calls)).lower(filt)
    assert not launches(lowered.as_text())
    if fault is not fail_to_build:  # As a later process finds it.
        monkeypatch.setattr(trial, "_found", {})
        monkeypatch.setattr(trial, "_tried", None)
        assert reason in cj.which_path(filt).gpu


def test_without_the_extra_it_says_once_how_to_get_it(monkeypatch):
    monkeypatch.setattr(settings.importlib.util, "find_spec", lambda name: None)
    monkeypatch.setattr(settings, "_said", set())
    filt = point_filter(LINE)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for count in 2, 3:
            assert batch(filt, jnp.zeros((count, 2)), jnp.ones((count, 1)))[0].ok.all()
    assert ['pip install ".[cuda]"' in str(one.message) for one in caught] == [True]
    assert re.match("vmap: .*'cuda' extra", cj.which_path(filt).gpu)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_each_function_has_its_value_in_a_thread(dtype):
    names = """arccos arccosh arcsin arcsinh arctan arctanh cbrt cos cosh exp exp2 expm1 log log1p
        rint sin sinh sqrt tan tanh""".split()  # noqa: SIM905
    rng = np.random.default_rng(0)
    xs = rng.choice([-1, 1], 4000) * 10 ** np.r_[rng.uniform(-3, 6, 3000), rng.uniform(6, 38, 1000)]
    xs = np.r_[xs, 0, np.inf, -np.inf, np.nan].astype(dtype)

    def values(_, x):
        looked_up = jnp.asarray(table)[(abs(x) < 4) * abs(x).astype(int)]
        return [looked_up, *(getattr(jnp, name)(x) for name in names)], None

    table = np.array([1, np.inf, np.nan, -np.inf], dtype)
    looked_up, *got = jax.jit(lambda xs: map_in_threads(values, None, xs, None, "cpu")[0])(xs)
    np.testing.assert_array_equal(looked_up, table[np.where(abs(xs) < 4, abs(xs), 0).astype(int)])
    eps = np.finfo(dtype).eps
    with np.errstate(all="ignore"):
        for name, found in zip(names, got, strict=True):
            expected = getattr(np, name)(xs.astype(float)).astype(dtype)
            digits = 1000 if name == "exp2" else 8  # JAX may take it as exp(x·ln 2).
            np.testing.assert_allclose(found, expected, digits * eps, eps, err_msg=name)


def test_a_run_builds_for_two_cards_and_in_float32_has_no_double():
    with jax.enable_x64(False):
        filt = arm_filter(dt=0.01)
        job = make_job(
            plan(filt, lambda t, x, key: jax.random.normal(key, (2,)), 1.0), None, 8, None, 8
        )
        source = source_of_runs(job)
    assert "sinf(" in source.text and not doubles_in(compiled_for(source, 80, ptx=True))
    for architecture in 80, 90:
        assert compiled_for(source, architecture).startswith(b"\x7fELF")


def test_float32_states_need_no_double_where_jax_has_both():
    avoid = cj.constraints.Avoid(cj.Body.ball(0.1), cj.Obstacles([[0.5, 0.5]], 0.2))
    filt = point_filter(cj.Region.box([-1, -1], [1, 1]), inputs=cj.Ball(3.0), dt=0.05)
    safe_set = cj.SafeSet(filt.safe_set.region, 4.0, braking=cj.Ball(2.0), constraints=[avoid])
    filt = dataclasses.replace(filt, safe_set=safe_set)
    for dtype in "float32", "float64":
        [source], _ = sources_in(jax.vmap(filt), np.zeros((9, 4), dtype), np.zeros((9, 2), dtype))
        assert bool(doubles_in(compiled_for(source, 90, ptx=True))) == (dtype == "float64")
