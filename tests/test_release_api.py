"""A program that uses the whole public API of version 0.1.0, held to the numbers that it gave.

Those are in `release_api.json`, which must stay as it is. It was written by running this file as
a script, with version 0.1.0 on the path.
"""

import contextlib
import inspect
import io
import json
import re
import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure

import cbfjax as cj
from cbfjax._cli import main

RECORD = Path(__file__).with_name("release_api.json")
URDF = """<robot name="pendulum"><link name="base"/>
<link name="rod"><inertial><origin xyz="0.4 0 0"/><mass value="2"/>
<inertia ixx="0.01" iyy="0.1" izz="0.1" ixy="0" ixz="0" iyz="0"/></inertial></link>
<joint name="hinge" type="revolute"><parent link="base"/><child link="rod"/><axis xyz="0 1 0"/>
<limit lower="-1" upper="2" effort="30" velocity="3"/><dynamics damping="0.2"/></joint></robot>"""
WORLD = {"spread": {"mass": 0.2}, "disturbance": 3.0, "disturbance_period": 0.2, "noise": 0.001}


def rail(**options):
    safe_set = cj.SafeSet(cj.Region.box([-1], [1]), 2.0, 0.05, cj.Box(-3, 3))
    return cj.SafetyFilter(cj.systems.DoubleIntegrator(1), safe_set, cj.Box(-9, 9), 0.05, **options)


def push(t, x):
    return 6 * jnp.cos(t)[None]


def regions(folder):
    (folder / "room.wkt").write_text("POLYGON ((0 0, 4 0, 4 3, 0 3, 0 0))")
    room = cj.Region.load(folder / "room.wkt", units="metres", frame=None)
    wedge = cj.Region.from_halfspaces([[-1, -1]], [5], cells=None, allow_unbounded=True)
    post, outline = cj.Region.box([1, 1], [2, 2]), [(0, 0), (4, 0), (4, 1), (1, 1), (1, 3), (0, 3)]
    ell = cj.Region.from_polygon(outline, holes=())
    made = [room, room & wedge, room - post, ell, ell | post, room.shrink(0.2)]
    tall = post.extrude(0, 2)
    return {
        "margins": [region.margin([0.5, 0.7]) for region in made],
        "contains": [region.contains([1.5, 1.5]) for region in made],
        "tall": [tall.dim, *np.ravel(tall.bounds), len(tall.cells)],
        "faces": [post.normals, np.array(post.offsets)[:, None] * np.ones(2)],
    }


def systems(folder):
    (folder / "pendulum.urdf").write_text(URDF)
    robot = cj.systems.from_urdf(folder / "pendulum.urdf")
    arm = cj.systems.TwoLinkArm(masses=(1, 2), lengths=(1, 0.5), gravity=9.8)
    found = {
        "limits": [*np.ravel(robot.region.bounds), *robot.velocity.upper, *robot.inputs.lower],
        "robot": [*robot.masses, *robot.damping, robot.joint_names == ("hinge",)],
    }
    for name, system in {
        "point": cj.systems.DoubleIntegrator(2, mass=3),
        "arm": arm,
        "cart": cj.systems.CartPole(),
        "load": cj.systems.SprungLoad(),
        "functions": cj.systems.from_functions(lambda x: -x[1:], lambda x: jnp.ones((1, 2)), 1, 2),
        "matrix": cj.systems.from_mass_matrix(arm.mass_matrix, arm.bias, 2, actuation=[[1], [2]]),
        "urdf": robot,
    }.items():
        x = np.linspace(0.3, 0.9, 2 * system.n)
        found[name] = system.acceleration(x, np.ones(system.m))
    return found | {"affine": arm.affine([0.1, 0.2, 0.3, 0.4])[1]}


def filters(folder):
    cj.save_filter(rail(), folder / "filter.json")
    filt, states = (
        cj.load_filter(folder / "filter.json"),
        [[0, 0], [0.7, 0.5], [1.2, 1], [np.nan, 0]],
    )
    solution = cj.solvers.ActiveSet(max_iterations=None).solve(np.eye(2), [-5, -1], [[1, 1]], [1])
    return {
        "calls": [np.hstack(filt(x, [8.0])) for x in states],
        "barrier": [filt.safe_set.barrier(x) for x in states],
        "codes": [[status, bool(status.message)] for status in cj.Status][:5],
        "solution": np.hstack(solution),
    }


def other_filters(folder):
    region = cj.Region.box([0, 0], [4, 1]) | cj.Region.box([3, 0], [4, 4])
    filt = cj.SafetyFilter(
        cj.systems.DoubleIntegrator(2),
        cj.SafeSet(region, gamma=2.0, epsilon=0.1, velocity=cj.Ball(2.0)),
        inputs=cj.Polytope([[-1, -1], [1, 0], [0, 1]], [7, 6, 6]),
        union="blend",
        gains=cj.Gains(alpha_min=5, alpha_weight=2, m_min=10, m_weight=3),
        solver=cj.solvers.Qpax(max_iterations=60, target_kappa=None),
        cost=lambda x, u: (jnp.diag(jnp.array([1.0, 2])), -2 * u),
        speed_reserve=0.1,
    )
    return {
        "blend": np.hstack(filt([3.3, 0.5, 1.1, 0.4], [9.0, 5])),
        "slope": jax.grad(lambda x: rail()(x, [8.0]).u[0])(jnp.array([0.7, 0.5])),
        "samples": rail().safe_set.sample(jax.random.key(1), 3),
    }


def certificates(folder):
    old = rail()
    filt = cj.design(old.system, old.safe_set.region, inputs=old.inputs, dt=0.05, rule="brake")
    found = cj.certify(filt, samples=256, key=jax.random.key(0))
    return {
        "design": [filt.safe_set.gamma, filt.safe_set.epsilon, filt.gains.alpha_min],
        "figures": [found.gamma, found.epsilon, found.delta, found.max_speed],
        "words": f"{found.verdict} {found['input'].status} {found.to_dict()['verdict']}",
        "claims": " ".join(f"{claim.name}:{claim.status}" for claim in found.claims),
    }


def runs(folder):
    counter = cj.StatefulPolicy(
        lambda t, x, count, key: (count + jax.random.normal(key, (1,)), count + 1),
        lambda key, x0: jnp.zeros(()),
    )
    plant = cj.systems.DoubleIntegrator(1, 1.1)
    world = cj.Uncertainty(plant=plant, delay=0.05, **WORLD)
    run = cj.simulate(rail(), counter, [0, 0], 1.0, uncertainty=world, key=jax.random.key(2))
    floor, series, states = Figure().subplots(1, 3)
    cj.plot.region(floor, cj.Region.box([0, 0], [1, 1]), axes=(0, 1), cells=True)
    cj.plot.paths(floor, run._replace(xs=np.tile(run.xs, 2)), axes=(0, 1), color="red")
    cj.plot.series(series, run, rail(), what="velocity")
    cj.plot.safe_slice(states, rail().safe_set, axis=0, at=run.xs[0])
    drawn = [bool(floor.lines), bool(floor.patches), bool(series.lines), states.has_data()]
    fields = "ts", "xs", "us", "u_noms", "statuses", "margins", "safe", "min_margin"
    return {name: getattr(run, name) for name in fields} | {"drawn": drawn, "fields": len(run)}


def evaluations(folder):
    options = {"runs": 40, "t1": 1.5, "chunk": 16, "uncertainty": cj.Uncertainty(**WORLD)}
    result = cj.evaluate(rail(), push, key=jax.random.key(0), per_run=True, **options)
    swept = cj.sweep(rail(), push, "epsilon", [0.02, 0.4], **options)
    cj.save_runs(result, folder / "runs.npz")
    counts = "runs violations failures unsafe position_violations speed_violations excursions"
    others = "input_violations solver_failures integrator_failures start_failures confidence"
    return {name: result.to_dict()[name] for name in f"{counts} {others}".split()} | {
        "bounds": [result.min_margin, result.upper_bound, result.quantiles["effort"][0.5]],
        "worst": [*result.worst[0][:2], result.replay(result.worst[0].index).min_margin],
        "saved": np.load(folder / "runs.npz")["margin"],
        "swept": [[one.unsafe, one.min_margin] for one in swept],
    }


def searches(folder):
    world = cj.Uncertainty(disturbance=6.0, disturbance_period=0.5)
    found = cj.falsify(rail(), push, uncertainty=world, t1=1.0, starts=2, steps=2)
    loss = cj.Loss(tracking=1.0, reference=[0.9], effort=0.01, intervention=0.01, margin=1.0)
    tuned = cj.tune(rail(), push, loss, learn=("gamma", "epsilon"), t1=1.0, steps=3, batch=4)
    cj.plot.tuning(*Figure().subplots(1, 2), tuned)
    return {
        "found": [found.found, found.margin, *found.x0, found.rollouts, found.run.min_margin],
        "forces": found.forces,
        "history": [tuned.history.loss, tuned.history.gamma, tuned.history.epsilon],
        "tuned": [tuned.filter.safe_set.gamma, tuned.loss_before, tuned.loss_after, tuned.skipped],
        "verdict": tuned.certificate.verdict,
    }


def scenarios(folder):
    import gymnasium

    scenario = cj.load_scenario(Path(__file__).parent / "formats/version_1/scenario.toml")
    env = gymnasium.make("MountainCarContinuous-v0")
    env = cj.gym.SafetyWrapper(env, rail(), state=lambda env, observation: [0.7, 0.5])
    env.reset(seed=0)
    report = env.step([1.0])[-1]["safety"]
    return {
        "scenario": [scenario.runs, scenario.seed, scenario.options["t1"], scenario.x0 is None],
        "filter": [scenario.filter.safe_set.gamma, scenario.filter.dt, scenario.policy is None],
        "report": np.hstack([report[k] for k in ("action", "intervention", "intervened", "ok")]),
    }


PARTS = regions, systems, filters, runs, scenarios
DEAR_PARTS = other_filters, certificates, evaluations, searches


def numbers(part):
    with tempfile.TemporaryDirectory() as folder:
        found = part(Path(folder))
    return {k: v if isinstance(v, str) else np.array(v, float).tolist() for k, v in found.items()}


def parameters(name):
    function = cj
    for attribute in name.split("."):
        function = getattr(function, attribute)
    function = function.__init__ if inspect.isclass(function) else function
    return [
        [one.name, one.kind.name, "required" if one.default is one.empty else repr(one.default)]
        for one in inspect.signature(function).parameters.values()
        if one.name != "self" and one.kind not in (one.VAR_KEYWORD, one.VAR_POSITIONAL)
    ]


def flags(command):
    with contextlib.redirect_stdout(io.StringIO()) as text, contextlib.suppress(SystemExit):
        main([command, "--help"])
    return sorted(set(re.findall(r"--[\w-]+", text.getvalue())))


@pytest.fixture(scope="module")
def record():
    return json.loads(RECORD.read_text())


@pytest.mark.parametrize(
    "part", [*PARTS, *(pytest.param(part, marks=pytest.mark.slow) for part in DEAR_PARTS)]
)
def test_the_numbers_are_those_of_the_release(record, part):
    found = numbers(part)
    assert found.keys() == record[part.__name__].keys()
    for name, expected in record[part.__name__].items():
        if isinstance(expected, str):
            assert found[name] == expected
        else:
            np.testing.assert_allclose(found[name], expected, rtol=1e-6, atol=1e-8, err_msg=name)


def test_every_argument_keeps_its_name_its_place_and_its_default(record):
    for name, old in record["parameters"].items():
        new = parameters(name)
        defaults = {parameter: default for parameter, _, default in new}
        placed = [parameter[:2] for parameter in old if parameter[1] != "KEYWORD_ONLY"]
        assert [parameter[:2] for parameter in new[: len(placed)]] == placed, name
        for parameter, _, default in old:
            # None stands for a default that depends on an argument which is new.
            assert default in ("required", defaults[parameter]) or defaults[parameter] == "None"
            defaults.pop(parameter)
        assert "required" not in defaults.values(), name


def test_every_command_keeps_its_flags(record):
    for command, old in record["flags"].items():
        assert "--help" in old and set(old) <= set(flags(command)), command


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    modules = "gym", "plot", "solvers", "systems"
    names = [name for name in cj.__all__ if name not in (*modules, "Region", "Status")]
    names += [f"{module}.{name}" for module in modules for name in getattr(cj, module).__all__]
    methods = "box from_halfspaces from_polygon load margin contains extrude shrink"
    names += [f"Region.{method}" for method in methods.split()]
    names += ["SafeSet.barrier", "SafeSet.sample", "SafetyFilter.__call__"]
    commands = "list new certify run sweep replay falsify tune"
    recorded = {part.__name__: numbers(part) for part in PARTS + DEAR_PARTS} | {
        "parameters": {name: parameters(name) for name in names},
        "flags": {command: flags(command) for command in commands.split()},
    }
    lines = [f"{json.dumps(name)}: {json.dumps(value)}" for name, value in recorded.items()]
    RECORD.write_text("{\n" + ",\n".join(lines) + "\n}\n")
