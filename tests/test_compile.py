"""The compiled step against the filter itself, and the report of a filter's path."""

import shutil
import time

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cbfjax as cj
from benchmarks.cases import arm_filter, hexagon
from cbfjax._compile import compile, which_path
from cbfjax._compile.program import Program
from cbfjax._kernel.settings import why_no_loop
from cbfjax._waiting import announcing

ROOM = cj.Region.box([-3, -3], [3, 3])


def point(*constraints):
    safe_set = cj.SafeSet(ROOM, 2.0, 0.05, constraints=constraints)
    return cj.SafetyFilter(cj.systems.DoubleIntegrator(2), safe_set, dt=0.05)


def assert_same(got, expected):
    assert got._fields == expected._fields
    for ours, theirs in zip(got, expected, strict=True):
        assert isinstance(ours, np.ndarray | bool | int | float)
        assert np.asarray(ours).dtype.kind == theirs.dtype.kind
        np.testing.assert_allclose(ours, theirs, rtol=1e-9, atol=1e-9)


@pytest.fixture(scope="module", params=["cc", "no-such-compiler"])
def arm_step(request):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("CC", request.param)
        expected = "C" if shutil.which(request.param) else "XLA: no C compiler was found"
        path, step = which_path(arm_filter()), compile(arm_filter())
    assert path.single == path.batch == expected or why_no_loop()
    assert isinstance(step._programs["u_nom"], Program) == (path.single != "C")
    return step


def test_a_step_gives_the_filters_results_and_never_compiles_again(arm_step):
    rng, filt = np.random.default_rng(0), arm_filter()
    xs, u_noms = rng.uniform(-1.7, 1.7, (60, 4)), 400 * rng.normal(size=(60, 2))
    xs[0, 1] = u_noms[1, 0] = np.nan
    with jax.no_tracing():
        outs = [arm_step(x, list(u_nom)) for x, u_nom in zip(xs, u_noms, strict=True)]
    assert {out.status for out in outs} == {0, cj.Status.OUTSIDE, cj.Status.NOT_FINITE}
    for out, x, u_nom in zip(outs, xs, u_noms, strict=True):
        assert_same(out, filt(x, u_nom))
    assert outs[0].u.flags.writeable and jax.config.read("jax_cpu_enable_async_dispatch")


def test_a_step_names_bad_arguments(arm_step):
    x, u = np.zeros(4), np.zeros(2)
    arm_step(x, u)
    for call, message in [
        (lambda: arm_step(x[:3], np.zeros(3)), r"x must have shape \(4,\)"),
        (lambda: arm_step(x, u[None]), r"u_nom must have shape \(2,\)"),
        (lambda: arm_step(x, ["a", "b"]), "plain numbers"),
        (lambda: arm_step(x), "one command: u_nom"),
        (lambda: arm_step(x, u, speed=0.5), "for a SetpointFilter"),
        (lambda: arm_step(x, velocity=u), "one command: u_nom"),
        (lambda: arm_step(x, u, cj.Obstacles([u], 1.0)), "not compiled for"),
        (lambda: arm_step(x, u, pending=[u]), "not compiled for"),
        (lambda: compile(hexagon()), "must be a SafetyFilter"),
        (lambda: compile(cj.Fleet(point(), 0.1)), "robots="),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_a_step_takes_pending_inputs_and_any_number_of_obstacles_up_to_its_room():
    filt = point(cj.constraints.Avoid(cj.Body.ball(0.1)))
    x, u_nom, sent = np.array([0, 0, 1.0, 0]), np.array([9.0, 0]), np.array([[1.0, 0], [0, 2]])
    seen = {"centres": np.array([[0.9, 0.1], [0, 2]]), "radii": 0.1}
    step = compile(filt, obstacles=cj.Obstacles(**seen).padded(3), pending=sent)
    expected = filt(x, u_nom, cj.Obstacles(**seen), sent)
    assert expected.ok and expected.u[0] < 1
    for form in seen, cj.Obstacles(**seen), cj.Obstacles(**seen).padded(3):
        assert_same(step(x, u_nom, form, sent), expected)
    for nothing in None, {"centres": [], "radii": []}, seen | {"mask": [False, True]}:
        assert step(x, u_nom, nothing, sent).u == pytest.approx(u_nom)
    for unusable in {"radii": -1}, {"centres": [[np.nan, 0]]}:
        assert step(x, u_nom, seen | unusable, sent).status == cj.Status.NOT_FINITE
    for change, message in [
        ({"centres": np.ones((4, 2))}, "room for 3"),
        ({"radii": [1, 2, 3]}, "radii must have shape"),
        ({"velocities": np.ones((2, 2))}, "that has velocities"),
        ({"speed": 1.0}, "needs a brake"),
        ({"centers": 0}, "dict of its arguments"),
    ]:
        with pytest.raises(ValueError, match=message):
            step(x, u_nom, seen | change, sent)
    with pytest.raises(ValueError, match=r"pending must have shape \(2, 2\), got None"):
        step(x, u_nom, seen)


@pytest.mark.slow
def test_the_first_call_may_still_bring_pending_inputs():
    arguments = [2.5, 0, 0.8, 0], [9.0, 0], None, [[3.0, 0]]
    with pytest.warns(UserWarning, match="compiles the step again"):
        assert_same(compile(point())(*arguments), point()(*arguments))


@pytest.mark.slow
def test_a_fleet_and_a_setpoint_filter():
    fleet, xs, u_noms = cj.Fleet(point(), 0.2), [[-1, 0, 1.5, 0], [1, 0, -1.5, 0.0]], np.eye(2)
    assert_same(compile(fleet, robots=2)(xs, u_noms), fleet(xs, u_noms))
    safe_set = cj.SafeSet(cj.Region.box([0], [1]), 2.0, 0.05, cj.Box(-1, 1))
    guard = cj.SetpointFilter(
        cj.SafetyFilter(cj.systems.DoubleIntegrator(1), safe_set, cj.Box(-4, 4), dt=0.02)
    )
    step = compile(guard)
    for command in {"velocity": [0.3]}, {"position": [0.3]}:
        assert_same(step([0.5, 0.28], **command), guard([0.5, 0.28], **command))


@pytest.mark.skipif(bool(why_no_loop()), reason="the native loop is off here")
def test_the_path_and_its_reason(monkeypatch):
    def path(f2):
        system = cj.systems.from_functions(f2, lambda x: jnp.eye(2), 2, 2)
        return which_path(cj.SafetyFilter(system, cj.SafeSet(hexagon())))

    assert path(lambda x: jnp.tanh(x[2:]) * jnp.exp(x[:2])).kind == "native"
    kind, reason = path(lambda x: jax.lax.sort(x[2:]))
    assert kind == "mixed" and "sort" in reason and "test_compile.py" in reason
    kind, reason = path(eqx.nn.MLP(4, 2, 64, 2, jnp.tanh, key=jax.random.key(0)))
    assert kind == "mixed" and "(64, 4)" in reason
    assert which_path(arm_filter(solver=cj.solvers.Qpax())).kind == "vmap"
    monkeypatch.setenv("CBFJAX_NATIVE_LOOP", "0")
    assert str(which_path(arm_filter(dt=0.123))) == "vmap: CBFJAX_NATIVE_LOOP is 0"


def test_a_long_wait_is_announced_once_by_its_subject(monkeypatch, capsys):
    def slow(x):
        time.sleep(0.3)
        return x

    names = {"__name__": "cbfjax._tune.loss", "jax": jax, "slow": slow}
    monkeypatch.setattr("cbfjax._waiting._PATIENCE", 0.1)
    with announcing():
        exec("for x in 1, 1.0: jax.jit(slow).trace(x)", names)
    jax.jit(slow).trace(True)
    assert capsys.readouterr().err.count("compiling the runs and their gradient") == 1


@pytest.mark.parametrize("quiet", ["0", "1"])
def test_python_announces_a_long_wait_too(monkeypatch, capsys, quiet):
    monkeypatch.setenv("CBFJAX_QUIET", quiet)
    monkeypatch.setattr("cbfjax._waiting._PATIENCE", 0.01)
    monkeypatch.setattr("cbfjax._compile.step.Step", lambda *_: time.sleep(0.3))
    compile(point())
    assert capsys.readouterr().err == "cbfjax: compiling the step...\n" * (quiet == "0")
