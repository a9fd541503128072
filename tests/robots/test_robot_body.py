import json

import equinox as eqx
import jax
import jax.numpy as jnp
import mujoco
import numpy as np
import pytest
import trimesh
from hypothesis import given
from hypothesis import strategies as st
from robot_files import ARM, ROD, random_mjcf, random_urdf, written
from scipy.spatial import ConvexHull
from scipy.spatial.distance import cdist

import cbfjax as cj
from benchmarks import robots
from cbfjax._bodies.body import Body
from cbfjax._kernel import fits_in_kernel
from cbfjax._robots.description import Shape, frozen
from cbfjax._robots.solid import Solid, radius_around
from cbfjax._scenario.sources import installed_file
from cbfjax._store.robots import body_from_data, body_to_data

pytestmark = pytest.mark.filterwarnings("ignore:Some spheres")


def points_in_geom(model, data, geom, rng, count=3000):
    """Points on and in a geom, where MuJoCo has it. For a mesh, they fill its hull."""
    kind, size = mujoco.mjtGeom(model.geom_type[geom]).name[7:], model.geom_size[geom]
    unit = rng.normal(size=(count, 3))
    unit /= np.linalg.norm(unit, axis=1, keepdims=True)
    z = np.clip(rng.uniform(-1.5, 1.5, count), -1, 1)[:, None] * [0, 0, size[1]]
    if kind == "MESH":
        start, length = (
            a[model.geom_dataid[geom]] for a in (model.mesh_vertadr, model.mesh_vertnum)
        )
        vertices = model.mesh_vert[start : start + length].astype(float)
        faces = vertices[rng.choice(ConvexHull(vertices).simplices, count)]
        skin = np.r_[vertices, np.einsum("pc,pcx->px", rng.dirichlet([0.3] * 3, count), faces)]
    else:
        ring = unit * [1, 1, 0] / np.linalg.norm(unit[:, :2], axis=1, keepdims=True)
        skin = {
            "BOX": np.clip(3 * unit, -1, 1) * size,
            "SPHERE": unit * size[0],
            "ELLIPSOID": unit * size,
            "CAPSULE": unit * size[0] + z,
            "CYLINDER": ring * size[0] + z,
        }[kind]
    local = np.r_[skin, (skin + rng.permutation(skin)) / 2]
    return local @ data.geom_xmat[geom].reshape(3, 3).T + data.geom_xpos[geom]


def assert_encloses(body, model, q):
    """Every geom is inside its own link's spheres, which stand out by no more than is stated."""
    data, rng = mujoco.MjData(model), np.random.default_rng(0)
    data.qpos = q
    mujoco.mj_kinematics(model, data)
    centres, radii = np.asarray(jax.jit(lambda b: b.centres(q))(body)), np.asarray(body.radii)
    for link in set(model.geom_bodyid):
        own = np.array(body.names) == (model.body(link).name or f"body {link}")
        geoms = np.flatnonzero(model.geom_bodyid == link)
        points = np.concatenate([points_in_geom(model, data, geom, rng) for geom in geoms])
        assert (cdist(points, centres[own]) - radii[own]).min(axis=1).max() <= 0
        unit = rng.normal(size=(40, 1, 3))
        skin = centres[own] + radii[own, None] * unit / np.linalg.norm(unit, axis=2, keepdims=True)
        assert cdist(skin.reshape(-1, 3), points).min(axis=1).max() < body.overshoot + 0.01


@pytest.fixture(scope="module")
def panda():
    try:
        return robots.panda()
    except ImportError:
        pytest.skip("example-robot-data is not installed")


def test_spheres_enclose_every_primitive(tmp_path):
    text = random_mjcf(0)
    for kind in "box", "capsule", "cylinder", "ellipsoid":
        text = text.replace(f'type="{kind}"', 'type="?"')
    for kind in "box", "capsule", "cylinder", "ellipsoid", "sphere":
        text = text.replace('type="?"', f'type="{kind}"', 1)
    path = written(tmp_path, text, "robot.xml")
    body = cj.systems.from_mjcf(path).with_body(12).body
    assert len(body.radii) <= 12
    assert_encloses(body, mujoco.MjModel.from_xml_path(str(path)), np.linspace(-0.9, 0.7, 5))


@given(st.integers(0, 10**6), st.integers(1, 6), st.sampled_from([1.0, 1e-4, 0.0]))
def test_any_centres_get_radii_that_cover_the_volume(seed, count, thickness):
    rng = np.random.default_rng(seed)
    vertices = rng.normal(size=(rng.integers(1, 12), 3)) * [1, 1, thickness]
    centres = rng.normal(size=(count, 3)).round(seed % 3)  # rounding makes ties
    cells = Solid((Shape(frozen(vertices)),)).cover(centres, rng.uniform(0, 2, count))
    radii = [radius_around(c, own) if own else -1 for c, own in zip(centres, cells, strict=True)]
    points = np.r_[vertices, rng.dirichlet([0.2] * len(vertices), 3000) @ vertices]
    assert (cdist(points, centres) - radii).min(axis=1).max() < 1e-7


def test_the_pandas_spheres_enclose_it_tightly(panda):
    body = panda.body
    assert len(body.radii) <= 32 and body.overshoot < 0.075
    assert_encloses(body, robots.panda_in_mujoco(), panda.home + 0.3)
    # With the hand pointing down, the lowest sphere is within 1 cm of the finger tips.
    model = robots.panda_in_mujoco([robots.table()])
    data, lowest = mujoco.MjData(model), np.asarray(body.centres(panda.home)[:, 2] - body.radii)
    data.qpos = panda.home
    mujoco.mj_kinematics(model, data)
    tips = min(mujoco.mj_geomDistance(model, data, 0, g, 9, None) for g in range(9, model.ngeom))
    assert 0 < tips - lowest[["finger" in name for name in body.names]].min() < 0.01
    assert np.delete(lowest, body.fixed).min() > 0.05


def test_the_pandas_pairs_catch_what_mujoco_calls_contact(panda):
    body, model = panda.body, robots.panda_in_mujoco()
    data, (i, j) = mujoco.MjData(model), np.transpose(body.pairs)
    qs = np.r_[[panda.home], np.random.default_rng(0).uniform(*model.jnt_range.T, (1500, 7))]
    centres = np.asarray(jax.jit(jax.vmap(body.centres.unwrap()))(qs))
    gaps = (
        np.linalg.norm(centres[:, i] - centres[:, j], axis=2)
        - (body.radii[i] + body.radii[j])[None]
    )
    free, touching = np.min(gaps, axis=1) > 0, []
    for data.qpos in qs:
        touching.append(bool(robots.contacts(model, data)))
    assert (
        free[0]
        and free.mean() > 0.8
        and sum(touching) > 20
        and not (free & np.array(touching)).any()
    )
    assert panda.left_out["panda_link3", "panda_link4"] == "they are adjacent"
    assert panda.left_out["panda_link5", "panda_hand"] == "they are excluded by the file"


@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(s, marks=pytest.mark.slow) for s in range(1, 3))]
)
def test_curvature_jacobian_and_pairs_on_a_random_tree(tmp_path, seed):
    robot = cj.systems.from_urdf(written(tmp_path, random_urdf(seed)))
    body, centres = robot.body, robot.body.centres.unwrap()
    lower, upper = np.clip(robot.region.bounds, -4, 4)
    qs = np.clip(
        np.random.default_rng(seed).uniform(1.2 * lower, 1.2 * upper, (3000, 5)), lower, upper
    )

    def derivatives(q):
        return *centres.with_jacobian(q), jax.jacfwd(centres)(q), jax.jacfwd(jax.jacfwd(centres))(q)

    places, jacobians, expected, hessians = map(np.asarray, jax.jit(jax.vmap(derivatives))(qs))
    np.testing.assert_allclose(jacobians, expected, atol=1e-12)
    some = np.array([len(body.radii) - 1, 0, 2, 2])
    for part, whole in zip(centres.with_jacobian(qs[0], some), (places, expected), strict=True):
        np.testing.assert_allclose(part, whole[0, some], atol=1e-12)
    seen, bound = np.linalg.norm(hessians, axis=2).max(axis=0), np.asarray(body.curvature)
    assert (seen <= bound + 1e-9).all() and seen.sum() > 0.4 * bound.sum()
    never = [links for links, why in robot.left_out.items() if why == "they can never touch"]
    assert never
    for i, j in (map(body.names.index, links) for links in never):
        assert np.linalg.norm(places[:, i] - places[:, j], axis=1).min() > 0.1
    is_on = fits_in_kernel(lambda x: x + 1, 0.0)
    assert fits_in_kernel(lambda c, q: c.with_jacobian(q), centres, qs[0]) == is_on


@pytest.mark.slow
def test_a_low_built_arm_turns_freely_on_a_table(panda):
    ur5 = cj.systems.from_urdf(
        installed_file("example-robot-data:ur_description/urdf/ur5_robot.urdf")
    )
    body, qs = ur5.body, np.tile([0, -1.2, 1.2, -1.57, -1.57, 0], (50, 1))
    qs[:, 0], radii, (i, j) = (
        np.linspace(-3, 3, 50),
        np.asarray(body.radii),
        np.transpose(body.pairs),
    )
    centres = np.asarray(jax.jit(jax.vmap(body.centres.unwrap()))(qs))
    assert (np.linalg.norm(centres[:, i] - centres[:, j], axis=2) > radii[i] + radii[j]).all()
    assert np.delete(centres[:, :, 2] - radii, body.fixed, axis=1).min() > 0.005
    assert "touch at" not in str(ur5.left_out)


@pytest.mark.parametrize(("height", "never"), [(0.4, True), (0.09, False)])
def test_shapes_that_pass_by_need_no_pair_though_their_spheres_meet(tmp_path, height, never):
    plate = '<geom type="box" size="0.3 0.2 0.05" pos="0.1 0 0"/>'
    text = f"""<mujoco><worldbody><body name="a"><joint/>{plate}<body><joint/><geom size="0.01"/>
      <body name="c" pos="0.3 0 {height}"><joint/>{plate}</body></body></body>
      </worldbody></mujoco>"""
    robot = cj.systems.from_mjcf(written(tmp_path, text, "robot.xml")).with_body(3)
    assert (robot.left_out["a", "c"] == "they can never touch") == never


def test_own_and_attached_spheres(tmp_path):
    robot = cj.systems.from_urdf(written(tmp_path, ARM)).with_body(
        spheres={"upper": [[0, 0.1, 0, 0.05], [0.2, 0, 0, 0.05]], "fore": []},
        attach={"tip": [0.1, 0, 0, 0.02]},
    )
    body = robot.body
    assert body.names == ("upper", "upper", "attached to tip") and body.overshoot is None
    # The first is on the shoulder's axis. Only the second is as far from the elbow as the tool.
    assert body.fixed == (0,) and body.pairs == ()
    np.testing.assert_allclose(
        body.centres(jnp.array([0, np.pi / 2]))[2], [0.4, 0, 0.9], atol=1e-12
    )
    np.testing.assert_allclose(body.curvature[2], [[0.8, 0.4], [0.4, 0.4]])
    assert robot.with_body(attach={"tip": [0.1, 0, 0, 0.33]}).body.pairs == ((1, 2),)
    assert eqx.tree_equal(body_from_data(json.loads(json.dumps(body_to_data(body)))), body)
    assert body_to_data(Body.ball(1.0)) is None


def test_a_first_link_that_spins_in_place_is_fixed(tmp_path):
    robot = cj.systems.from_urdf(written(tmp_path, ARM.replace('"0 1 0"', '"1 0 0"')))
    body = robot.with_body(6).body
    assert [body.names[i] for i in body.fixed] == ["upper"] * body.names.count("upper")


def test_a_mesh_is_scaled_found_in_its_package_and_saved(tmp_path):
    mesh = '<mesh filename="package://kit/meshes/a.stl" scale="0.001 0.002 -0.001"/>'
    mesh = f"<collision><geometry>{mesh}</geometry></collision>"
    path = written(tmp_path, ARM.replace(ROD, mesh), "kit/urdf/a.urdf")
    with pytest.raises(ValueError, match=r"'upper' has no body: its mesh .*a\.stl is missing"):
        _ = cj.systems.from_urdf(path).body
    file = written(tmp_path, "not a mesh", "kit/meshes/a.stl")
    with pytest.raises(ValueError, match=r"'upper' has no body: its mesh .*a\.stl"):
        _ = cj.systems.from_urdf(path).body
    trimesh.creation.box([100, 100, 100]).export(file)
    robot = cj.systems.from_urdf(path).with_body(2)
    np.testing.assert_allclose(robot.body.radii, np.linalg.norm([0.05, 0.1, 0.05]), rtol=0.01)
    cj.save_filter(cj.SafetyFilter(robot, cj.SafeSet(robot.region, 1, 0.1)), tmp_path / "f.json")
    file.unlink()
    path.unlink()
    assert eqx.tree_equal(cj.load_filter(tmp_path / "f.json").system.body, robot.body)


@pytest.mark.parametrize(
    ("mask", "contact", "reason"),
    [
        ("", "", None),
        ("", '<exclude body1="a" body2="c"/>', "they are excluded by the file"),
        ('contype="2" conaffinity="2"', "", "they are excluded by contype and conaffinity"),
        ('contype="0" conaffinity="0"', '<pair geom1="a" geom2="c"/>', None),
    ],
)
def test_mjcf_exclusions(tmp_path, mask, contact, reason):
    link = '<body name="{0}" pos="0.3 0 0"><joint/><geom name="{0}" size="0.1" pos="0.1 0 0" {1}/>'
    chain = link.format("a", mask) + link.format("b", "") + link.format("c", "") + "</body>" * 3
    text = f"<mujoco><worldbody>{chain}</worldbody><contact>{contact}</contact></mujoco>"
    robot = cj.systems.from_mjcf(written(tmp_path, text, "robot.xml")).with_body(3)
    assert robot.left_out.get(("a", "c")) == reason
    assert robot.body.pairs == (() if reason else ((0, 2),))
    if not reason:
        with pytest.warns(UserWarning, match=r"\('a', 'c'\)\] touch in ordinary poses"):
            assert robot.with_body(home=[0, 3.1, 3.1 * 0.5]).body.pairs == ()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"count": 1}, "at least 2"),
        ({"count": 10**6}, "at most 256"),
        ({"attach": {"hand": [0, 0, 0, 1]}}, "no link 'hand'"),
        ({"spheres": {"tip": [[0, 0, 1]]}}, r"x, y, z, radius"),
        ({"spheres": {"tip": [[0, 0, 1, -1]]}}, "no radius below 0"),
        ({"spheres": {"upper": [], "fore": []}}, "no collision geometry"),
    ],
)
def test_bad_bodies(tmp_path, options, message):
    with pytest.raises(ValueError, match=message):
        _ = cj.systems.from_urdf(written(tmp_path, ARM)).with_body(**options).body
