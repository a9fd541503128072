"""Picking up, putting down and allowed touches. MuJoCo gives the poses and the distances."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import cbfjax as cj
from cbfjax._stopping.brake import Segment

mujoco = pytest.importorskip("mujoco")
Contact, boxes = cj.constraints.Contact, cj.Obstacles.boxes

ARM = """<mujoco><compiler angle="radian"/><worldbody>
<body name="boom" pos="0 0 0.3"><joint name="swing" axis="0 0 1" range="-2 2"/>
  <geom name="boom" size="0.03" pos="0.15 0 0"/>
  <body name="hand" pos="0.3 0 0"><joint name="lift" type="slide" axis="0 0 1" range="-0.3 0.1"/>
    <joint name="tilt" axis="0 1 0" range="-1.5 1.5"/><geom name="hand" size="0.02"/>
    <body name="finger" pos="0 0.01 -0.05">
      <joint name="grip" type="slide" axis="0 1 0" range="0 0.04"/>
      <geom name="finger" size="0.01"/></body></body></body>{}</worldbody></mujoco>"""
DT, FINGER, CUBE = 1 / 30, 0.1, 0.05  # the hold, and the speeds at which those two may touch
THINGS = {"table": boxes([[0, 0, -0.05]], [1, 1, 0.05]), "cube": boxes([[0.3, 0, 0.015]], 0.015)}
ALLOW = {("fing*", "cube"): FINGER, ("table", "finger"): FINGER, ("cube", "table"): CUBE}
HOME, AROUND, SHUT = np.array([[0, 0, 0, 0.035], [0, -0.235, 0, 0.035], [0, -0.235, 0, 0.003]])
NOBODY = dict(centres=[[5.0, 5.0, 5.0]], radii=0.02, speed=0.0)


class Judge:
    """The arm in MuJoCo, with a box for each thing."""

    def __init__(self, things):
        scene = "".join(
            f'<body name="{name}" mocap="true"><geom name="{name}" type="box" '
            f'size="{" ".join(map(str, np.asarray(one.half_sizes[0])))}"/></body>'
            for name, one in things.items()
        )
        self.model = mujoco.MjModel.from_xml_string(ARM.format(scene))
        self.data, self.held = mujoco.MjData(self.model), {}
        for name, one in things.items():
            turn = np.eye(3) if one.rotations is None else one.rotations[0]
            self.put(name, np.c_[turn, one.centres[0]])

    def put(self, name, pose):
        place = self.model.body(name).mocapid[0]
        self.data.mocap_pos[place] = pose[:3, 3]
        self.data.mocap_quat[place] = Rotation.from_matrix(pose[:3, :3]).as_quat(scalar_first=True)

    def pose(self, name):
        body = self.data.body(name)
        return np.r_[np.c_[body.xmat.reshape(3, 3), body.xpos], [[0, 0, 0, 1]]]

    def at(self, q):
        self.data.qpos = q
        mujoco.mj_kinematics(self.model, self.data)
        for name, (link, offset) in self.held.items():
            self.put(name, self.pose(link) @ offset)
        mujoco.mj_kinematics(self.model, self.data)
        return self

    def pick(self, name, link, q):
        self.held[name] = link, np.linalg.solve(self.at(q).pose(link), self.pose(name))
        return self

    def gap(self, a, b):
        ids = (self.model.geom(name).id for name in (a, b))
        return mujoco.mj_geomDistance(self.model, self.data, *ids, 10.0, None)

    def watch(self, xs, a, b):
        """The gaps of a pair and the speeds of its first, within each hold too if it is an arc."""
        q, v = np.split(np.asarray(xs), 2, axis=1)
        if np.allclose(np.diff(q, axis=0), DT * (v[:-1] + v[1:]) / 2, 0, 1e-9):
            shares, change = np.linspace(0, 1, 5)[:, None, None], np.diff(v, axis=0)
            q = np.concatenate(q[:-1] + DT * shares * (v[:-1] + shares * change / 2))
            v = np.concatenate(v[:-1] + shares * change)
        gaps = [self.at(place).gap(a, b) for place in q]
        first, last = (
            np.array([self.at(one).pose(a)[:3, 3] for one in at]) for at in (q, q + 1e-6 * v)
        )
        return np.array(gaps), np.linalg.norm(last - first, axis=1) / 1e-6


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    found = tmp_path_factory.mktemp("contact")
    (found / "arm.xml").write_text(ARM.format(""))
    return found


@pytest.fixture(scope="module")
def robot(folder):
    return cj.systems.from_mjcf(folder / "arm.xml", dynamics=False)


@pytest.fixture(scope="module")
def contact(robot):
    return Contact(robot, THINGS, ["cube"], ALLOW)


@pytest.fixture(scope="module")
def held(contact):
    return contact.things.picked("cube", "hand", SHUT)


def filter_of(robot, constraints, gamma=15.0):
    speed, push = np.array([2, 1, 2, 0.2]), np.array([10, 5, 10, 2])
    limits = cj.Box(-speed, speed), cj.Box(-0.9 * push, 0.9 * push), constraints
    safe_set = cj.SafeSet(robot.region, gamma, 0.001 * gamma, *limits)
    return cj.SafetyFilter(robot, safe_set, cj.Box(-push, push), DT)


@pytest.fixture(scope="module")
def filt(robot, contact):
    return filter_of(robot, [contact])


@pytest.fixture(scope="module")
def step(filt, contact):
    follower = cj.ChunkFilter(filt, 30.0, longest=16)
    return cj.compile(follower, obstacles=NOBODY, given=contact.things)


def played(step, start, end, things, seen=NOBODY, holds=90):
    """The states along a chunk of 0.4 s, and the last output. Every call must be ok."""
    xs = [np.r_[start, 0 * np.asarray(start)]]
    state = step.submit(step.start(xs[0]), np.linspace(start, end, 12))
    for _ in range(holds):
        out = step(state, obstacles=seen, given=things)
        assert out.ok
        state = out.state
        xs.append(out.x.copy())
    return np.array(xs), out


def is_gentle(gaps, speeds, limit):
    """It did touch, and at nearly the allowed speed."""
    return 0.7 * limit < speeds[gaps < 0].max(initial=0) <= limit


def test_a_thing_goes_with_the_link_that_holds_it(contact):
    rng, judge, things = np.random.default_rng(0), Judge(THINGS), contact.things
    turn, poses = Rotation.random(rng=rng).as_matrix(), rng.uniform(-0.3, 0.1, (4, 4))
    judge.put("cube", np.c_[turn, [0.2, 0.1, 0.3]])
    judge.pick("cube", "hand", poses[0]).pick("cube", "boom", poses[1]).at(poses[2])

    def handled(things, poses):
        things = things.moved("cube", [0.2, 0.1, 0.3], turn).picked("cube", "hand", poses[0])
        things = things.picked("cube", "boom", poses[1]).placed("cube", poses[2])
        return things.pose("cube", poses[3])

    for found in handled(things, poses), jax.jit(handled)(things, poses):
        np.testing.assert_allclose(found, judge.pose("cube"), atol=1e-12)


def test_a_cube_is_lifted_and_set_down_and_nothing_compiles(step, contact, caplog):
    things, judge = contact.things, Judge(THINGS)
    above, there = np.add(SHUT, [1, 0.2, 0, 0]), np.add(SHUT, [1, -0.004, 0, 0])
    with jax.log_compiles():
        reach = played(step, HOME, AROUND, things)[0]
        grasp = played(step, AROUND, SHUT, things)[0]
        things = things.picked("cube", "hand", grasp[-1, :4])
        carry, down = played(step, SHUT, above, things)[0], played(step, above, there, things)[0]
        things = things.placed("cube", down[-1, :4])
        away = played(step, there, above, things)[0]
    assert not caplog.records
    ends = [xs[-1, :4] for xs in (reach, grasp, carry, down, away)]
    np.testing.assert_allclose(ends, [AROUND, SHUT, above, there, above], atol=1e-9)
    assert judge.watch(grasp, "finger", "cube")[0].min() < -0.01  # Its target is inside the cube.
    judge.pick("cube", "hand", SHUT)
    assert judge.watch(carry, "cube", "table")[1].max() > 10 * CUBE
    assert is_gentle(*judge.watch(down, "cube", "table"), CUBE)
    np.testing.assert_allclose(things.pose("cube", HOME), judge.pose("cube"), atol=1e-9)
    del judge.held["cube"]
    assert is_gentle(*judge.watch(away, "finger", "cube"), FINGER)


@pytest.mark.parametrize("tilt", [0.0, 0.5])
def test_a_held_cube_is_not_driven_through_the_table(step, filt, held, tilt):
    xs, out = played(
        step, np.add(SHUT, [0, 0.1, tilt, 0]), np.add(SHUT, [0.2, -0.06, tilt, 0]), held
    )
    gaps, speeds = Judge(THINGS).pick("cube", "hand", SHUT).watch(xs, "cube", "table")
    assert -0.005 <= gaps.min() < -0.003 and is_gentle(gaps, speeds, CUBE)
    assert filt.safe_set.names[out.nearest] == "Contact: cube and table"


def test_a_finger_sinks_only_to_its_depth(step, contact):
    xs = played(step, np.add(HOME, [1, 0, 0, 0]), [1, -0.29, 0, 0.035], contact.things)[0]
    gaps, speeds = Judge(THINGS).watch(xs, "finger", "table")
    assert -0.01 <= gaps.min() < -0.007 and is_gentle(gaps, speeds, FINGER)


def test_a_link_that_is_not_named_stops_short_of_a_moved_thing(step, filt, contact):
    start, end, centre = [-1, 0, 0, 0.02], [1, 0, 0, 0.02], [0.15, 0, 0.3]
    assert played(step, start, end, contact.things)[0][-1, 0] == pytest.approx(1)
    xs, out = played(step, start, end, contact.things.moved("cube", centre))
    gaps = Judge({"cube": boxes([centre], 0.015)}).watch(xs, "boom", "cube")[0]
    assert 0 < gaps.min() < 0.005 and filt.safe_set.names[out.nearest] == "Contact: boom and cube"


def test_what_is_held_keeps_clear_of_what_is_seen(step, filt, contact, held):
    start, end = np.add(SHUT, [-1, 0.2, 0, 0]), np.add(SHUT, [1, 0.2, 0, 0])
    person = NOBODY | {"centres": [[0.3, 0, 0.183]]}  # 2 mm below the finger's way
    assert played(step, start, end, contact.things, person)[0][-1, 0] == pytest.approx(1)
    xs, out = played(step, start, end, held, person)
    judge = Judge(THINGS).pick("cube", "hand", SHUT)
    local = [np.linalg.solve(judge.at(x[:4]).pose("cube"), [0.3, 0, 0.183, 1])[:3] for x in xs]
    gaps = np.linalg.norm(np.maximum(np.abs(local) - 0.015, 0), axis=1) - 0.02
    assert 0 < gaps.min() < 0.015 and filt.safe_set.names[out.nearest] == "Contact: cube"
    # Once the cube is put down, someone may take it while the arm moves elsewhere.
    taking = dict(centres=[[0.3, 0, 0.015]], radii=0.02, speed=0.1)
    assert played(step, start, end, contact.things, taking)[0][-1, 0] == pytest.approx(1)


@pytest.mark.parametrize(
    "change",
    [dict(poses=np.full((1, 3, 4), np.nan)), dict(poses=np.zeros((1, 3, 4)))]
    + [dict(holders=np.array([holder])) for holder in (0.5, 9.0, np.nan)],
)
def test_damaged_things_stop_the_robot(step, contact, change):
    state = step.submit(step.start(np.r_[HOME, 0 * HOME]), np.linspace(HOME, AROUND, 12))
    out = step(state, obstacles=NOBODY, given=dataclasses.replace(contact.things, **change))
    assert out.status == cj.Status.NOT_FINITE and not out.ok and not out.x[4:].any()


@pytest.mark.slow
def test_margins_bound_the_true_distances_along_a_segment(robot):
    rng = np.random.default_rng(1)
    turns = Rotation.random(3, rng=rng).as_matrix()
    things = {
        "table": THINGS["table"],
        "post": boxes([[0.3, 0.25, 0.2]], [0.02, 0.03, 0.1], turns[:1]),
        "plank": boxes([[0.38, 0, 0.2]], [0.12, 0.02, 0.005], turns[1:2]),
        "block": boxes([[0.25, -0.2, 0.25]], [0.03, 0.02, 0.04], turns[2:]),
    }
    contact = Contact(robot, things, ["plank", "block"])
    safe_set = cj.SafeSet(robot.region, constraints=[contact])
    pairs = {i: name.split()[1::2] for i, name in enumerate(safe_set.names) if " and " in name}

    @jax.jit
    @functools.partial(jax.vmap, in_axes=(None, 0, 0))
    def measured(given, q, reach):
        own = safe_set.constraints[0].telling(given)
        return own.margins(Segment.at(q)._replace(reach=reach)), own.by_name(own.sensitivity(box))

    low, high = np.asarray(robot.region.bounds)
    starts, ends = rng.uniform(low, high, (2, 150, 4))
    reaches, box = (ends - starts) * np.resize([0, 0.1, 1], 150)[:, None], 0.02 * (high - low)
    for holders in {"plank": "hand"}, {"plank": "finger", "block": "boom"}:
        judge, given, slack = Judge(things), contact.things, []
        for name, link in holders.items():
            given = given.picked(name, link, HOME)
            judge.pick(name, link, HOME)
        for q, reach, margins, taken in zip(
            starts, reaches, *map(np.asarray, measured(given, starts, reaches)), strict=True
        ):
            tested = [i for i in pairs if margins[i] < 1e3]
            assert sum(name in pairs[i] for i in tested for name in ["plank"]) == 5

            def gaps(q, judge=judge, tested=tested):
                judge.at(q)
                return np.array([judge.gap(*pairs[i]) for i in tested])

            true = np.min([gaps(q + share * reach) for share in np.linspace(0, 1, 9)], axis=0)
            assert np.all(margins[tested] <= np.maximum(true, 0) + 1e-5)
            off = np.clip(q + box * rng.choice([-1, 1], 4), low, high)
            assert np.all(np.maximum(gaps(off), 0) >= gaps(q) - taken[tested] - 1e-5)
            slack += [] if reach.any() else [*(true - margins[tested])[true > 0]]
        assert np.median(slack) < 1e-5 and np.quantile(slack, 0.95) < 0.01


def test_a_depth_never_lets_a_link_through_a_thin_thing(robot):
    sheet = {"sheet": boxes([[0, 0, 0.1]], [1, 1, 0.001])}
    pair = "finger", "sheet"
    contact = Contact(robot, sheet, allow={pair: np.inf}, depth={pair: 0.05})
    own = cj.SafeSet(robot.region, constraints=[contact]).constraints[0]
    lifts = jnp.array([-0.145, -0.15])  # The finger's centre is 5 mm above it, and then in it.
    margins = jax.jit(jax.vmap(lambda z: own.margins(Segment.at(z * jnp.eye(4)[1])).min()))(lifts)
    assert margins[0] > 0 > margins[1]


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (dict(things={}), "must be a dict"),
        (dict(things={"cube": 0.03}), "must map names"),
        (dict(things=THINGS | {"hand": THINGS["cube"]}), "names of links"),
        (dict(things={"cube": cj.Obstacles([[0, 0, 0]], 0.1, speed=1)}), "at the call"),
        (dict(things={"cube": cj.Obstacles([[0, 0]], 0.1)}), "3 dimensions"),
        (dict(things={"cube": cj.Obstacles([[0, 0, np.nan]], 0.1)}), "finite"),
        (dict(movable=["cup"]), "the things are"),
        (dict(allow={("thumb", "cube"): 0.1}), "The links are .*'finger'"),
        (dict(allow={("hand", "finger"): 0.1}), "no pair"),
        (dict(allow={("finger", "cube"): 0}), "above 0"),
        (dict(allow={("finger", "cube"): np.nan}), "above 0"),
        (dict(allow={"finger": 0.1}), "pairs of names"),
        (dict(allow=[("finger", "cube")]), "pairs of names"),
        (dict(movable=[], allow={("cube", "table"): 0.1}), "one can move"),
        (dict(depth={("hand", "table"): 0.01}), "in allow too"),
        (dict(stand_off={"table": 0.01}), "no spheres on 'table'"),
    ],
)
def test_bad_arguments_name_their_cause(robot, change, words):
    with pytest.raises(ValueError, match=words):
        Contact(robot, **dict(things=THINGS, movable=["cube"]) | change)


def test_bad_uses_name_their_cause(robot, filt, contact):
    things, x = contact.things, np.r_[HOME, 0 * HOME]
    for use, words in [
        (lambda: Contact(robot.body, THINGS), "not only its body"),
        (lambda: cj.SafeSet(cj.Region.box([0], [1]), constraints=[contact]), "4 joints"),
        (lambda: things.picked("table", "hand", HOME), "movable="),
        (lambda: things.picked("cube", "claw", HOME), "no frame 'claw'"),
        (lambda: things.picked("cube", "hand", x), r"shape \(4,\)"),
        (lambda: things.placed("cube", HOME * np.nan), "finite"),
        (lambda: things.moved("cube", [0, 0, 0], 2 * np.eye(3)), "rotation matrix"),
        (lambda: filt(x, HOME, given={"lead": 3.0}), "contact.things"),
        (lambda: filt(x, HOME, given=[things, things]), "once"),
        (lambda: cj.SetpointFilter(filt, jerk=100.0), "limit on jerk"),
    ]:
        with pytest.raises(ValueError, match=words):
            use()


def test_a_saved_contact_is_the_same(robot, folder):
    things = THINGS | {"rod": cj.Obstacles.capsules([[0, 0.3, 0.1]], [[0.2, 0.4, 0.1]], 0.01)}
    allow, depth = ALLOW | {("boom", "rod"): np.inf}, {("cube", "table"): 0.002}
    contact = Contact(robot, things, ["rod", "cube"], allow, depth, {"cube": 0.004}, 0.01)
    cj.save_filter(filt := filter_of(robot, [contact]), folder / "filter.json")
    loaded = cj.load_filter(folder / "filter.json").safe_set.constraints
    assert_same(loaded, filt.safe_set.constraints)


def assert_same(found, expected):
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    jax.tree.map(functools.partial(np.testing.assert_allclose, atol=1e-12), found, expected)


SCENARIO = """version = 1
system = { kind = "mjcf", file = "arm.xml", dynamics = false }
region = { lower = [-2, -0.3, -1.5, 0], upper = [2, 0.1, 1.5, 0.04] }
limits = { inputs = { lower = -5, upper = 5 }, velocity = { lower = -1, upper = 1 } }
filter = { dt = 0.02, gamma = 10, epsilon = 0.01 }
policy = { kind = "go_to", goal = [1, 0, 0, 0.02] }
[[constraints]]
kind = "contact"
movable = ["cube"]
allow = [["fing*", "cube", 0.1], ["table", "finger", 0.1], ["cube", "table", 0.05]]
things.table = { kind = "box", centre = [0, 0, -0.05], half_sizes = [1, 1, 0.05] }
things.cube = [{ kind = "box", centre = [0.3, 0, 0.015], half_sizes = 0.015 }]
"""


def test_a_scenario_names_its_things(folder, contact):
    (path := folder / "pick.toml").write_text(SCENARIO)
    (loaded,) = cj.load_scenario(path).filter.safe_set.constraints
    assert_same((loaded._cell, loaded.things), (contact._cell, contact.things))
    path.write_text(SCENARIO.replace('"cube", 0.1]', '"cube"]'))
    with pytest.raises(ValueError, match=r"constraints\[0\].allow must be a list such as"):
        cj.load_scenario(path)


def test_the_barrier_reads_the_things_beside_a_states_own_data(robot, contact, held):
    swing = cj.constraints.State(lambda t, x, given: given["most"] - x[0])
    barrier = filter_of(robot, [contact, swing]).safe_set.barrier
    resting, sliding = np.r_[SHUT, 0, 0, 0, 0], np.r_[SHUT, 0.25, 0, 0, 0]  # 0.075 m/s
    free, holding = ({"things": one, "most": 1.0} for one in (contact.things, held))
    assert barrier(resting, holding) > 0 > barrier(resting, holding | {"most": -1.0})
    assert barrier(sliding, free) > 0 > barrier(sliding, holding)


def test_a_speed_zone_slows_a_chunk():
    zone = cj.constraints.SpeedZone(cj.Region.box([1.0], [1.5]), 0.3)
    limits = cj.Box(-2, 2), cj.Box(-9, 9), [zone]
    safe_set = cj.SafeSet(cj.Region.box([-1, -1], [3, 3]), 50.0, 0.1, *limits)
    filt = cj.SafetyFilter(cj.systems.DoubleIntegrator(2), safe_set, cj.Box(-10, 10), 0.01)
    follower = cj.ChunkFilter(filt, 30.0, tracking_error=0.02, longest=64)
    state, xs = follower.submit(follower.start(np.zeros(4)), np.linspace([0, 0], [2.5, 1], 60)), []
    for _ in range(500):
        state = (out := follower(state)).state
        assert out.ok
        xs.append(np.asarray(out.x))
    (q, v), end = np.split(np.array(xs), 2, axis=1), xs[-1]
    speeds, within = np.linalg.norm(v, axis=1), np.abs(q[:, 0] - 1.25) <= 0.25 + 0.02
    assert speeds[within].min() > 0.27 and speeds[within].max() <= 0.3 + 1e-9
    assert speeds[q[:, 0] < 0.9].max() > 1.3 and np.allclose(end, [2.5, 1, 0, 0])


@pytest.mark.slow
def test_set_points_put_a_cube_down_gently(filt, contact, held):
    guard = cj.SetpointFilter(filt, tracking_error=0.003)
    step, judge = cj.compile(guard, given=held), Judge(THINGS)

    def followed(start, target, things):
        xs = [np.r_[start, 0 * start]]
        for _ in range(75):
            out = step(xs[-1], position=target, given=things)
            assert out.ok
            xs.append(out.x.copy())
        return np.array(xs)

    reach = followed(
        np.add(HOME, [0, 0, 0, -0.03]), np.add(AROUND, [0, 0, 0, -0.03]), contact.things
    )
    assert is_gentle(*judge.watch(reach, "finger", "cube"), FINGER)
    judge.pick("cube", "hand", SHUT)
    up = followed(SHUT, above := np.add(SHUT, [1, 0.2, 0.4, 0]), held)
    assert judge.watch(up, "cube", "table")[1].max() > 10 * CUBE
    np.testing.assert_allclose(up[-1, :4], above, atol=1e-3)
    gaps, speeds = judge.watch(
        followed(above, np.add(SHUT, [1, -0.05, 0.2, 0]), held), "cube", "table"
    )
    assert -0.005 <= gaps.min() < -0.003 and is_gentle(gaps, speeds, CUBE)


@pytest.mark.exhaustive
def test_two_arms_hand_a_cube_over(robot):
    both = cj.systems.join({"a": robot, "b": robot}, {"b": [0.6, 0, 0, 0, 0, np.pi]})
    things = {"cube": boxes([[0.3, 0, 0.25]], 0.015)}
    contact = Contact(both, things, ["cube"], {("*/finger", "cube"): FINGER})
    speed, push = np.tile([2, 1, 2, 0.2], 2), np.tile([10, 5, 10, 2], 2)
    limits = dict(inputs=cj.Box(-push, push), velocity=cj.Box(-speed, speed), dt=DT)
    filt = cj.design(both, both.region, **limits, constraints=[contact])
    step = cj.compile(
        cj.ChunkFilter(filt, 30.0, longest=16), obstacles=NOBODY, given=contact.things
    )

    def moved(start, end, things):
        xs = [np.r_[start, 0 * start]]
        state = step.submit(step.start(xs[0]), np.linspace(start, end, 4))
        for _ in range(60):
            state = (out := step(state, obstacles=NOBODY, given=things)).state
            assert out.ok
            xs.append(out.x.copy())
        np.testing.assert_allclose(xs[-1][:8], end, atol=1e-9)
        return np.array(xs)

    shut, wide, gone = np.array([[0, 0, 0, 0.003], [0, 0, 0, 0.038], [1, 0, 0, 0.038]])
    given = contact.things.picked("cube", "a/hand", np.r_[shut, wide])
    closing = moved(np.r_[shut, wide], np.r_[shut, shut], given)
    assert 0.7 * FINGER < np.abs(closing[closing[:, 7] < 0.015, 15]).max() <= FINGER
    given = given.picked("cube", "b/hand", np.r_[shut, shut])
    moved(np.r_[shut, shut], np.r_[wide, shut], given)
    moved(np.r_[wide, shut], np.r_[gone, shut], given)
    away = moved(np.r_[gone, shut], end := np.r_[gone, 1, shut[1:]], given)
    assert 0.3 * away[:, 12].max() > 4 * FINGER
    expected = [0.6 - 0.3 * np.cos(1), -0.3 * np.sin(1), 0.25]
    np.testing.assert_allclose(given.pose("cube", end)[:3, 3], expected, atol=1e-9)


@pytest.mark.exhaustive
def test_a_run_picks_the_cube_up_and_is_certified(filt, contact, held):
    def given(t):
        return jax.tree.map(lambda a, b: jnp.where(t < 0.2, a, b), contact.things, held)

    def policy(t, x):  # Up and over, and then into the table.
        target = SHUT + jnp.array([1, jnp.where(t < 1.2, 0.15, -0.05), 0.3, 0]) * (t > 0.2)
        return 30 * (target - x[:4]) - 11 * x[4:]

    run = cj.simulate(filt, policy, np.r_[SHUT, 0 * SHUT], 3.5, given=given)
    gaps, speeds = Judge(THINGS).pick("cube", "hand", SHUT).watch(run.xs, "cube", "table")
    assert run.safe and not np.any(run.statuses != cj.Status.SOLVED)
    assert gaps.max() > 0.1 and -0.005 <= gaps.min() < -0.003 and is_gentle(gaps, speeds, CUBE)
    certificate = cj.certify(filt, given=given)
    assert certificate.verdict == "proved" and "none slips" in str(certificate)


@pytest.mark.exhaustive
def test_a_checked_chunk_has_the_gradient_of_its_margin(filt, contact):
    follower, chunk = cj.ChunkFilter(filt, 30.0), np.linspace([-1, 0, 0, 0.02], [1, 0, 0, 0.02], 30)

    def margin(height):
        things = contact.things.moved("cube", jnp.array([0.15, 0, height]))
        return follower.check(chunk, given=things).margin

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(margin)))(jnp.array([0.35, 0.3501]))
    assert 0.003 < values[0] <= 0.005
    assert np.allclose([slopes[0], (values[1] - values[0]) / 1e-4], 1, rtol=0.01)


@pytest.mark.exhaustive
def test_what_is_held_keeps_clear_of_a_distance_field_in_float32(robot):
    with jax.enable_x64(False):
        contact = Contact(robot, THINGS, ["cube"], ALLOW)
        follower = cj.ChunkFilter(filter_of(robot, [contact]), 30.0, longest=16)
        corner = np.array([-0.1, -0.5, -0.1])
        cells = np.moveaxis(np.indices((60, 100, 60)), 0, -1) * 0.01 + corner + 0.005
        distances = np.linalg.norm(cells - [0.3, 0, 0.14], axis=-1) - 0.02
        field = cj.Obstacles.field(distances, corner, 0.01)
        things = contact.things.moved("cube", [0.3, 0, 0.17])
        start, end = np.float32([[-1, 0, 0, 0.02], [1, 0, 0, 0.02]])

        def ends(things):
            state = follower.submit(
                follower.start(np.r_[start, 0 * start]), np.linspace(start, end, 9)
            )
            for _ in range(60):
                state = (out := follower(state, obstacles=field, given=things)).state
                assert out.ok and out.x.dtype == np.float32
            return out.x[0]

        assert ends(things) == pytest.approx(1)
        assert -0.3 < ends(things.picked("cube", "hand", np.zeros(4))) < -0.05
