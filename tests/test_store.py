import json
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cbfjax as cj
from benchmarks.cases import arm_filter, ell, point_filter
from cbfjax._store.versions import version_of
from cbfjax.constraints import Avoid, Constraint, Function, Inside, SelfCollision

VERSION_1 = Path(__file__).parent / "formats/version_1"
VERSION_2 = VERSION_1.with_name("version_2")
POINT, ROOM = cj.systems.DoubleIntegrator(2), cj.Region.box([0, 0], [6, 4])


def fence(folder):
    (folder / "fence.csv").write_text("lon,lat\n8.5,47.4\n8.51,47.4\n8.504,47.403\n8.5,47.41\n")
    region = cj.Region.load(folder / "fence.csv").extrude(0, 50)
    return point_filter(region, velocity=cj.Ball(3.0), inputs=cj.Polytope([[1, 2, 3]], [np.inf]))


@pytest.mark.parametrize(
    "build",
    [
        lambda _: arm_filter(inputs=cj.Box([-1, -np.inf], None), solver=cj.solvers.Qpax(9, 0.1)),
        lambda _: point_filter(ell(), dt=0.1, union="blend", gains=cj.Gains(1, 2, 3, 4)),
        lambda _: cj.load_scenario(VERSION_1 / "bundled/panda.toml").filter,
        lambda _: cj.load_scenario("cart_pole").filter,
        fence,
    ],
)
def test_a_filter_comes_back_whole(tmp_path, build):
    filt = build(tmp_path)
    cj.save_filter(filt, tmp_path / "filter.json")
    assert eqx.tree_equal(cj.load_filter(tmp_path / "filter.json"), filt)


def test_own_dynamics_are_given_again_and_take_the_saved_weights(tmp_path):
    def system(seed):
        return cj.systems.from_functions(
            eqx.nn.Linear(4, 2, key=jax.random.key(seed)), lambda x: jnp.eye(2), 2, 2
        )

    path, x = tmp_path / "filter.json", jnp.ones(4)
    cj.save_filter(cj.SafetyFilter(system(0), cj.SafeSet(ell())), path)
    np.testing.assert_array_equal(
        cj.load_filter(path, system=system(1)).system.affine(x)[0], system(0).affine(x)[0]
    )
    with pytest.raises(ValueError, match=r"pass load_filter\(path, system=\.\.\.\)"):
        cj.load_filter(path)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 5}, "Upgrade cbfjax"),
        ({"format": "other"}, "not a cbfjax filter"),
        ({"gamma": -1}, "gamma must be positive"),
        ({"region": {}}, "damaged"),
        ({"solver": {"kind": "os.system"}}, "damaged"),
    ],
)
def test_a_damaged_or_later_file_is_refused(tmp_path, change, message):
    data = json.loads((VERSION_1 / "filter.json").read_text()) | change
    (tmp_path / "filter.json").write_text(json.dumps(data))
    with pytest.raises(ValueError, match=message):
        cj.load_filter(tmp_path / "filter.json")


def test_files_of_version_1_still_open():
    from cbfjax._store.folder import read_progress

    filt = cj.load_filter(VERSION_1 / "filter.json")
    assert eqx.tree_equal(filt, cj.load_scenario(VERSION_1 / "scenario.toml").filter)
    assert (filt.dt, filt.safe_set.gamma, filt.inputs.upper[1]) == (0.05, 2, np.inf)
    tally = read_progress(VERSION_1, 64, per_run=False)
    assert tally.runs == sum(tally.sketches["margin"].values()) == 64


def guarded(*constraints, **options):
    safe_set = cj.SafeSet(ROOM, 8.0, 0.1, constraints=constraints, **options)
    return cj.SafetyFilter(POINT, safe_set, cj.Ball(5.0), 0.05)


def among_obstacles():
    ball = cj.Body.ball(0.25)
    fixed = cj.Obstacles([[1.0, 1], [np.nan, 0]], 0.5, mask=[True, False])
    fixed |= cj.Obstacles.boxes([[4.0, 2]], [0.5, 0.25], 0.3)
    above = cj.Region.from_halfspaces([[1, 3]], [-0.5], allow_unbounded=True)
    constraints = Avoid(ball, fixed), Inside(ball, above), Inside(ball, ell()), Avoid(ball)
    return guarded(*constraints, braking=cj.Box(-3, 3) & cj.Ball([3.5, np.inf]))


def in_wind(**world):
    world = cj.Uncertainty(disturbance=[0.5, 0.2], noise=1e-3, delay=0.1, sigmas=5, **world)
    return cj.design(POINT, ROOM, inputs=cj.Ball(5), dt=0.05, uncertainty=world)


def with_a_robots_body(folder):
    link = '<link name="{}"><collision><origin xyz="0.5 0 0"/><geometry><sphere radius="0.1"/>'
    joint = '<joint name="{1}" type="revolute"><parent link="{0}"/><child link="{1}"/>'
    joint += '<origin xyz="{2} 0 0"/><axis xyz="0 0 1"/><limit lower="-3.1" upper="3.1" '
    joint += 'velocity="1" effort="1"/></joint>'
    links = "".join(link.format(name) + "</geometry></collision></link>" for name in "abc")
    joints = joint.format("a", "b", 1) + joint.format("b", "c", 1)
    (folder / "arm.urdf").write_text(f'<robot name="arm">{links}{joints}</robot>')
    robot = cj.systems.from_urdf(folder / "arm.urdf", dynamics=False)
    safe_set = cj.SafeSet(robot.region, constraints=[SelfCollision(robot.body), Avoid(robot.body)])
    return cj.SetpointFilter(cj.SafetyFilter(robot, safe_set, cj.Box(-4, 4), 0.01))


NEW = {
    "ellipsoid": lambda _: point_filter(ROOM, velocity=cj.Ball([1.0, 2.0])),
    "both_limits": lambda _: point_filter(ROOM, inputs=cj.Box(-1, 1) & cj.Ball(1.2)),
    "obstacles": lambda _: among_obstacles(),
    "wind": lambda _: in_wind(spread={"mass": 0.05}, plant=cj.systems.DoubleIntegrator(2, 1.01)),
    "fleet": lambda _: cj.Fleet(guarded(), [0.25, 0.5]),
    "setpoints": lambda _: cj.SetpointFilter(guarded(), [0.01, 0.02]),
    "robot": with_a_robots_body,
}


def assert_same(loaded, saved):
    assert jax.tree.structure(loaded) == jax.tree.structure(saved)
    for new, old in zip(*map(jax.tree.leaves, (loaded, saved)), strict=True):
        np.testing.assert_allclose(new, old, rtol=1e-15)


@pytest.mark.parametrize("name", NEW)
def test_what_is_new_comes_back_whole_from_version_2(tmp_path, name):
    filt, path, kept = NEW[name](tmp_path), tmp_path / "filter.json", VERSION_2 / f"{name}.json"
    cj.save_filter(filt, path)
    assert json.loads(path.read_text())["version"] == 2
    assert_same(cj.load_filter(path), filt)
    cj.save_filter(cj.load_filter(kept), path)
    assert json.loads(path.read_text()) == json.loads(
        kept.read_text(), parse_float=lambda text: pytest.approx(float(text), rel=1e-15)
    )


def test_a_filter_with_nothing_new_is_written_as_version_1(tmp_path):
    cj.save_filter(cj.load_filter(VERSION_1 / "filter.json"), tmp_path / "filter.json")
    assert (tmp_path / "filter.json").read_text() == (VERSION_1 / "filter.json").read_text()


class Disc(Constraint):
    radius: jax.Array

    def margins(self, segment):
        return self.radius - jnp.linalg.norm(jnp.stack([segment.start, segment.end]), axis=1)


def test_own_constraints_are_given_again_and_never_dropped_or_swapped(tmp_path):
    body = cj.Body(lambda q: jnp.stack([q, 2 * q]), [0.1, 0.2], curvature=0.0, names="ab", fixed=())
    low, high = Function(lambda q: q[1] - 1, 0.0), Function(lambda q: 3 - q[1], 0.0)
    every = [Avoid(cj.Body.ball(0.1)), low, high, Avoid(body), Disc(jnp.array(9.0))]
    filt, path = guarded(*every), tmp_path / "filter.json"
    cj.save_filter(filt, path)
    for given in every, [*every[1:-1], Disc(jnp.array(1.0))]:
        assert_same(cj.load_filter(path, constraints=given), filt)
    for given in None, every[:-1], every[2:], every[::-1]:
        with pytest.raises(ValueError, match=r"numbered \[1, 2, 3, 4\].*constraints=\["):
            cj.load_filter(path, constraints=given)
    with pytest.raises(ValueError, match="does not give the values"):
        cj.load_filter(path, constraints=[high, low, *every[3:]])
    with pytest.raises(ValueError, match="Give no others"):
        cj.load_filter(VERSION_1 / "filter.json", constraints=[low])


def test_an_own_plant_is_given_again(tmp_path):
    def plant(key):
        return cj.systems.DoubleIntegrator(2, 1 + 0.02 * jax.random.uniform(key))

    filt = in_wind(plant=plant)
    cj.save_filter(filt, tmp_path / "filter.json")
    assert_same(cj.load_filter(tmp_path / "filter.json", plant=plant), filt)
    with pytest.raises(ValueError, match=r"plant=\.\.\."):
        cj.load_filter(tmp_path / "filter.json")


@pytest.mark.parametrize(
    "damage",
    [
        lambda data: data.pop("constraints"),
        lambda data: data.pop("margins"),
        lambda data: data.update(constraints=None),
        lambda data: data.update(wrapper={"kind": "swarm"}),
        lambda data: data["braking"].update(parts=[]),
        lambda data: data["constraints"][0].pop("obstacles"),
        lambda data: data["constraints"][1].update(kind="outside"),
    ],
)
def test_no_part_of_version_2_is_passed_over(tmp_path, damage):
    damage(data := json.loads((VERSION_2 / "obstacles.json").read_text()))
    (tmp_path / "filter.json").write_text(json.dumps(data))
    with pytest.raises(ValueError, match="damaged"):
        cj.load_filter(tmp_path / "filter.json")


def test_results_have_version_2_once_contacts_count():
    for kind, without in ("result", None), ("progress", "inf"):
        assert [version_of(kind, {"min_clearance": x}) for x in (without, 0.0)] == [1, 2]
    assert version_of("sweep", {"results": [{}, {"min_clearance": -1}]}) == 2
    assert [version_of("runs", {name: []}) for name in ("margin", "contact_violation")] == [1, 2]
