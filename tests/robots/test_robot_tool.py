"""Limits on a tool's speed and tilt, and twists, on an arm whose motion has a closed form."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from robot_files import random_urdf, written

import cbfjax as cj
from cbfjax._scenario.constraints import read_constraints
from cbfjax._scenario.sources import Sources
from cbfjax._scenario.table import Table
from cbfjax._stopping.brake import Segment
from cbfjax.constraints import Avoid, Tilt, ToolSpeed

# Three links in the x-z plane. The tool's x axis points along the last.
PLANAR = """<mujoco><compiler angle="radian"/>
  <default><joint axis="0 -1 0" range="-2.8 2.8" armature="0.1" actuatorfrcrange="-90 90"/>
    <geom size="0.03"/></default>
  <worldbody><body name="upper"><joint name="shoulder"/><geom pos="0.2 0 0"/>
    <body name="fore" pos="0.4 0 0"><joint name="elbow"/><geom pos="0.15 0 0"/>
      <body name="hand" pos="0.3 0 0"><joint name="wrist"/><geom pos="0.1 0 0"/>
        <site name="tool" pos="0.1 0 0"/></body></body></body></worldbody></mujoco>"""
LENGTHS, HOME, DT = np.array([0.4, 0.3, 0.1]), np.array([0.9, -1.5, 0.6]), 1 / 30
REST, LEVEL = np.r_[HOME, 0, 0, 0], {"axis": (1, 0, 0), "up": (1, 0, 0)}
LIMITS = {"inputs": cj.Box(-10, 10), "velocity": cj.Box(-2, 2), "dt": DT}


def place(q):
    """As x + iz."""
    return np.exp(1j * np.cumsum(q, -1)) @ LENGTHS


def speed(q, v):
    return np.abs((np.exp(1j * np.cumsum(q, -1)) * np.cumsum(v, -1)) @ LENGTHS)


def between(xs):
    """Positions and velocities at 20 moments of each hold."""
    t, (q, v) = np.linspace(0, DT, 20)[None, :, None], np.split(np.asarray(xs, float), 2, 1)
    q, v, a = q[:-1, None], v[:-1, None], np.diff(v, axis=0)[:, None] / DT
    return (q + t * v + t**2 / 2 * a).reshape(-1, 3), (v + t * a).reshape(-1, 3)


def played(call, state, holds):
    """The set-points of `call(state, t)`, all of which must be `ok`."""
    outs = []
    for hold in range(holds):
        outs.append(call(state, hold * DT))
        state = outs[-1].state
    assert [int(out.status) for out in outs] == [0] * holds
    return np.array([REST, *(out.x for out in outs)])


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return written(tmp_path_factory.mktemp("planar"), PLANAR, "planar.xml")


@pytest.fixture(scope="module")
def arm(path):
    return cj.systems.from_mjcf(path, dynamics=False).with_body(3)


def designed(arm, *constraints, **options):
    return cj.design(arm, arm.region, constraints=constraints, **LIMITS | options)


def test_the_bounds_hold_between_knots_on_a_tree_with_slides(tmp_path):
    robot = cj.systems.from_urdf(written(tmp_path, random_urdf(3)), dynamics=False)
    slow, level = ToolSpeed(robot, "l8", 1.0), Tilt(robot, "l8", 2.0, (1, 2, 3), (0, 1, 1))
    safe_set = cj.SafeSet(robot.region, 4.0, braking=cj.Box(-3, 3), constraints=[slow])
    way, shares = safe_set._states().way(0.0), np.linspace(0, 1, 101)[:, None]

    def both(q, v, a):
        def true(q, v):
            pose, change = jax.jvp(lambda q: robot.pose(q, "l8"), (q,), (v,))
            cos = np.array([0, 1, 1]) @ pose[:3, :3] @ np.array([1, 2, 3]) / np.sqrt(28)
            return jnp.linalg.norm(change[:3, 3]), (cos - np.cos(2)) / np.sin(2)

        t, segment = 0.2 * shares, way.stopping.brake.segment(q, v)
        qs = q[None] + t * v[None] + t**2 / 2 * a[None], q[None] + shares * segment.reach[None]
        vs = v[None] + t * a[None], np.sqrt(1 - shares) * v[None]
        speeds, tilts = jax.vmap(jax.vmap(true))(jnp.stack(qs), jnp.stack(vs))
        ours = slow._held(q, v, a, 0.2), slow._braking(way, q, v).peak, -level.margins(segment)[0]
        corners = np.array([*itertools.product((-0.01, 0.01), repeat=robot.n)])
        nearby = jax.vmap(true)(q[None] + corners, v[None] + corners[:, ::-1])[0].max()
        ours += (slow._around(q, v, *np.full((2, robot.n), 0.01)),)
        return jnp.stack(ours) - jnp.stack([*speeds.max(axis=1), -tilts[1].min(), nearby])

    rng = np.random.default_rng(0)
    qs = rng.uniform(*np.clip(robot.region.bounds, -3, 3) * 0.2, (300, robot.n))
    scales = np.where(np.array(robot.joint_units) == "m", 0.3, 2)
    vs, accelerations = rng.uniform(-1, 1, (2, 300, robot.n)) * scales
    spare = np.array(jax.jit(jax.vmap(both))(qs, vs, 3 * accelerations))
    assert spare.min() > -1e-12 and np.median(spare, axis=0).max() < 0.04


def test_the_tool_runs_at_its_limit_and_never_over(arm):
    guard, goal = cj.SetpointFilter(designed(arm, ToolSpeed(arm, "tool", 0.25))), [0.2, -0.4, 1.5]
    xs = played(lambda x, t: guard(x, position=goal if t < 2.5 else HOME), REST, 150)
    speeds = speed(*between(xs))
    assert np.median(speeds[40:300]) > 0.245 and speeds.max() <= 0.25
    np.testing.assert_allclose(xs[[75, -1], :3], [goal, HOME], atol=1e-3)
    assert guard(np.r_[HOME, 1, 0, 0], position=goal).status == cj.Status.OUTSIDE


def test_a_twist_into_a_limit_on_tilt_leaves_the_tool_in_place(arm):
    guard = cj.SetpointFilter(designed(arm, Tilt(arm, "tool", 0.3, **LEVEL)), slide=False)

    def follow(twist):
        def call(x, t):
            return guard(x, velocity=arm.joint_velocity(x[:3] + DT * x[3:], "tool", twist))

        return between(played(call, REST, 45))[0]

    qs = follow([0, 0, 0, 0, -0.5, 0])
    assert qs[-1].sum() > 0.28 and qs.sum(axis=1).max() <= 0.3
    assert np.abs(place(qs) - place(HOME)).max() < 2e-4
    qs = follow([-0.1, 0, 0, 0, -0.5, 0])  # With a turn that is blocked, the travel stops too.
    np.testing.assert_allclose(place(qs) - place(HOME), -0.2 * qs.sum(axis=1), atol=5e-4)


def test_a_twist_that_is_too_fast_keeps_its_direction(arm):
    guard = cj.SetpointFilter(designed(arm, ToolSpeed(arm, "tool", 0.25)), slide=False)

    def call(x, t):
        return guard(x, velocity=arm.joint_velocity(x[:3] + DT * x[3:], "tool", [-0.6, 0, 0]))

    moved = place(played(call, REST, 36)[:, :3]) - place(HOME)
    assert moved[-1].real < -0.27 and np.abs(moved.imag).max() < 5e-4


def test_a_twist_is_met_and_is_bounded_at_a_singularity(arm):
    twist = np.array([0.1, 0, -0.2, 0, 0.3, 0])
    v = arm.joint_velocity(HOME, "tool", twist)
    np.testing.assert_allclose(arm.jacobian(HOME, "tool") @ v, twist, atol=1e-5)
    elbows = np.linspace(0, 0.5, 200)[:, None] * [-0.5, 1, -0.5]
    outward = jax.vmap(lambda q: arm.joint_velocity(q, "tool", [0.1, 0, 0]))(elbows)
    assert np.linalg.norm(outward, axis=1).max() < 1.5 / 0.05 * 0.1 / LENGTHS.sum()
    assert np.isnan(arm.joint_velocity(HOME, "tool", [np.nan, 0, 0, 0, 0, 0])).all()
    with pytest.raises(ValueError, match="first three alone"):
        arm.joint_velocity(HOME, "tool", [1, 2])


def test_they_are_saved_and_read_from_a_scenario(arm, tmp_path):
    tables = [
        {"kind": "tool_speed", "frame": "tool", "speed": 0.25, "within": 0.5},
        {"kind": "tilt", "frame": "hand", "most": 0.3, "axis": [1, 0, 0]},
    ]
    read = read_constraints(Table("", {"constraints": tables}), arm, Sources(tmp_path), False)
    assert (read[0].within, read[1].frame) == (0.5, "hand")
    safe_set = cj.SafeSet(arm.region, constraints=read)
    cj.save_filter(cj.SafetyFilter(arm, safe_set, cj.Box(-9, 9), dt=DT), tmp_path / "f.json")
    again = cj.load_filter(tmp_path / "f.json").safe_set
    assert again.names == ("Tilt: hand", "ToolSpeed: tool")
    assert jax.tree.all(jax.tree.map(np.array_equal, again.constraints, safe_set.constraints))
    assert again.constraints[1].margins(Segment.at(jnp.array([1.5, 0, 0])))[0] > 0


def test_mistakes(arm, tmp_path):
    robot = cj.systems.from_urdf(written(tmp_path, random_urdf(3)), dynamics=False)
    wide = cj.Region.box([-9] * robot.n, [9] * robot.n)
    for mistake, message in [
        (lambda: Tilt(arm, "tool", 15), "in radians"),
        (lambda: Tilt(arm, "tool", 0.3, up=(0, 0, 0)), "up must be a direction"),
        (lambda: ToolSpeed(robot, "l0", 1.0), "No joint moves"),
        (lambda: ToolSpeed(arm.body, "tool", 1.0), "from_urdf"),
        (lambda: ToolSpeed(arm, "tool", 0.0), "speed"),
        (lambda: cj.SafeSet(wide, constraints=[Tilt(arm, "tool", 1)]), "has 3 joints"),
        (lambda: cj.SafeSet(wide, constraints=[ToolSpeed(robot, "l8", 1)]), "sliding joints"),
    ]:
        with pytest.raises(ValueError, match=message):
            mistake()


def test_people_get_the_standards_margins():
    seen = cj.Obstacles([[0, 0, 0], [1, 0, 0]], 0.1, speed=[0, 2])
    grown = cj.people(seen, reaction=0.1, intrusion=0.05, uncertainty=0.02)
    np.testing.assert_allclose([grown.speed, grown.radii], [[1.6, 2], [0.33, 0.37]])
    with pytest.raises(ValueError, match="reaction"):
        cj.people(seen, reaction=-1, intrusion=0, uncertainty=0)


def person_at(t):
    """They walk up from afar at 1.6 m/s, stand beside the arm's plane, and leave."""
    return np.array([0.55, 0.55 + 1.6 * max(1.2 - t, t - 3, 0), 0.2])


def check_near_a_person(call, state):
    xs = played(lambda x, t: call(x, t, cj.Obstacles([person_at(t)], 0.1, speed=1.6)), state, 135)
    qs, vs = between(xs)
    people = np.array([person_at(t) for t in np.linspace(0, 135 * DT, len(qs))])
    gaps = np.hypot(np.abs(place(qs) - people[:, 0] - 1j * people[:, 2]), people[:, 1]) - 0.1
    near, speeds = gaps < 0.7, speed(qs, vs)
    assert near.sum() > 1000 and np.median(speeds[near]) > 0.22 and speeds[near].max() <= 0.25
    assert speeds[:300].max() > 0.5 and speeds[-300:].max() > 0.5


@pytest.fixture(scope="module")
def wary(arm):
    own = ToolSpeed(arm, "tool", 0.25, within=0.7), Tilt(arm, "tool", 0.9, **LEVEL)
    return designed(arm, Avoid(arm.body), *own)


def swing(t):
    return HOME + np.multiply.outer(np.sin(2 * t) * np.minimum(4 * t, 1), [0.6, 0, 0])


@pytest.mark.slow
def test_set_points_slow_down_near_a_person(wary):
    guard = cj.SetpointFilter(wary)
    sides = [1.5, 0, -1.5], [-1.5, 0, 1.5]
    check_near_a_person(
        lambda x, t, seen: guard(x, velocity=sides[int(t % 2)], obstacles=seen), REST
    )


@pytest.mark.slow
def test_a_chunk_slows_down_near_a_person_and_stops_at_a_tilt(wary):
    follower = cj.ChunkFilter(wary, rate=30.0)
    start = follower.start(REST)
    state = follower.submit(start, swing(np.arange(120) * DT))
    check_near_a_person(lambda state, t, seen: follower(state, obstacles=seen), state)
    state = follower.submit(start, HOME + np.linspace(0, 1.5, 120)[:, None] * [0, 0, 1])
    far = cj.Obstacles([person_at(9)], 0.1, speed=1.6)
    tilts = played(lambda state, t: follower(state, obstacles=far), state, 120)[:, :3].sum(axis=1)
    assert 0.87 < tilts.max() <= 0.9


@pytest.mark.exhaustive
def test_in_the_other_uses(arm):
    filt = designed(arm, ToolSpeed(arm, "tool", 0.25), Tilt(arm, "tool", 0.3, **LEVEL))
    x, u = np.r_[HOME, 0.35, 0, -0.3], np.array([9.0, 2.0, -3.0])
    out = filt(x, u)
    assert out.ok and filt.safe_set.names[out.nearest] == "ToolSpeed: tool" and out.u[0] < 5
    np.testing.assert_allclose(cj.compile(filt)(x, u).u, out.u, atol=1e-6)
    single = jax.vmap(filt)(np.float32([x, x]), np.float32([u, u])).u
    assert single.dtype == np.float32
    np.testing.assert_allclose(single[0], out.u, atol=5e-3)
    slopes = jax.jit(jax.grad(lambda x: filt(x, u).u[0]))(x)
    differences = [(filt(x + e, u).u[0] - filt(x - e, u).u[0]) / 2e-5 for e in 1e-5 * np.eye(6)]
    np.testing.assert_allclose(slopes, differences, rtol=0.02, atol=0.02)
    assert cj.certify(filt).verdict == "proved"


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "world", [None, cj.Uncertainty(disturbance=0.1, delay=0.01, noise=0.0005, missed=1)]
)
def test_with_torques(path, world):
    robot = cj.systems.from_mjcf(path)
    own = ToolSpeed(robot, "tool", 0.25), Tilt(robot, "tool", 0.3, **LEVEL)
    filt = designed(robot, *own, inputs=robot.inputs, dt=0.005, uncertainty=world)

    def policy(t, x):
        wanted = 8 * (jnp.sign(jnp.sin(3 * t + 1)) * jnp.array([1, -0.3, 0.5]) - x[3:])
        return robot.mass_matrix(x[:3]) @ wanted + robot.bias(x[:3], x[3:])

    xs = np.array(cj.simulate(filt, policy, REST, t1=3.0, key=jax.random.key(0)).xs)
    assert 0.15 < speed(xs[:, :3], xs[:, 3:]).max() <= 0.25
    assert 0.2 < np.abs(xs[:, :3].sum(axis=1)).max() <= 0.3
    result = cj.evaluate(filt, policy, runs=16, t1=1.0)
    assert result.unsafe == 0
