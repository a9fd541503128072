"""Reading robot files, saving them, and naming them in scenarios."""

import json
import re
import sys
from pathlib import Path

import equinox as eqx
import mujoco
import numpy as np
import pytest
from robot_files import ARM, INERTIAL, random_mjcf, random_urdf, written

import cbfjax as cj
from benchmarks import robots
from cbfjax._robots.tree import tree_of

ELBOW_ORIGIN, ELBOW_AXIS = '<origin xyz="0.4 0 0" rpy="0 0 0"/>', '<axis xyz="0 -1 0"/>'
MJCF = """<mujoco><compiler angle="radian"/><worldbody>
  <body name="a"><joint name="first" range="-1 1"/><geom size="0.1" pos="0.2 0 0"/>
    <body name="b" pos="0.3 0 0"><joint name="second" ref="0.2" range="-3 0.7"/>
      <geom size="0.1" pos="0.2 0 0"/></body></body></worldbody>{}</mujoco>"""


def arm(tmp_path, old="", new="", **options):
    assert old in ARM
    return cj.systems.from_urdf(written(tmp_path, ARM.replace(old, new)), **options)


def assert_same_mechanics(a, b):
    trees, q = [tree_of(robot._description) for robot in (a, b)], np.array([[0.3, -0.7]])
    for values in [t.poses(q) for t in trees], [t.moments for t in trees]:
        np.testing.assert_allclose(*values, atol=1e-14)


@pytest.mark.parametrize(
    ("old", "new", "same"),
    [
        ('rpy="0 0 0"', 'quat_xyzw="1 0 0 1"', f'rpy="{np.pi / 2} 0 0"'),
        (ELBOW_AXIS, "<axis/>", '<axis xyz="1 0 0"/>'),
        (ELBOW_AXIS, '<axis xyz="0\t-7  0 "/>', ELBOW_AXIS),
        ("<robot ", '<robot xmlns="http://www.ros.org" ', "<robot "),
    ],
)
def test_other_spellings(tmp_path, old, new, same):
    assert_same_mechanics(arm(tmp_path, old, new), arm(tmp_path, old, same))


@pytest.mark.parametrize("encoding", ["utf-16", "utf-8-sig"])
def test_encodings(tmp_path, encoding):
    text = ARM.replace('"1.0"', '"1.0" encoding="UTF-8"').replace("elbow", "épaule")
    (tmp_path / "a.urdf").write_text(text, encoding)
    assert cj.systems.from_urdf(tmp_path / "a.urdf").joint_names == ("shoulder", "épaule")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("</robot>", "", "not valid XML"),
        ('xyz="0.4 0 0"', 'xyz="0.4"', "Joint 'elbow'.*3 numbers"),
        ('xyz="0.4 0 0"', 'xyz="0,4 0 0"', "decimal point"),
        ('xyz="0.4 0 0"', 'xyz="nan 0 0"', "3 numbers"),
        ('rpy="0 0 0"', 'rpy="0 0 0" quat_xyzw="0 0 0 1"', "both rpy and quat_xyzw"),
        (ELBOW_AXIS, '<axis xyz="0 0 0"/>', "Joint 'elbow'.*all zeros"),
        ('value="2"', 'value="-2"', "Link 'upper'.*negative"),
        (INERTIAL, "", r"links \['upper', 'fore'\] an <inertial>.*dynamics=False"),
        ('"continuous"', '"floating"', r"link 'upper'.*lock=\['shoulder'\]"),
        (ELBOW_AXIS, '<mimic joint="wrist"/>', "mimic of 'wrist'"),
        (ELBOW_AXIS, '<mimic joint="elbow"/>', "circle"),
        ('<child link="tip"/>', '<child link="nothing"/>', "one tree"),
        ('<child link="tip"/>', '<child link="upper"/>', "close a loop at link 'upper'"),
        ('<parent link="base"/>', '<parent link="tip"/>', "closed loop"),
        ('name="flange"', 'name="elbow"', "name of its own"),
    ],
)
def test_bad_urdf(tmp_path, old, new, message):
    with pytest.raises(ValueError, match=message):
        arm(tmp_path, old, new)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lock": {"wrist": 0}}, "moving joints are"),
        ({"lock": {"elbow": 3}}, "outside its limits"),
        ({"lock": ["elbow", "shoulder"]}, "found 0"),
        ({"payload": -1}, "at least 0"),
        ({"payload": 1, "payload_link": "base"}, "cannot move"),
        ({"payload": 1, "dynamics": False}, "no effect"),
        ({"gravity": -9.81}, r"shape \(3,\)"),
        ({"arguments": {"a": 1}}, "no macros"),
    ],
)
def test_bad_options(tmp_path, options, message):
    with pytest.raises(ValueError, match=message):
        arm(tmp_path, **options)


def test_limits(tmp_path):
    soft = '<safety_controller soft_lower_limit="-1.5" soft_upper_limit="2.5" k_velocity="1"/>'
    bounds = arm(tmp_path, ELBOW_AXIS, soft).region.bounds
    np.testing.assert_allclose(bounds, [[-1e4, -1.5], [1e4, 2]])
    # The elbow is 1 - 4·shoulder, so its own limits bind the shoulder.
    coupled = arm(tmp_path, ELBOW_AXIS, '<mimic joint="shoulder" multiplier="-4" offset="1"/>')
    np.testing.assert_allclose(coupled.region.bounds, [[-0.25], [0.75]])
    assert coupled.velocity.upper == 0.75 and coupled.damping == 1.6
    zeros = arm(tmp_path, 'effort="20" velocity="3"', 'effort="0" velocity="0"')
    for name in "inputs", "velocity":
        with pytest.raises(ValueError, match=r"limit for \['elbow'\]; state your own"):
            getattr(zeros, name)


def test_a_robot_without_inertias_takes_accelerations(tmp_path):
    robot = arm(tmp_path, INERTIAL, "", dynamics=False).with_body(2)
    assert robot.velocity.upper.tolist() == [2, 3] and len(robot.body.radii) == 2
    assert robot.acceleration([0.1, 0.2, 0.3, 0.4], [5.0, 6.0]).tolist() == [5, 6]


def test_dry_friction_is_announced_and_bounded(tmp_path):
    with pytest.warns(UserWarning, match=r"\['elbow'\] have dry friction"):
        assert arm(tmp_path, 'damping="0.1"', 'friction="0.7"').friction.tolist() == [0, 0.7]
    motors = '<actuator><motor joint="second" gear="-4"/><motor joint="first"/></actuator>'
    text = MJCF.format(motors).replace('ref="0.2"', 'frictionloss="2"')
    with pytest.warns(UserWarning, match="dry friction"):
        assert cj.systems.from_mjcf(written(tmp_path, text, "a.xml")).friction.tolist() == [0.5, 0]


def xacro_arm(tmp_path):
    head = '<robot name="arm" xmlns:xacro="http://www.ros.org/wiki/xacro">'
    macro = f'<xacro:macro name="mass">{INERTIAL}</xacro:macro>'
    written(tmp_path, f"{head}{macro}</robot>", "src/parts/mass.xacro")
    written(tmp_path, f'{head}<xacro:property name="half" value="0.2"/></robot>', "src/arm/b.xacro")
    includes = (
        '<xacro:include filename="$(find parts)/mass.xacro"/><xacro:include filename="b.xacro"/>'
    )
    text = ARM.replace('<robot name="arm">', head + includes).replace(INERTIAL, "<xacro:mass/>")
    text = text.replace('"0.4 0 0"', '"${2 * half} 0 0"').replace("0 0 0.5", "0 0 $(arg height)")
    return written(tmp_path, text, "src/arm/arm.urdf.xacro")


def test_xacro(tmp_path, monkeypatch):
    path = xacro_arm(tmp_path)
    assert_same_mechanics(cj.systems.from_urdf(path, arguments={"height": 0.5}), arm(tmp_path))
    with pytest.raises(ValueError, match=r"height.*arguments="):
        cj.systems.from_urdf(path)
    monkeypatch.setitem(sys.modules, "xacrodoc", None)
    with pytest.raises(ImportError, match=r'pip install "\.\[urdf\]"'):
        cj.systems.from_urdf(path)


def test_a_joint_equality_is_a_mimic_joint(tmp_path):
    equality = '<equality><joint joint1="second" joint2="first" polycoef="0.1 2 0 0 0"/></equality>'
    path = written(tmp_path, MJCF.format(equality), "a.xml")
    robot, model = cj.systems.from_mjcf(path), mujoco.MjModel.from_xml_path(str(path))
    np.testing.assert_allclose(robot.region.bounds, [[-1], [0.2]])
    laws, (q, v) = {"first": (0, 1, 0), "second": (0, 2, 0.3)}, np.array([[0.1], [2.0]])
    expected = robots.mujoco_terms(model, laws, q, v)
    assert robots.disagreement((robot.mass_matrix(q), robot.bias(q, v)), expected) < 1e-9


def test_servos_and_scenery_are_announced(tmp_path):
    servo = '<position joint="first" kp="9" gear="2" forcerange="-5 4" damping="3"/>'
    servo = f"<actuator>{servo}</actuator>"
    ball = '<worldbody><body name="ball"><freejoint/><geom size="1"/></body></worldbody>'
    with pytest.warns(UserWarning) as caught:
        robot = cj.systems.from_mjcf(written(tmp_path, MJCF.format(servo + ball), "a.xml"))
    assert re.search(
        r"\['ball'\].*scene.*not plain motors", " ".join(str(w.message) for w in caught)
    )
    assert (robot.n, robot.m, robot.inputs.lower, robot.inputs.upper) == (2, 1, -10, 8)
    model = mujoco.MjModel.from_xml_path(str(tmp_path / "a.xml"))
    data = mujoco.MjData(model)
    data.qvel[0] = 1
    mujoco.mj_forward(model, data)
    assert robot.damping[0] == -data.qfrc_passive[0] == 12


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        ('<equality><connect body1="b" anchor="1 0 0"/></equality>', "closes a loop between 'b'"),
        ('<equality><joint joint1="second" joint2="first" polycoef="0 1 1"/></equality>', "linear"),
        ('<option viscosity="0.1"/>', "fluid"),
        ('<tendon><fixed damping="1"><joint joint="first" coef="1"/></fixed></tendon>', "damping"),
        ('<worldbody><body name="c"><freejoint/><geom size="1"/></body></worldbody>', "link 'c'"),
        ('<deformable><flex name="f" dim="1" body="a b" element="0 1"/></deformable>', "flex"),
        (
            '<option actuatorgroupdisable="0"/><actuator><motor joint="first"/></actuator>',
            "No actuator",
        ),
        ("<nothing/>", "nothing"),
    ],
)
def test_bad_mjcf(tmp_path, extra, message):
    with pytest.raises(ValueError, match=message):
        cj.systems.from_mjcf(written(tmp_path, MJCF.format(extra), "a.xml"))


@pytest.mark.parametrize("kind", ["urdf", "xacro", "mjcf", "kinematic"])
def test_a_saved_robot_needs_no_other_file(tmp_path, kind):
    load = {"gravity": [1, 2, 3], "payload": 0.4, "payload_position": [0, 0.1, 0]}
    if kind == "urdf":
        path = written(tmp_path, random_urdf(1))
        robot = cj.systems.from_urdf(path, lock={"j3": 0.3}, payload_link="l8", **load)
    elif kind == "mjcf":
        path = written(tmp_path, random_mjcf(1), "a.xml")
        robot = cj.systems.from_mjcf(path, lock=["j4"], payload_link="body 4", **load)
    else:
        path, options = xacro_arm(tmp_path), load if kind == "xacro" else {"dynamics": False}
        robot = cj.systems.from_urdf(path, arguments={"height": 1}, **options)
        robot = robot.with_body(3, attach={"tip": [0, 0, 0, 0.1]}, home=[0, 1])
    filt = cj.SafetyFilter(robot, cj.SafeSet(robot.region, 1, 0.01))
    cj.save_filter(filt, tmp_path / "filter.json")
    path.unlink()
    assert eqx.tree_equal(cj.load_filter(tmp_path / "filter.json").system, robot)


def test_a_version_1_robot_gives_the_numbers_that_it_gave():
    folder = Path(__file__).parent
    robot = cj.load_filter(folder / "version_1_filter.json").system
    saved = json.loads((folder / "version_1_numbers.json").read_text())
    assert list(robot.joint_names) == saved["joint_names"]
    np.testing.assert_allclose(
        robot.acceleration(saved["x"], saved["u"]), saved["acceleration"], 1e-11
    )


def test_scenarios_pass_every_option(tmp_path):
    xacro_arm(tmp_path).rename(tmp_path / "src/arm/a.xacro")
    (tmp_path / "src/parts").rename(tmp_path / "elsewhere")
    written(tmp_path, MJCF.format(""), "a.xml")
    state = '<group_state name="home"><joint name="elbow" value="1"/></group_state>'
    written(tmp_path, f"<robot>{state}</robot>", "a.srdf")
    rest = "[filter]\ngamma = 1\nepsilon = 0.01\n"
    rest += "[policy]\nkind = 'hostile'\nacceleration = 1\n[run]\nt1 = 1"

    def system(kind, lines):
        text = f"version = 1\n[system]\nkind = '{kind}'\n{lines}\n[region]\nfrom = '{kind}'\n{rest}"
        return cj.load_scenario(written(tmp_path, text, "s.toml")).filter.system

    robot = system(
        "urdf",
        """file = "src/arm/a.xacro"\narguments = { height = 2 }\npackages = { parts = "elsewhere" }
        srdf = "a.srdf"\nlock = { shoulder = 0.5 }\ngravity = [0, 1, 0]\npayload = 2
        payload_link = "fore"\npayload_position = [1, 0, 0]
        body = { count = 2, attach = { tip = [[0, 0, 0, 0.1]] } }""",
    )
    assert (robot.joint_names, robot.home, robot.payload_link) == (("elbow",), 1, "fore")
    assert (robot.payload, robot.payload_position[0], robot.gravity[1]) == (2, 1, 1)
    assert robot.body.names == ("upper", "fore", "attached to tip")
    robot = system("mjcf", 'file = "a.xml"\nroot = "a"\nlock = ["first"]\ndynamics = false')
    assert robot.joint_names == ("second",) and not hasattr(robot, "masses")
