"""What a file says is modelled or named, and never dropped in silence."""

import equinox as eqx
import mujoco
import numpy as np
import pytest
from robot_files import ARM, ROD, written

import cbfjax as cj
from cbfjax._robots import mjcf_reader

MODEL = """<mujoco><compiler angle="radian"/><worldbody>
  <body name="a" gravcomp="0.5"><joint name="first" axis="0 1 0" range="-1 1" damping="2"/>
    <geom name="a" size="0.1" pos="0.2 0 0"/>
    <body name="b" pos="0.3 0 0"><joint name="second" axis="0 1 0" range="-3 3" stiffness="4"/>
      <geom name="b" size="0.1" pos="0.25 0 0"/>{inside}</body></body></worldbody>
  {extra}</mujoco>"""
MOTORS = """<actuator><motor joint="first" gear="3" damping="0.5" armature="0.1" group="1"/>
  <motor joint="second"/></actuator>"""
MIMIC = '<equality><joint joint1="second" joint2="first"/></equality>'


def mjcf(tmp_path, extra="", inside="", **options):
    path = written(tmp_path, MODEL.format(extra=extra, inside=inside), "a.xml")
    return cj.systems.from_mjcf(path, **options)


def disabled(*flags):
    return "<option><flag {}/></option>".format(" ".join(f'{flag}="disable"' for flag in flags))


@pytest.mark.parametrize(
    "extra",
    [
        disabled("spring"),
        disabled("damper"),
        disabled("spring", "damper"),
        disabled("gravity"),
        disabled("equality") + MIMIC,
        disabled("constraint") + MIMIC + '<default><joint frictionloss="3"/></default>',
        '<option actuatorgroupdisable="1"/>',
    ],
)
@pytest.mark.filterwarnings("error")
def test_flags_give_mujocos_accelerations(tmp_path, extra):
    robot = mjcf(tmp_path, extra + MOTORS)
    model = mujoco.MjModel.from_xml_path(str(tmp_path / "a.xml"))
    data = mujoco.MjData(model)
    data.qpos, data.qvel, data.ctrl = [0.3, -0.5], [1, 2], [0.7, -0.4]
    mujoco.mj_forward(model, data)
    x, u = np.r_[data.qpos, data.qvel], data.ctrl[-robot.m :]
    np.testing.assert_allclose(robot.acceleration(x, u), data.qacc, 1e-9)


@pytest.mark.parametrize(("flag", "term"), [("spring", "passive forces"), ("gravity", "weight")])
def test_a_force_that_the_reader_misses_is_caught(tmp_path, monkeypatch, flag, term):
    monkeypatch.setattr(mjcf_reader, "is_on", lambda *_: True)
    with pytest.raises(ValueError, match=f"MuJoCo gives .*'second'.* through the {term}"):
        mjcf(tmp_path, disabled(flag))


@pytest.mark.parametrize(
    ("motor", "limits"),
    [
        ('delay="0.01" nsample="8"', (-6, 12)),
        ('dyntype="filter" dynprm="0.1"', (-6, 12)),
        ('dyntype="filterexact" dynprm="0.1" forcerange="-1 9"', (-3, 12)),
        ('dyntype="integrator" actrange="-0.5 0.5"', (-3, 3)),
    ],
)
def test_a_motor_that_lags_keeps_its_limits(tmp_path, motor, limits):
    motor = f'<general name="m" joint="first" gear="3" gainprm="2" ctrlrange="-1 2" {motor}/>'
    with pytest.warns(UserWarning, match=r"\['m'\] act through a delay"):
        inputs = mjcf(tmp_path, f"<actuator>{motor}</actuator>").inputs
    assert (inputs.lower, inputs.upper) == limits


@pytest.mark.parametrize("dynamics", [True, False])
def test_a_tendons_range_is_in_the_region(tmp_path, dynamics):
    tendon = """<tendon><fixed range="-0.5 1"><joint joint="first" coef="2"/>
      <joint joint="second" coef="-1"/></fixed></tendon>"""
    robot = mjcf(tmp_path, tendon, dynamics=dynamics)
    inside = [robot.region.contains(q) for q in ([0.5, 0.1], [0.5, -0.1], [0, 0.4], [0, 0.6])]
    assert inside == [True, False, True, False]
    locked = mjcf(tmp_path, tendon, dynamics=dynamics, lock={"first": 0.25})
    np.testing.assert_allclose(locked.region.bounds, [[-0.5], [1]])


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        (disabled("actuation") + MOTORS, "disables actuation"),
        (
            '<worldbody><site name="t"/></worldbody><tendon><spatial range="0 1"><site site="s"/>'
            '<site site="t"/></spatial></tendon>',
            "range of tendon",
        ),
        (
            '<equality><connect body1="a" anchor="1 0 0"/><weld body1="a" body2="b"/></equality>',
            r"connect.*weld.*lock=\['first', 'second'\]",
        ),
    ],
)
def test_refusals(tmp_path, extra, message):
    with pytest.raises(ValueError, match=message):
        mjcf(tmp_path, extra, '<site name="s"/>')


def test_a_weld_to_a_mocap_target_is_no_loop(tmp_path):
    target = '<worldbody><body name="t" mocap="true"><geom size="1"/></body></worldbody>'
    with pytest.warns(UserWarning, match="mocap target"):
        robot = mjcf(
            tmp_path, target + '<equality><weld body1="t" body2="b"/></equality>', root="a"
        )
    assert robot.n == 2 and len(robot.scenery) == 0


def reach(robot):
    body = robot.with_body(4).body
    return float(np.max(np.asarray(body.centres(np.zeros(2)))[:, 0] + body.radii))


@pytest.mark.parametrize(
    ("extra", "inside", "least"),
    [
        ("", "", 0.65),
        ('<default><geom margin="0.04"/></default>', "", 0.69),
        ('<contact><pair geom1="a" geom2="b" margin="0.1"/></contact>', "", 0.7),
        (
            "",
            '<flexcomp name="f" count="2 2 2" spacing=".1 .1 .1" pos="0.4 0 0" dim="3" '
            'rigid="true" radius="0.02"/>',
            0.77,
        ),
    ],
)
def test_margins_and_rigid_flexes_are_in_the_body(tmp_path, extra, inside, least):
    assert least <= reach(mjcf(tmp_path, extra, inside, dynamics=False)) < 1.1 * least


def test_adjacent_links_are_kept_apart_where_the_file_asks(tmp_path):
    assert mjcf(tmp_path).with_body(2).body.pairs == ()
    assert mjcf(tmp_path, disabled("filterparent")).with_body(2).body.pairs == ((0, 1),)
    srdf = '<robot><enable_collisions link1="fore" link2="upper"/></robot>'
    arm = cj.systems.from_urdf(written(tmp_path, ARM), srdf=written(tmp_path, srdf, "a.srdf"))
    spheres = {"upper": [0.2, 0, 0, 0.17], "fore": [0.2, 0, 0, 0.17]}
    assert arm.with_body(spheres=spheres).body.pairs == ((0, 1),)


def test_a_passive_joint_gets_no_input(tmp_path):
    srdf = written(tmp_path, '<robot><passive_joint name="shoulder"/></robot>', "a.srdf")
    with pytest.warns(UserWarning, match=r"\['shoulder'\] passive"):
        robot = cj.systems.from_urdf(written(tmp_path, ARM), srdf=srdf)
    driven, x = cj.systems.from_urdf(tmp_path / "robot.urdf"), np.array([0.1, 0.2, 0.3, 0.4])
    assert robot.inputs.upper.tolist() == [20]
    np.testing.assert_allclose(robot.acceleration(x, [5.0]), driven.acceleration(x, [0, 5.0]))


@pytest.mark.parametrize(("url", "works"), [("#g", True), ("#gone", False)])
def test_no_part_of_a_collada_mesh_vanishes(tmp_path, url, works):
    axes = "".join(f'<param name="{axis}" type="float"/>' for axis in "XYZ")
    look = """<bind_material><technique_common><instance_material symbol="m" target="#none"/>
      </technique_common></bind_material>"""
    mesh = f"""<COLLADA xmlns="http://www.collada.org/2005/11/COLLADASchema" version="1.4.1">
      <asset><unit meter="0.01"/></asset><library_geometries><geometry id="g"><mesh><source id="p">
      <float_array id="f" count="9">0 0 0 0 1 0 0 0 1</float_array><technique_common>
      <accessor source="#f" count="3" stride="3">{axes}</accessor></technique_common></source>
      <vertices id="v"><input semantic="POSITION" source="#p"/></vertices><triangles count="1">
      <input semantic="VERTEX" source="#v" offset="0"/><p>0 1 2</p></triangles></mesh></geometry>
      </library_geometries><library_visual_scenes><visual_scene id="s">
      <node id="near"><instance_geometry url="#g"/></node><node id="far">
      <translate>70 0 0</translate><instance_geometry url="{url}">{look}</instance_geometry></node>
      </visual_scene></library_visual_scenes><scene><instance_visual_scene url="#s"/></scene>
      </COLLADA>"""
    written(tmp_path, mesh, "a.dae")
    shape = '<collision><geometry><mesh filename="a.dae"/></geometry></collision>'
    robot = cj.systems.from_urdf(written(tmp_path, ARM.replace(ROD, shape)))
    if works:
        assert reach(robot) == pytest.approx(1.1, abs=0.005)
    else:
        with pytest.raises(ValueError, match=r"a\.dae could not be read.*gone"):
            reach(robot)


def test_scenery_holds_the_fixed_shapes_and_is_saved(tmp_path):
    scene = """<worldbody><geom type="plane" size="0.1 0.1 1" pos="9 0 -3" euler="0.1 0.2 0"/>
      <geom type="capsule" size="0.1" fromto="0 1 0 1 1 1"/>
      <geom size="9" contype="0" conaffinity="0"/>
      <body name="shelf" pos="1 0 1" euler="0 0 0.5"><geom type="box" size="0.1 0.2 0.3"/></body>
      </worldbody>"""
    robot = mjcf(tmp_path, scene + MOTORS, dynamics=False).with_body(2)
    avoid = cj.constraints.Avoid(robot.body, robot.scenery)
    safe_set = cj.SafeSet(robot.region, 1.0, 1e-9, constraints=[avoid])
    model = mujoco.MjModel.from_xml_path(str(tmp_path / "a.xml"))
    data, turns = mujoco.MjData(model), np.asarray(robot.scenery.rotations)
    mujoco.mj_kinematics(model, data)
    fixed = [g for g in range(model.ngeom) if model.geom_contype[g] and not model.geom(g).name]
    assert len(robot.scenery) == len(fixed) == 3
    local = np.einsum("kxy,kx->ky", turns, data.geom("b").xpos - np.asarray(robot.scenery.centres))
    ours = np.linalg.norm(np.maximum(np.abs(local) - robot.scenery.half_sizes, 0), axis=1)
    theirs = [mujoco.mj_geomDistance(model, data, g, model.geom("b").id, 9, None) for g in fixed]
    np.testing.assert_allclose(ours - robot.scenery.radii - 0.1, theirs, atol=1e-6)
    cj.save_filter(cj.SafetyFilter(robot, safe_set, dt=0.01), tmp_path / "f.json")
    loaded = cj.load_filter(tmp_path / "f.json")
    assert eqx.tree_equal(loaded.system.scenery, robot.scenery)
    assert eqx.tree_equal(loaded.safe_set.constraints[0].body, robot.body)
