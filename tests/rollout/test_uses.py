"""Filters with a backup policy in files, scenarios, pictures and every other use.

Most are read from saved files, since a design takes seconds.
"""

import copy
import dataclasses
import functools
import json
import os
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure

import cbfjax as cj
from cbfjax._report import pictures

ROOT = Path(__file__).parents[2]
VERSION_4 = ROOT / "tests/formats/version_4"
CODE = runpy.run_path(str(VERSION_4 / "lagging.py"))
LAGGING, home = cj.systems.from_ode(CODE["rates"], 1, 1, 3), CODE["home"]
FILES = {"cart": "regulator.json", "plane": "aircraft.json", "own": "own_backup.json"}
ODE = """version = 1
system = { kind = "ode", function = "lagging:rates", n = 1, m = 1, size = 3 }
policy = { function = "lagging:pusher" }
run = { x0 = [0.0, 0.0, 0.0], t1 = 8.0 }
plot = { labels = ["place", "speed", "force"], units = ["m", "m/s", "N"] }
"""
SAVED = ODE + 'filter = { file = "own_backup.json", backup = "lagging:home" }\n'
STATED = (
    ODE
    + """region = { lower = [-1], upper = [1] }
limits = { inputs = { lower = -1, upper = 1 } }
filter = { dt = 0.1, backup = "lagging:home" }
"""
)


def code_of(name):
    return dict(system=LAGGING, backup=home()) if name == "own" else {}


@functools.cache
def saved(name):
    return cj.load_filter(VERSION_4 / FILES[name], **code_of(name))


def data_of(name):
    return json.loads((VERSION_4 / FILES[name]).read_text())


def scenario_from(folder, text):
    for name in "lagging.py", "own_backup.json":
        shutil.copy(VERSION_4 / name, folder)
    (folder / "case.toml").write_text(text)
    return cj.load_scenario(folder / "case.toml")


def comes_back(filt, folder, **code):
    cj.save_filter(filt, folder / "again.json")
    loaded = cj.load_filter(folder / "again.json", **code)
    assert loaded == filt and jax.tree.structure(loaded) == jax.tree.structure(filt)


def legend_of(ax):
    return [label for label in ax.get_legend_handles_labels()[1] if "acted" not in label]


@pytest.mark.parametrize("name", FILES)
def test_a_file_of_version_4_opens_and_loses_nothing(name, tmp_path):
    comes_back(saved(name), tmp_path, **code_of(name))
    again, first = json.loads((tmp_path / "again.json").read_text()), data_of(name)
    assert again["version"] == 4  # which the releases that know no backup refuse
    if name == "own":  # What its code gives may differ in the last bits.
        for data in again, first:
            del data["backup"]["model"], data["backup"]["policies"][0]["values"]
    assert again["backup"] == first["backup"] and again["margins"] == first["margins"]


def test_a_file_opens_in_the_other_precision():
    with jax.enable_x64(False):
        system = cj.systems.from_ode(CODE["rates"], 1, 1, 3)
        filt = cj.load_filter(VERSION_4 / FILES["own"], system=system, backup=home())
    assert {leaf.dtype for leaf in jax.tree.leaves(filt.safe_set._backup)} == {np.dtype("float32")}


def test_the_saved_arrays_replace_those_of_your_policy():
    blank = [cj.backups.LQR(), home(gain=(0.0, 0.0, 0.0))]
    filt = cj.load_filter(VERSION_4 / FILES["own"], system=LAGGING, backup=blank)
    assert filt == saved("own") and filt.brake([0.5, 0.1, 0.0]) == pytest.approx(-0.7)


def slower(x, u):
    return jnp.stack([x[1], x[2], (u[0] - x[2]) / 0.26])


@pytest.mark.parametrize(
    ("code", "reason"),
    [
        (dict(backup=None), r"load_filter\(path, backup="),
        (dict(backup=[home(), home()]), "with 1 of your own backup policies, and was given 2"),
        (dict(backup=CODE["settled"]), "must be a cbfjax.backups.Policy"),
        (dict(backup=home(horizon=5.0)), "the horizon 6.0"),
        (dict(backup=home(gain=(1.0, 2.0))), "arrays of shapes"),
        (
            dict(backup=home(terminal=lambda x: CODE["settled"](x) + 0.01)),
            "does not give the values",
        ),
        (dict(system=None), r"load_filter\(path, system="),
        (dict(system=cj.systems.from_ode(slower, 1, 1, 3)), "does not give the rates"),
        (dict(system=cj.systems.DoubleIntegrator(1)), "arrays of shapes|size 3"),
        (dict(system=cj.systems.from_ode(lambda x, u: x + u, 1, 1, 2)), "size 3"),
    ],
)
def test_other_code_than_was_saved_is_refused(code, reason):
    with pytest.raises(ValueError, match=reason):
        cj.load_filter(VERSION_4 / FILES["own"], **code_of("own") | code)


def test_a_policy_is_refused_by_a_file_that_has_no_place_for_it():
    for name in FILES["cart"], "../version_3/car.json":
        with pytest.raises(ValueError, match="Give no Policy"):
            cj.load_filter(VERSION_4 / name, backup=home())


@pytest.mark.parametrize(
    ("place", "value", "reason"),
    [
        ("flow is_linear", True, "says that its system is linear"),
        ("flow is_linear", "false", "is_linear is of the wrong kind"),
        ("flow substeps", 0, "substeps"),
        ("flow substeps", 10**9, "substeps"),
        ("flow dt", 0.01, "is for dt = 0.01"),
        ("policies", [], "must have a backup"),
        ("policies 0 kind", "os.system", "no kind of backup"),
        ("policies 0 holds", -3, "horizon"),
        ("policies 0 holds", 2.5, "holds is of the wrong kind"),
        ("policies 0 gain", [[1.0]], "gain is of the wrong kind or shape"),
        ("policies 0 gain 0 0", "nan", "gain is of the wrong"),
        ("policies 0 metric", None, "metric is of the wrong"),
        ("policies 0 ramps thresholds", [1.0] * 99, "thresholds is of the wrong"),
        ("spreads 0 0", -1.0, "spreads must be positive"),
        ("spreads 0", [1.0], "other walls or limits"),
        ("width 0", -1.0, "below 0"),
        ("delay", 0, "delay"),
        ("extent", {"kind": "ball", "radius": 1.0}, "extent is of the wrong"),
    ],
)
def test_a_damaged_backup_is_refused(place, value, reason, tmp_path):
    data = copy.deepcopy(data_of("cart"))
    *outer, last = (int(key) if key.isdigit() else key for key in place.split())
    functools.reduce(lambda inner, key: inner[key], outer, data["backup"])[last] = value
    (tmp_path / "filter.json").write_text(json.dumps(data))
    with pytest.raises(ValueError, match=reason):
        cj.load_filter(tmp_path / "filter.json")


@pytest.mark.parametrize(
    ("old", "new", "reason"),
    [
        ('"lagging:home"', '"lrq"', r"filter.backup.kind 'lrq'. Did you mean 'lqr'"),
        ('"lagging:home"', "[]", "filter.backup is empty"),
        ('"lagging:home"', "[3]", r"filter.backup\[0\] must be like"),
        ('"lagging:home"', '{ kind = "lqr", horizon = -1 }', r"filter.backup.*horizon"),
        ('"lagging:home"', '{ kind = "lqr", horizn = 1 }', "Did you mean 'horizon'"),
        ('"lagging:home"', '"lagging:settled"', "lagging:settled.. raised TypeError"),
        (', backup = "lagging:home"', "", r'no brake.*backup = "lqr"'),
        ("dt = 0.1", "dt = 0.1, gamma = 2", "filter.gamma is for a brake"),
        ("dt = 0.1", "dt = 0.1, alpha_min = 2", "filter.alpha_min is for a brake"),
        ("dt = 0.1", "dt = 0.1, tracking_error = 0.1", "Set-points and fleets"),
        ("size = 3", "size = 4", r"\[system\].*each of x's 4 entries"),
        ("lagging:rates", "lagging:settled", r"\[system\] f\(x, u\)"),
    ],
)
def test_a_wrong_scenario_says_why(old, new, reason, tmp_path):
    with pytest.raises(ValueError, match=reason):
        scenario_from(tmp_path, STATED.replace(old, new))


@pytest.mark.parametrize(
    "policy", ['"go_to", goal = [0.5]', '"waypoints", points = [[0.5]], radius = 0.1', '"track"']
)
def test_ready_made_policies_do_not_guess_the_velocity_of_an_ode(policy, tmp_path):
    with pytest.raises(ValueError, match="cannot tell which entries"):
        scenario_from(tmp_path, SAVED.replace('function = "lagging:pusher"', f"kind = {policy}"))


def test_a_saved_ode_runs_from_a_scenario_and_is_drawn_with_its_names(tmp_path):
    hostile = 'kind = "hostile", acceleration = 3.0, period = 4.0'
    scenario = scenario_from(tmp_path, SAVED.replace('function = "lagging:pusher"', hostile))
    filt, run = scenario.filter, cj.simulate(scenario.filter, scenario.policy, scenario.x0, 8.0)
    assert run.safe and not run.statuses.any() and np.abs(run.xs[:, 0]).max() > 0.9
    np.testing.assert_allclose(np.abs(run.u_noms), 3)
    named, plain = Figure().subplots(2)
    cj.plot.series(named, run, filt, "velocity", labels=scenario._labels)
    cj.plot.series(plain, run, filt, "velocity")
    assert legend_of(named) == ["speed (m/s)", "force (N)"] and legend_of(plain) == ["x[1]", "x[2]"]
    assert plain.get_ylabel() == "rest of the state"
    np.testing.assert_array_equal(plain.lines[1].get_ydata(), run.xs[:, 2])
    with pytest.raises(ValueError, match="labels must name"):
        cj.plot.series(plain, run, filt, labels=scenario._labels[:2])
    cj.plot.animate(run, filt, tmp_path / "run.gif", frames=2, labels=scenario._labels)


def in_a_current(x, u):
    return jnp.stack([1 + u[0], 0 * x[1], 0 * x[2]])


@pytest.mark.parametrize("lag", [None, pytest.param(0.1, marks=pytest.mark.exhaustive)])
def test_a_run_follows_an_input_that_is_a_velocity_between_its_steps(lag):
    """The input cancels the current, so the robot stands still beside the wall."""
    filt = dataclasses.replace(saved("own"), system=cj.systems.from_ode(in_a_current, 1, 1, 3))
    options = dict(filtered=False, uncertainty=cj.Uncertainty(lag=lag))
    run = cj.simulate(filt, lambda t, x: -jnp.ones(1), [0.9999, 0.1, 0], 0.3, **options)
    assert run.min_margin == pytest.approx(1e-4)


def test_an_aircraft_is_drawn_with_its_names():
    filt, turning = saved("plane"), [200.0, 200, 80, 3, 20, 0.5, 0]
    run = cj.simulate(filt, lambda t, x: jnp.zeros(3), turning, 4.0, filtered=False)
    floor, rest, inputs = Figure().subplots(3)
    cj.plot.paths(floor, run, (0, 2), labels=filt)
    cj.plot.series(rest, run, filt, "velocity")
    cj.plot.series(inputs, run, filt, "input")
    assert (floor.get_xlabel(), floor.get_ylabel()) == ("east (m)", "height (m)")
    assert legend_of(rest) == ["heading (rad)", "airspeed (m/s)", "bank (rad)", "climb rate (m/s)"]
    assert legend_of(inputs)[1] == "roll rate (rad/s)"
    assert run.xs[-1, 3] > 4 and rest.lines[0].get_ydata()[-1] == pytest.approx(
        run.xs[-1, 3] - 2 * np.pi
    )


@pytest.mark.slow
def test_the_slice_of_an_ode_ends_where_the_barrier_does():
    safe_set, ax = saved("own").safe_set, Figure().subplots()
    cj.plot.safe_slice(ax, safe_set)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("x[0]", "x[1]")
    edge = ax.collections[1].get_paths()[0].vertices[::40]
    levels = jax.vmap(safe_set.barrier)(np.c_[edge, np.zeros(len(edge))])
    assert len(edge) > 10 and np.abs(levels).max() < 0.02 < safe_set.barrier(np.zeros(3))


@pytest.mark.slow
def test_the_bundled_cart_pole_nears_the_wall_with_its_pole_up(tmp_path):
    scenario = cj.load_scenario("balance")
    run = cj.simulate(scenario.filter, scenario.policy, np.zeros(4), **scenario.options)
    assert run.safe and not run.statuses.any()
    assert 1.9 < run.xs[-1, 0] < 2 and abs(run.xs[-1, 1]) < 0.02
    comes_back(scenario.filter, tmp_path)


@pytest.fixture(scope="module")
def aircraft():
    return cj.load_scenario("aircraft")


@pytest.mark.slow
def test_the_bundled_aircraft_has_its_wind_and_a_loiter_to_each_side(aircraft, tmp_path):
    filt = aircraft.filter
    assert filt.system.wind.tolist() == [3, -2] and filt.safe_set.region.margin([440, 340, 80]) < 0
    assert sorted(np.sign(one.bank) for one in filt.safe_set._backup.policies) == [-1, 1]
    comes_back(filt, tmp_path)


@pytest.mark.exhaustive
def test_the_bundled_aircraft_keeps_to_its_fence_and_floor(aircraft):
    x0 = [200.0, 340, 60, 0, 20, 0, 0]  # It faces the keep-out.
    run = cj.simulate(aircraft.filter, aircraft.policy, x0, 120.0)
    assert run.safe and not run.statuses.any()
    assert run.xs[:, 0].max() > 880 and run.xs[:, 2].min() < 42


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("backup", "names"),
    [('"lagging:home"', ["Policy"]), ('["lqr", { function = "lagging:home" }]', ["LQR", "Policy"])],
)
def test_a_scenario_designs_for_your_own_ode(backup, names, tmp_path):
    scenario = scenario_from(tmp_path, STATED.replace('"lagging:home"', backup))
    assert [one.name for one in scenario.filter.safe_set._backup.policies] == names
    run = cj.simulate(scenario.filter, scenario.policy, scenario.x0, **scenario.options)
    assert run.safe and run.xs[-1, 0] > 0.95
    module = sys.modules["lagging"]
    cj.save_filter(scenario.filter, tmp_path / "filter.json")
    loaded = cj.load_filter(tmp_path / "filter.json", system=LAGGING, backup=module.home())
    x = run.xs[15]
    assert loaded(x, [1.0]).u == scenario.filter(x, [1.0]).u < 1


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", ["balance", "aircraft"])
def test_the_commands_take_a_copy_of_a_bundled_scenario(name, tmp_path):
    def cli(*args):
        environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path), "PYTHONPATH": str(ROOT)}
        command = sys.executable, "-m", "cbfjax", *args
        done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True)
        assert done.returncode == 0, done.stderr.decode()
        return done.stdout

    cli("new", "mine.toml", "--like", name)
    job = "run", "mine.toml", "--json", "--per-run", "csv", "--out", "out", "--chunk", "8", "--runs"
    assert json.loads(cli(*job, "8"))["unfiltered"]["position_violations"] == 8
    resumed = json.loads(cli(*job, "16"))
    assert (resumed["runs"], resumed["unsafe"]) == (16, 0)
    assert json.loads(cli("certify", "mine.toml", "--json"))["verdict"] == "estimated"


def calls_of(filt):
    """Safe states, commands that are often too much, and the options of each call."""
    xs = np.asarray(filt.safe_set.sample(jax.random.key(1), 16))
    us = 8 * np.random.default_rng(0).normal(size=(16, filt.system.m))
    return xs, us, dict(pending=np.zeros((filt._delay, filt.system.m))) if filt._delay else {}


def shaking(filt):
    return lambda t, x: 8 * jnp.sin(3 * t + jnp.arange(filt.system.m))


def options_of(filt):
    return dict(t1=30 * filt.dt, uncertainty=filt.uncertainty)


def export(filt, folder, monkeypatch):
    for dtype in "float64", "float32":
        files = cj.export_c(filt, folder, dtype=dtype)
        command = (
            "cc",
            "-O1",
            "-std=c99",
            files.source,
            files.checker,
            "-lm",
            "-o",
            folder / "check",
        )
        subprocess.run(command, check=True)
        agreed, _, calls = subprocess.check_output([folder / "check"], text=True).split()[1:4]
        assert int(agreed) == int(calls) > 32


def compile_and_kernel(filt, folder, monkeypatch):
    (xs, us, options), step, answers = calls_of(filt), cj.compile(filt), {}
    for setting in "01":
        monkeypatch.setenv("CBFJAX_KERNEL", setting)
        jax.clear_caches()
        batched = jax.vmap(lambda x, u: filt(x, u, **options).u)
        answers[setting] = jax.jit(batched)(xs, us)
    assert cj.which_path(filt).kind == "native" and cj.which_path(filt).gpu == "kernel"
    compiled = [np.array(step(x, u, **options).u) for x, u in zip(xs, us, strict=True)]
    for found in answers["1"], compiled:
        np.testing.assert_allclose(found, answers["0"], atol=1e-7)


def layer(filt, folder, monkeypatch):
    torch = pytest.importorskip("torch")
    from cbfjax.torch import SafetyLayer

    xs, us, options = calls_of(filt)
    rows = {name: np.tile(value, (len(xs), 1, 1)) for name, value in options.items()}
    wanted = torch.tensor(us / 8, requires_grad=True)
    SafetyLayer(filt)(torch.tensor(xs), wanted, **rows).u.sum().backward()
    sums = jax.jit(jax.vmap(lambda x, u: filt(x, u, **options).u.sum()))
    nudge = 1e-6 * np.eye(filt.system.m)[:1]
    slopes = (sums(xs, us / 8 + nudge) - sums(xs, us / 8 - nudge)) / 2e-6
    assert np.any(slopes)
    np.testing.assert_allclose(wanted.grad[:, 0], slopes, atol=1e-4)


def environments(filt, folder, monkeypatch):
    gymnasium = pytest.importorskip("gymnasium")
    from cbfjax.gym import SafetyWrapper

    xs, us, options = calls_of(filt)
    pending = (lambda *_: options["pending"]) if options else None
    expected = filt(xs[0], us[0] * 9, **options).u

    def moved(x, u):
        return x + filt.dt * filt.system.derivative(x, u)

    @dataclasses.dataclass
    class State:
        x: jax.Array
        reward: float = 0.0
        metrics: dict = dataclasses.field(default_factory=dict)
        replace = dataclasses.replace

    class Pure:
        action_size, dt = filt.system.m, filt.dt

        def reset(self, key):
            return State(jnp.asarray(xs[0]))

        def step(self, state, action):
            return state.replace(x=moved(state.x, action))

    class Gym(gymnasium.Env):
        dt, action_space = filt.dt, gymnasium.spaces.Box(-99, 99, us[0].shape, float)

        def reset(self, seed=None, options=None):
            return xs[0], {}

        def step(self, action):
            return np.asarray(moved(xs[0], action)), 0.0, False, False, {}

    pure = cj.SafeEnv(Pure(), filt, lambda state: state.x, pending=pending)
    after = pure.step(pure.reset(jax.random.key(0)), us[0] * 9)
    wrapped = SafetyWrapper(Gym(), filt, lambda env, seen: seen, pending=pending)
    wrapped.reset()
    for x in after.x, wrapped.step(us[0] * 9)[0]:
        np.testing.assert_allclose(x, moved(xs[0], expected), atol=1e-7)
    assert after.metrics["safety/intervened"] == 1


def falsify(filt, folder, monkeypatch):
    options = options_of(filt) | dict(starts=2, steps=3)
    assert not cj.falsify(filt, shaking(filt), **options).found


def risk_and_report(filt, folder, monkeypatch):
    policy, options = shaking(filt), options_of(filt)
    rough = cj.Uncertainty(disturbance=filt.inputs.upper / 2, delay=filt._delay * filt.dt)
    options["uncertainty"] = rough
    result = cj.evaluate(filt, policy, runs=512, per_run=True, **options)
    assert 0 < result.unsafe < 512
    assert any(name.startswith("disturbance") for name in cj.explain(result).ranking)
    lower, upper = cj.estimate_risk(filt, policy, runs=10_000, **options).interval
    assert lower < result.interval[1] and result.interval[0] < upper
    cj.report(result, folder / "case.html")
    assert "The certificate is estimated" in (folder / "case.html").read_text()
    assert pictures.run_picture(filt, result.replay(0)).startswith(b"\x89PNG")


def compare_and_sweep(filt, folder, monkeypatch):
    policy, options = shaking(filt), options_of(filt) | dict(runs=32)
    both = cj.compare(
        {"shaken": (filt, policy), "own": (filt, lambda t, x: filt.brake(x))}, **options
    )
    assert [one.unsafe for one in both.results.values()] == [0, 0]
    calm, rough = cj.sweep(filt, policy, "disturbance", [0.0, 30.0], **options)
    assert calm.unsafe == 0 < rough.unsafe


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", FILES)
@pytest.mark.parametrize(
    "use",
    [export, compile_and_kernel, layer, environments, falsify, risk_and_report, compare_and_sweep],
)
def test_a_use(use, name, tmp_path, monkeypatch):
    use(saved(name), tmp_path, monkeypatch)
