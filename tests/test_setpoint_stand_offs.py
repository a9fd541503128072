"""Stand-offs in metres, and for each link."""

import json

import jax
import numpy as np
import pytest

import cbfjax as cj

# A lift with a palm, and a finger that slides out sideways, level with it.
LIFT = """<mujoco><worldbody><body name="palm"><joint type="slide" axis="0 0 1" range="-2 2"/>
  <geom size="0.05"/><body name="finger" pos="0.2 0 0">
  <joint type="slide" axis="1 0 0" range="0 0.04"/><geom size="0.05"/></body></body></worldbody>
</mujoco>"""
LIMITS = {"inputs": cj.Box([-20, -1], [20, 1]), "velocity": cj.Box(-1, 1), "dt": 1 / 30}
ABOVE = cj.Region.from_halfspaces([[0, 0, 1]], [0], allow_unbounded=True)


@pytest.fixture(scope="module")
def robot(tmp_path_factory):
    (path := tmp_path_factory.mktemp("lift") / "lift.xml").write_text(LIFT)
    return cj.systems.from_mjcf(path, dynamics=False)


def designed(robot, body):
    return cj.design(
        robot, robot.region, **LIMITS, constraints=[cj.constraints.Inside(body, ABOVE)]
    )


@pytest.fixture(scope="module")
def usual(robot):
    return designed(robot, robot.body)


@pytest.fixture(scope="module")
def own(robot):
    return designed(robot, robot.body.with_stand_off(0.001).with_stand_off({"finger": 0.03}))


@jax.jit
def _heights(filt, targets):
    def one(x, target):
        out = cj.SetpointFilter(filt, continuous=False)(x, position=target)
        return out.x, out

    return jax.lax.scan(one, np.array([0.3, 0.02, 0, 0]), targets)[1]


def lowered(filt, gap):
    """A smooth way down to this gap over the table, and the answers to it."""
    s = np.minimum(np.arange(120) / 45, 1)
    heights = 0.3 - (0.25 - gap) * (10 * s**3 - 15 * s**4 + 6 * s**5)
    return jax.device_get(_heights(filt, np.c_[heights, np.full(120, 0.02)]))


def test_a_gripper_keeps_five_millimetres_and_says_so(usual):
    found = usual.safe_set.stand_offs
    assert found["Inside: finger"] == found["Inside: palm"] == pytest.approx(0.005)
    assert [found["region: axis 0"], found["region: axis 1"]] == pytest.approx([0.02, 2e-4])
    assert "Inside(stand-off 0.005)" in repr(usual.safe_set)
    out = lowered(usual, 0.0126)
    assert out.ok.all() and not out.intervened.any() and np.abs(out.change).max() < 3e-4
    out = lowered(usual, -0.02)
    assert out.ok.all() and out.x[-1, 0] == pytest.approx(0.055, abs=1e-5)
    rests = [usual.safe_set.barrier([q, 0.02, 0, 0]) for q in (1.979, 1.981)]
    assert rests[0] > 0 > rests[1]


@pytest.mark.slow
def test_each_link_rests_at_its_own_stand_off(robot, own):
    assert own.safe_set.stand_offs["Inside: palm"] == pytest.approx(0.001)
    out = lowered(own, -0.02)
    assert out.ok.all() and out.clearance[-1] == pytest.approx(0.03, abs=1e-6)
    assert own.safe_set.barrier([0.081, 0.02, 0, 0]) > 0 > own.safe_set.barrier([0.079, 0.02, 0, 0])
    body = own.safe_set.constraints[0].body.with_stand_off({"finger": 0.002})
    out = lowered(designed(robot, body), -0.02)
    assert out.ok.all() and out.x[-1, 0] == pytest.approx(0.052, abs=1e-5)


def test_two_links_keep_the_larger_of_their_two():
    beads = cj.Body(lambda q: q[:, None], 0.1, curvature=0.0, names="abc", pairs=[(0, 1), (1, 2)])
    apart = cj.constraints.SelfCollision(beads.with_stand_off({"a": 0.05, "c": 0.001}))
    safe_set = cj.SafeSet(cj.Region.box([0, 0, 0], [1, 1, 1]), 10.0, 0.1, constraints=[apart])
    expected = {"region": 0.01, "SelfCollision: a and b": 0.05, "SelfCollision: b and c": 0.01}
    assert safe_set.stand_offs == pytest.approx(expected)


def test_stand_offs_are_saved(usual, own, tmp_path):
    for filt in (usual, own):
        cj.save_filter(filt, path := tmp_path / "filter.json")
        data = json.loads(path.read_text())
        assert data["version"] == 4
        assert cj.load_filter(path).safe_set.stand_offs == filt.safe_set.stand_offs
    # As release 0.3.0 wrote it, the constraints keep the widest axis's.
    del data["constraint_spread"], data["constraints"][0]["body"]["stand_offs"]
    path.write_text(json.dumps(data | {"version": 3}))
    assert cj.load_filter(path).safe_set.stand_offs["Inside: palm"] == pytest.approx(0.02)


@pytest.mark.exhaustive
def test_the_certificate_and_a_chunk_filter_know_them(own):
    assert "Stand-offs: Inside 0.001 to 0.03." in cj.certify(own)["constraints"].text
    follower, chunk = cj.ChunkFilter(own, rate=30.0), np.linspace([0.3, 0.02], [0, 0.02], 40)
    state = follower.submit(follower.start([0.3, 0.02, 0, 0]), chunk)
    for _ in range(90):
        state = (out := follower(state)).state
    assert out.ok and 0.05 + 0.015 < out.x[0] < 0.05 + 0.04


def test_refusals_name_the_way_out(robot):
    for body, stand_off, message in [
        (robot.body, {"hand": 0.01}, "Its links are palm, finger"),
        (robot.body, {"palm": 0}, "palm must be positive"),
        (robot.body, np.nan, "positive"),
        (robot.body, [0.1, 0.2], "shape|single"),
        (cj.Body(lambda q: q[None], 0.1), {"a": 0.1}, "names="),
        (cj.Body.ball(0.1), 0.1, "give design its stand_off"),
    ]:
        with pytest.raises(ValueError, match=message):
            body.with_stand_off(stand_off)
