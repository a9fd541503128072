import json
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import pytest

import cbfjax as cj
from cbfjax._bundled import TEMPLATE, bundled
from cbfjax._scenario.starter import scenario_for

VERSION_1 = Path(__file__).parent / "formats/version_1"
TEXT = (VERSION_1 / "scenario.toml").read_text()
# What the first release gave for the scenarios that it shipped.
RELEASED = json.loads((VERSION_1 / "bundled/numbers.json").read_text())


def load(folder, text, encoding="utf-8"):
    (folder / "case.toml").write_bytes(text.encode(encoding))
    return cj.load_scenario(folder / "case.toml")


def dear_if(names, *dear):
    return [pytest.param(name, marks=[pytest.mark.slow] * (name in dear)) for name in names]


@pytest.mark.parametrize("name", dear_if(RELEASED, "panda", "drone", "cart_pole", "sprung_load"))
def test_released_scenarios_give_the_numbers_that_they_gave(name):
    scenario, old = cj.load_scenario(VERSION_1 / f"bundled/{name}.toml"), RELEASED[name]
    filt = scenario.filter
    np.testing.assert_allclose(
        [filt.safe_set.gamma, filt.safe_set.epsilon], [old["gamma"], old["epsilon"]], rtol=1e-9
    )
    outs = [filt(x, u_nom) for x, u_nom in zip(old["xs"], old["u_noms"], strict=True)]
    np.testing.assert_allclose([out.u for out in outs], old["us"], rtol=1e-7, atol=1e-7)
    assert [out.status for out in outs] == old["statuses"]
    if name == "sprung_load":  # The folders that it wrote are still its own.
        assert scenario._fingerprint == old["fingerprint"]


DEAR = "panda", "panda_table", "cruise", "docking"
# These take seconds to design, and rollout/test_uses.py runs them.
BRAKING = [name for name in bundled() if name not in ("aircraft", "balance")]


@pytest.mark.parametrize("source", dear_if([*BRAKING, TEMPLATE], *DEAR))
def test_bundled_scenarios_load_and_describe_safe_sets(source):
    filt = cj.load_scenario(source).filter
    lower, upper = filt.safe_set.region.bounds
    assert (lower < upper).all() and len(lower) == filt.system.n


def test_gamma_and_epsilon_may_be_left_out(tmp_path):
    designed = load(tmp_path, TEXT.replace("gamma = 2.0\nepsilon = 0.1\n", "")).filter
    assert 3.4 < designed.safe_set.gamma < 1 / (2 / 6.5 - 0.025)
    assert load(tmp_path, TEXT.replace("epsilon = 0.1\n", "")).filter.safe_set.epsilon == 0.02


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_as_windows_saves_it(tmp_path, encoding):
    clean, saved = load(tmp_path, TEXT), load(tmp_path, TEXT.replace("\n", "\r\n"), encoding)
    assert eqx.tree_equal(clean.filter, saved.filter) and clean._fingerprint == saved._fingerprint


def test_own_system_policy_map_and_saved_filter(tmp_path):
    (tmp_path / "room.csv").write_text("x (m),y (m)\n0,0\n5,0\n0,5\n")
    (tmp_path / "my_robot.py").write_text(
        "import cbfjax as cj\n"
        "def system():\n    return cj.systems.DoubleIntegrator(2, 7.0)\n"
        "def policy(t, x):\n    return -x[:2]\n"
        "def branching(t, x):\n    return x[:2] if t > 1 else x[2:]\n"
    )
    policy = 'version = 1\n[policy]\nfunction = "my_robot:policy"\n'
    rest = '[system]\nkind = "python"\nfunction = "my_robot:system"\n'
    rest += '[region]\nfile = "room.csv"\n[filter]\ngamma = 1\n'
    scenario = load(tmp_path, policy + rest)
    assert scenario.filter.system.mass == 7 and scenario.policy.__name__ == "policy"
    assert not scenario.filter.safe_set.region.contains([3, 3])
    cj.save_filter(scenario.filter, tmp_path / "filter.json")
    assert eqx.tree_equal(
        load(tmp_path, policy + '[filter]\nfile = "filter.json"').filter, scenario.filter
    )
    with pytest.raises(ValueError, match=r"jnp\.where in place of if"):
        load(tmp_path, policy.replace(":policy", ":branching") + rest)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("gamma", "gama", "Unknown key 'filter.gama'. Did you mean 'gamma'"),
        ("[policy]", "[polciy]", "Did you mean 'policy'"),
        ('kind = "double', 'knid = "double', "'system.knid'. Did you mean 'kind'"),
        ("double_integrator", "double_integrater", "Did you mean 'double_integrator'"),
        ("upper = [4, 1]", "uper = [4, 1]", r"region.parts\[0\].uper"),
        ("version = 1", "", "must state its version"),
        ("version = 1", "version = 2\nnovel = 1", "Upgrade cbfjax"),
        ("gamma = 2.0", "gamma = 2,0", "not valid TOML.*line 15"),
        ("gamma = 2.0", 'gamma = "2.0"', "filter.gamma must be a number"),
        ("gamma = 2.0", "gamma = 0", "gamma must be positive"),
        ("epsilon = 0.1", "epsilon = nan", "epsilon must be positive"),
        ("gamma = 2.0", "gamma = 50", r"gamma \* dt must be at most 2"),
        ("n = 2", "n = 3", "limit 2|dimension 2"),
        ("upper = [4, 1]", "upper = [4, -1]", "empty"),
        ("upper = [4, 1]", "upper = [4, inf]", "unbounded"),
        ("upper = [4, 1]", "upper = [4, [1]]", "even list of numbers"),
        ("runs = 64", "runs = 0", "run.runs must be"),
        ("mass = 0.1", "weight = 0.1", "'weight'"),
        ('kind = "hostile"\nacceleration = 8.0', 'function = "absent:policy"', "Could not load"),
    ],
)
def test_mistakes_are_named(tmp_path, old, new, message):
    assert old in TEXT
    with pytest.raises(ValueError, match=message):
        load(tmp_path, TEXT.replace(old, new))


def test_a_huge_file_is_refused(tmp_path):
    with pytest.raises(ValueError, match="limit of 4 MB"):
        load(tmp_path, TEXT + "#" * 5_000_000)


BASE = """version = 1
[system]
kind = "double_integrator"
n = 2
[region]
lower = [0, 0]
upper = [9, 6]
[limits]
inputs = [{ lower = -4, upper = 4 }, { radius = [5, 4.5] }]
velocity = { radius = 2 }
[filter]
dt = 0.05
rule = "bounded"
[policy]
kind = "go_to"
goal = [8, 3]
"""
BALL = "[body]\nradius = 0.25\n"
SEEN = '[[obstacles]]\nkind = "ball"\ncentre = [4, 3]\nradius = 0.5\nvelocity = [1, 0]\n'
FLEET = "[fleet]\nradius = 0.3\ncircle = { count = 4, radius = 2, centre = [4, 3] }\n"
MODULE = """import jax.numpy as jnp, cbfjax as cj
def h(q): return q[1] - 1
def branching(q): return q[0] if q[1] > 0 else q[1]
def body(): return cj.Body(lambda q: jnp.stack([q, q + 1]), 0.1, curvature=0.0, fixed=())
def door(t): return cj.Obstacles(jnp.array([[7.0, t]]), 0.2)
def wall(): return cj.constraints.Function(lambda q: 8 - q[0], 0.0)
"""


def settings(*lines):
    return BASE.replace('rule = "bounded"', "\n".join(lines))


def test_a_rule_gives_what_design_gives_and_a_brake_can_be_stated(tmp_path):
    limits = {"inputs": cj.Box(-4, 4) & cj.Ball([5, 4.5]), "velocity": cj.Ball(2), "dt": 0.05}
    point, room = cj.systems.DoubleIntegrator(2), cj.Region.box([0, 0], [9, 6])
    scenario = load(tmp_path, settings('rule = "bounded"', "stand_off = 0.07"))
    assert scenario.filter == cj.design(point, room, **limits, rule="bounded", stand_off=0.07)
    assert "obstacles" not in scenario.options and scenario._subject is scenario.filter
    stated = load(tmp_path, settings("gamma = 8", "stand_off = 0.1", "braking = { radius = 2 }"))
    assert stated.filter.safe_set.epsilon == 0.8
    np.testing.assert_allclose(stated.filter.safe_set.stop([1, 1, 2, 0]), [2 + 1 / 64, 1])


def test_an_uncertainty_is_designed_for_only_on_request(tmp_path):
    world = "[uncertainty]\ndisturbance = 0.5\nnoise = 0.001\nsigmas = 4\n"
    assert load(tmp_path, BASE + world).filter.uncertainty is None
    scenario = load(tmp_path, BASE + world + "design = true")
    assert scenario.filter.uncertainty == scenario.options["uncertainty"]
    assert scenario.filter.uncertainty.sigmas == 4


def test_every_kind_of_obstacle_is_where_the_file_puts_it(tmp_path):
    (tmp_path / "my_world.py").write_text(MODULE)
    more = """[[obstacles]]\nkind = "capsule"\nstart = [1, 1]\nend = [1, 3]\nradius = 0.1
    [[obstacles]]\nkind = "box"\ncentre = [[2, 5], [3, 5]]\nhalf_sizes = [0.3, 0.2]\nspeed = 0.5
    [[obstacles]]\nkind = "crowd"\ncount = 2\nlower = [5, 0]\nupper = [6, 1]\nradius = 0\nspeed = 1
    [[obstacles]]\nfunction = "my_world:door"\n"""
    scenario = load(tmp_path, BASE + BALL + SEEN + more)
    seen = scenario.options["obstacles"](2.0, jax.random.key(0))
    centres = np.asarray(seen.centres)
    assert centres[[0, 1, 2, 3, 6]].tolist() == [[6, 3], [1, 2], [2, 5], [3, 5], [7, 2]]
    assert ((centres[4:6] >= [5, 0]) & (centres[4:6] <= [6, 1])).all()
    assert seen.speed.tolist() == [0, 0, 0.5, 0.5, 1, 1, 0]
    assert seen.half_sizes[1:3].tolist() == [[1, 0], [0.3, 0.2]]
    assert [one.body.radii for one in scenario.filter.safe_set.constraints] == [0.25]


def test_constraints_with_own_code_and_their_saved_filter(tmp_path):
    (tmp_path / "my_world.py").write_text(MODULE)
    constraints = """[body]\nfunction = "my_world:body"
    [[constraints]]\nkind = "avoid"\nobstacles = [{ kind = "ball", centre = [5, 4], radius = 0.3 }]
    [[constraints]]\nkind = "inside"\nregion = { normals = [[1, 0]], offsets = [-2] }
    [[constraints]]\nkind = "function"\nfunction = "my_world:h"\ncurvature = 0
    [[constraints]]\nkind = "python"\nfunction = "my_world:wall"\n"""
    filt = load(tmp_path, BASE + constraints).filter
    assert filt.safe_set.barrier([3.0, 2, 0, 0]) > 0
    for q in [4.0, 3], [2.05, 2], [3, 0.9], [8.1, 2]:
        assert filt.safe_set.barrier([*q, 0, 0]) < 0
    cj.save_filter(filt, tmp_path / "filter.json")
    saved = BASE[: BASE.index("[region]")] + '[filter]\nfile = "filter.json"\n'
    saved += BASE[BASE.index("[policy]") :]
    assert load(tmp_path, saved + constraints).filter.safe_set.names == filt.safe_set.names
    with pytest.raises(ValueError, match="your own code"):
        load(tmp_path, saved)


def test_a_fleet_on_a_circle_swaps_with_those_opposite(tmp_path):
    scenario = load(tmp_path, BASE.replace("[8, 3]", '"opposite"') + FLEET + SEEN)
    places = np.array([[6, 3], [4, 5], [2, 3], [4, 1]])
    np.testing.assert_allclose(scenario.x0, np.hstack([places, 0 * places]))
    np.testing.assert_allclose(scenario.policy.goal, np.roll(places, 2, axis=0))
    assert scenario._subject is scenario.fleet and (scenario.fleet.radius, scenario.runs) == (
        0.3,
        1,
    )
    assert scenario.filter.safe_set.constraints[0].body.radii == 0.3


def test_setpoints_and_labels(tmp_path):
    text = settings('rule = "bounded"', "tracking_error = [0.1, 0.2]").partition("[policy]")[0]
    text += '[policy]\nkind = "setpoints"\nvelocities = [[1, 0], [0, -1]]\nperiod = 2\n'
    scenario = load(tmp_path, text + '[plot]\nlabels = ["a", "b"]\nunits = "m"')
    assert scenario.setpoints.tracking_error.tolist() == [0.1, 0.2]
    assert scenario.setpoints.filter is scenario.filter
    assert scenario._labels == (("a", "m"), ("b", "m"))
    inputs = [scenario.policy(t, np.array([3.0, 3, 0, 0])) for t in (1.9, 2.1, 50.0)]
    np.testing.assert_allclose(inputs, [[4, 0], [0, -4], [0, -4]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (settings('rule = "bounded"', "gamma = 2"), "rule chooses gamma"),
        (settings('rule = "firm"'), 'rule must be "bounded"'),
        (settings("braking = { radius = 2 }"), "needs gamma"),
        (settings("gamma = 2", "epsilon = 1", "stand_off = 1"), "only one of the two"),
        (settings("gamma = 2") + "[uncertainty]\ndesign = true", "design chooses gamma"),
        (BASE + '[uncertainty]\ndesign = "yes"', "true or false"),
        (BASE.replace("radius = 2", "radius = 2, upper = 1"), "mixes two kinds"),
        (BASE + SEEN, r"Add \[body\]"),
        (BASE + BALL, "used by no constraint"),
        (BASE + BALL + SEEN.replace("[[obstacles]]", "[obstacles]"), r"write \[\[obstacles\]\]"),
        (BASE + BALL + SEEN.replace("[4, 3]", "[4, nan]"), r"obstacles\[0\].centre must be finite"),
        (BASE + BALL + SEEN.replace("centre", "center"), "Did you mean 'centre'"),
        (
            BASE + BALL + '[[constraints]]\nkind = "avoid"\nobstacles = [{ speed = 1 }]',
            r"under \[\[obstacles\]\]",
        ),
        (BASE + '[[constraints]]\nkind = "function"\nfunction = "my_world:branching"', "jnp.where"),
        (BASE + '[[constraints]]\nfunction = "my_world:h"', r"constraints\[0\].kind is missing"),
        (BASE + "[fleet]\nradius = 0.3", "fleet.circle or at run.x0"),
        (BASE + FLEET.replace("0.3", "[0.3, 0.2]"), "one for each of 4"),
        (BASE.replace("[8, 3]", '"opposite"'), "needs a fleet"),
        (BASE.replace('"go_to"\ngoal = [8, 3]', '"setpoints"'), "give a tracking_error"),
        (BASE + '[plot]\nlabels = ["x"]', "must list 2 texts"),
    ],
    ids=lambda value: "" if "\n" in value else value,
)
def test_mistakes_in_what_is_guarded_are_named(tmp_path, text, message):
    (tmp_path / "my_world.py").write_text(MODULE)
    with pytest.raises(ValueError, match=message):
        load(tmp_path, text)


LIFT = """<robot name="lift"><link name="floor"/><link name="cabin">{inertial}</link>
<joint name="up &quot;z&quot;" type="prismatic"><parent link="floor"/><child link="cabin"/>
<axis xyz="0 0 1"/><limit lower="0" upper="2" effort="{effort}" velocity="{speed}"/></joint></robot>
"""
INERTIAL = '<inertial><mass value="3"/><inertia ixx="1" iyy="1" izz="1" ixy="0" ixz="0" iyz="0"/>'


@pytest.mark.parametrize(
    ("has_mass", "effort", "speed", "takes_torques"),
    [(True, 90, 1, True), (False, 90, 1, False), (True, 0, 0, False), (True, 20, 1, False)],
)
def test_the_scenario_for_a_robot_file(tmp_path, has_mass, effort, speed, takes_torques):
    inertial = (INERTIAL + "</inertial>") * has_mass
    (tmp_path / "a b.urdf").write_text(LIFT.format(inertial=inertial, effort=effort, speed=speed))
    scenario = load(tmp_path, scenario_for(str(tmp_path / "a b.urdf"), tmp_path / "case.toml"))
    assert (scenario.setpoints is None) == takes_torques and scenario._labels == (('up "z"', "m"),)
    assert scenario.filter.inputs.upper == (90 if takes_torques else 4)
    assert (
        scenario.filter.safe_set.barrier([1.0, 0.9]) > 0 > scenario.filter.safe_set.barrier([1, 2])
    )
