"""The native loop against plain `vmap`, and lowering for a GPU."""

import argparse
import re
import shutil

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cbfjax as cj
from benchmarks.cases import arm_filter, paper_policy, point_filter, ring
from cbfjax._cli.setup import configure_jax
from cbfjax._codegen import Unsupported
from cbfjax._evaluate.launcher import run_chunk
from cbfjax._kernel import changing_as, in_kernel, in_kernel_differentiable
from cbfjax._kernel.generated import target_of
from cbfjax._kernel.lanes import has_lanes
from cbfjax._kernel.masking import masked
from cbfjax._kernel.operations import equations
from cbfjax._kernel.settings import why_no_native_call
from cbfjax._safe_set.proposals import pieces_of
from cbfjax._simulate.experiment import plan

needs_native = pytest.mark.skipif(bool(why_no_native_call()), reason="the native loop is off here")


@pytest.fixture
def no_c(monkeypatch):
    monkeypatch.setenv("CBFJAX_C", "0")


@needs_native
@pytest.mark.slow
def test_generated_c_the_native_loop_and_plain_vmap_agree(monkeypatch):
    filt = point_filter(ring(), velocity=cj.Box(-2, 2), inputs=cj.Box(-5, 5), dt=0.05)
    xs = 1.02 * filt.safe_set.sample(jax.random.key(0), 4200).reshape(4, -1, 4)
    u_noms = 20 * jax.random.normal(jax.random.key(1), (4, 1050, 2))
    outputs = []
    generated = [("1", "1", 0)] * bool(shutil.which("cc"))
    for setting, with_c, calls in ("1", "0", 1), ("0", "1", 0), *generated:
        monkeypatch.setenv("CBFJAX_NATIVE_LOOP", setting)
        monkeypatch.setenv("CBFJAX_C", with_c)
        cj._filter.call.call_filter.clear_cache()
        lowered = jax.jit(jax.vmap(jax.vmap(filt))).lower(xs, u_noms)
        assert lowered.as_text().count("xla_cpu_small_call") == calls
        assert ("custom_call @cbfjax_" in lowered.as_text()) == (setting == with_c)
        outputs.append(lowered.compile()(xs, u_noms))
    cj._filter.call.call_filter.clear_cache()
    assert 0.5 < outputs[0].ok.mean() < 1
    for other in outputs[1:]:
        np.testing.assert_array_equal(outputs[0].status, other.status)
        np.testing.assert_allclose(outputs[0].u, other.u, atol=1e-9)


@needs_native
def test_matrix_products_and_unused_or_constant_arguments_in_the_loop(no_c):
    def function(a, b, unused):
        return jnp.einsum("ijk,kil->lij", a, b) + (a[0] @ b[:, 0]).sum()

    a, b = np.random.default_rng(0).normal(size=(5000, 2, 3, 4)), jnp.ones((4, 2, 5)).cumsum(2)
    looped = jax.jit(jax.vmap(lambda a: in_kernel_differentiable(function, a, b, a[0])))
    assert "xla_cpu_small_call" in looped.lower(a).as_text()
    np.testing.assert_allclose(looped(a), jax.vmap(lambda a: function(a, b, 0))(a), atol=1e-12)


@needs_native
@pytest.mark.parametrize("dtype", [pytest.param("float32", marks=pytest.mark.slow), "float64"])
def test_each_vetted_operation_works_in_the_loop(dtype):
    names = """acos asin atan cbrt ceil cos cosh erf erfc exp exp2 expm1 floor log log1p logistic
        round rsqrt sign sin sinh sqrt square tan tanh"""

    def function(x):
        places = (10 * x[:2]).astype(int) % 2
        return [
            *(getattr(jax.lax, name)(x) for name in names.split()),
            *(jnp.arctan2(x, 1 - x), x ** (1 - x), x % 0.3, (x > 0.3) ^ (x > 0.6), x[::-1]),
            *(*jnp.split(x, 2), jnp.tile(x, 2), jnp.cumsum(x), jnp.prod(x), x[places]),
            jax.vmap(lambda row, place: row[place])(x.reshape(2, -1), places),
            jax.grad(lambda y: jnp.sum(y * jax.nn.softplus(y)))(x),
            jax.jacfwd(lambda y: jnp.max(jax.nn.relu(y[places] - 0.5)))(x),
            jax.checkpoint(jnp.sin)(x),
        ]

    xs = np.random.default_rng(0).uniform(0.1, 0.9, (5, 6)).astype(dtype)
    lowered = jax.jit(jax.vmap(lambda x: in_kernel_differentiable(function, x))).lower(xs)
    assert "xla_cpu_small_call" in lowered.as_text()
    for got, expected in zip(lowered.compile()(xs), jax.jit(jax.vmap(function))(xs), strict=True):
        np.testing.assert_allclose(got, expected, rtol=20 * np.finfo(dtype).eps)


@needs_native
def test_new_numbers_and_sizes_need_no_new_c():
    def targets(gamma, width, count):
        filt = point_filter(cj.Region.box([0], [width]), gamma, dt=0.05)
        lowered = jax.jit(jax.vmap(filt)).lower(jnp.zeros((count, 2)), jnp.zeros((count, 1)))
        return re.findall(r"custom_call @(cbfjax_\w+)", lowered.as_text())

    first = targets(2.0, 1.0, 64)
    assert first == targets(3.0, 5.0, 100) and len(first) == bool(shutil.which("cc"))


@needs_native
@pytest.mark.parametrize("in_c", [False, True])
def test_kernels_and_products_inside_a_loop_under_vmaps_of_any_axes(in_c, monkeypatch):
    monkeypatch.setenv("CBFJAX_C", str(int(in_c)))

    def function(a, b, inner):
        def turn(v):
            return jnp.tanh(jax.vmap(lambda row: inner(jnp.dot, row, v))(a)) / 2

        return jax.lax.while_loop(lambda v: v @ v > 0.1, turn, b), jnp.ones(0)

    def batch(one):
        return jax.jit(jax.vmap(jax.vmap(one, (None, 1)), (2, None), 1))

    rng = np.random.default_rng(0)
    a, b = rng.uniform(-0.6, 0.6, (3, 3, 4)), rng.normal(size=(3, 5))
    looped = batch(lambda a, b: in_kernel_differentiable(lambda: function(a, b, in_kernel)))
    text = looped.lower(a, b).as_text()
    if in_c and shutil.which("cc"):
        assert text.count("custom_call @cbfjax_") == 1
    else:
        assert text.count("xla_cpu_small_call") == 2
    expected = batch(lambda a, b: function(a, b, lambda f, *args: f(*args)))(a, b)
    np.testing.assert_allclose(looped(a, b)[0], expected[0], atol=1e-14)


@pytest.mark.skipif(not shutil.which("cc"), reason="it needs a C compiler")
def test_an_untested_jax_keeps_generated_c_and_loses_only_the_attribute(monkeypatch):
    monkeypatch.delenv("CBFJAX_NATIVE_LOOP", raising=False)
    monkeypatch.setattr("cbfjax._kernel.settings._TESTED_JAX", ((0, 1), (0, 2)))
    filt = point_filter(cj.Region.box([0], [1]), dt=0.0375)
    path = cj.which_path(filt)
    assert (path.kind, path.single, path.batch) == ("native", "C", "C")
    for count in 2, 64:
        text = jax.jit(jax.vmap(filt)).lower(jnp.zeros((count, 2)), jnp.zeros((count, 1))).as_text()
        assert "xla_cpu" not in text and ("@cbfjax_" in text) == (count == 64)
    monkeypatch.setenv("CBFJAX_C", "0")
    assert re.match("vmap: .*untested", str(cj.which_path(filt)))


def test_a_users_products_are_not_rounded_on_a_gpu():
    spring = jnp.array([[-1.0, -0.5]])
    system = cj.systems.from_functions(lambda x: spring @ x, lambda x: jnp.eye(1), 1, 1)
    band = cj.constraints.Function(lambda q: 1 - q @ q, 2.0)
    safe_set = cj.SafeSet(cj.Region.box([-2], [2]), braking=cj.Ball(1.0), constraints=[band])
    filt = cj.SafetyFilter(system, safe_set, dt=0.01)
    for function in filt, system.acceleration:
        jaxpr = jax.make_jaxpr(function)(jnp.zeros(2), jnp.zeros(1)).jaxpr
        found = {e.params["precision"] for e in equations(jaxpr) if "dot" in e.primitive.name}
        assert found == {(jax.lax.Precision.HIGHEST,) * 2}


def test_a_traced_region_is_measured_where_jax_has_no_cpu_device(monkeypatch):
    def upper(width):
        return pieces_of(cj.Region.box(jnp.zeros(1), width[None])).upper[0, 0]

    def no_cpu(*_, backend=None, **__):
        assert backend != "cpu", "as under JAX_PLATFORMS=cuda"
        return jax.devices()

    monkeypatch.setattr("jax._src.xla_bridge.local_devices", no_cpu)
    np.testing.assert_allclose(jax.jit(jax.vmap(upper))(jnp.array([2.0, 3.0])), [2, 3])
    assert jax.grad(lambda width: width * upper(width))(2.0) == pytest.approx(2)


def test_only_the_ros_node_is_held_to_the_cpu(monkeypatch):
    monkeypatch.setattr(jax.config, "update", (chosen := {}).__setitem__)
    for command, platforms in ("certify", None), ("ros", "cpu"):
        configure_jax(argparse.Namespace(command=command, float32=False))
        assert chosen.get("jax_platforms") == platforms


def test_under_plain_vmap_no_loop_waits_for_work_that_is_thrown_away():
    trips = []

    def countdown(n):
        def less(k):
            jax.debug.callback(lambda: trips.append(1))
            return k - 1

        return jax.lax.while_loop(lambda k: k > 0, less, n)

    def function(rounds, n):
        def once(state):
            return state[0] - 1, jax.lax.cond(n < 50, countdown, lambda n: n, n) + state[1] + 1

        return jax.lax.while_loop(lambda state: state[0] > 0, once, (rounds, 0))[1]

    jaxpr = jax.make_jaxpr(function)(1, 1).jaxpr
    rounds, ns = jnp.array([3, 1, 0, 3]), jnp.array([2, 9, 40, 99])
    [got] = jax.block_until_ready(jax.vmap(lambda *args: masked(jaxpr, *args))(rounds, ns))
    assert got.tolist() == [3, 1, 0, 300] and len(trips) == 9 + 2 + 2


def test_a_value_takes_its_derivatives_from_a_surrogate():
    def function(x):
        return changing_as((5 * x, x > 0), lambda: (x**3, x > 0))[0]

    xs = jnp.array([1.0, 2.0])
    assert jax.vmap(function)(xs).tolist() == [5, 10]
    assert jax.jit(jax.vmap(jax.grad(function)))(xs).tolist() == [3, 12]
    assert jax.vmap(jax.hessian(function))(xs).tolist() == [6, 12]


def test_evaluate_gives_the_same_runs_on_any_number_of_cores(monkeypatch):
    filt, world = point_filter(cj.Region.box([-1], [1]), dt=0.05), cj.Uncertainty(disturbance=9.0)

    def evaluate(cores):
        monkeypatch.setattr("cbfjax._evaluate.devices.cores", lambda: cores)
        return cj.evaluate(filt, coast, runs=300, t1=1.0, chunk=16, per_run=True, uncertainty=world)

    def coast(t, x):
        return jnp.zeros(1)

    alone, compilations = evaluate(1), []

    def listen(event, _seconds, **_):
        compilations.extend([event] * ("backend_compile" in event))

    jax.monitoring.register_event_duration_secs_listener(listen)
    together = evaluate(3)
    jax.monitoring.unregister_event_duration_listener(listen)
    assert alone == together and 0 < alone.unsafe < 300 and not compilations
    np.testing.assert_array_equal(alone.per_run["margin"], together.per_run["margin"])
    assert together.replay(217).min_margin == together.per_run["margin"][217]


def test_everything_lowers_for_cuda_without_a_callback():
    filt = arm_filter(dt=0.01, inputs=cj.Ball(50.0))
    pieces, x, key = pieces_of(filt.safe_set.region), jnp.zeros((8, 4)), jax.random.key(0)

    def evaluation(indices):
        return tuple(
            run_chunk(plan(filt, paper_policy, 1.0), key, pieces, indices, None, indices[:1])[0]
        )

    def effort(gamma):
        return jnp.sum(cj.simulate(arm_filter(gamma, dt=0.01), paper_policy, x[0], 1.0).us ** 2)

    for function, *args in (
        (lambda x, u: tuple(jax.vmap(filt)(x, u)), x, x[:, :2]),
        (evaluation, jnp.arange(8)),
        (jax.grad(effort), 2.0),
    ):
        text = jax.export.export(jax.jit(function), platforms=["cuda"])(*args).mlir_module()
        assert "stablehlo.while" in text and "xla_cpu" not in text
        assert set(re.findall(r"custom_call @(\w+)", text)) <= {"cu_threefry2x32_ffi", "Sharding"}


@pytest.mark.skipif(not has_lanes(), reason="it needs a C compiler and AVX2")
@pytest.mark.parametrize("builds", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_whole_runs_in_c_are_those_that_xla_steps(builds, monkeypatch):
    filt = point_filter(cj.Region.box([-1], [1]), inputs=cj.Box(-4, 4), dt=0.05)
    world, sources = cj.Uncertainty(disturbance=5.0, noise=1e-3, missed=1), []

    def evaluate():
        options = dict(runs=70, t1=1.5, chunk=37, per_run=True, uncertainty=world)
        result = cj.evaluate(filt, lambda t, x, key: jax.random.normal(key, (1,)), **options)
        return result, result.replay(57)

    def noted(source):
        sources.append(source)
        if not builds:
            raise Unsupported("as if the compiler had failed")
        return target_of(source)

    monkeypatch.setattr("cbfjax._kernel.lanes.target_of", noted)
    got, run = evaluate()
    assert len(sources) == 1 and run.min_margin == got.per_run["margin"][57]
    monkeypatch.setattr("cbfjax._evaluate.launcher.suits_lanes", lambda _: False)
    expected, stepped = evaluate()
    assert len(sources) == 1 and 0 < got.unsafe == expected.unsafe < 70
    pairs = jax.tree.leaves((got.per_run, run)), jax.tree.leaves((expected.per_run, stepped))
    for ours, theirs in zip(*pairs, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-9)
