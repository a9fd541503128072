"""LeRobot's names and units, and its actions through a filter. None of this needs LeRobot."""

import importlib
import json
import sys
import types

import numpy as np
import pytest

import cbfjax as cj
from cbfjax._lerobot import actions
from cbfjax._lerobot.actions import ActionGuard
from cbfjax._lerobot.motors import motors_of
from cbfjax._lerobot.pace import Pace
from cbfjax._scenario.sources import installed_file

NAMES = ["pan", "lift", "gripper"]
KEYS = [f"{name}.pos" for name in NAMES]
SPEED, ERROR = 2.0, 0.05


def designed(dt, **options):
    region = cj.Region.box([-1.5, -1.5, 0], [1.5, 1.5, 1])
    limits = dict(inputs=cj.Box(-20, 20), velocity=cj.Box(-SPEED, SPEED))
    system = cj.systems.DoubleIntegrator(3)
    return cj.design(system, region, **limits, dt=dt, rule="bounded", **options)


def named(values):
    return dict(zip(KEYS, values, strict=True))


def run(step, rows, start=None):
    """What is sent to an arm that follows at once, and the reports."""
    seen, sent, reports = named(rows[0] if start is None else start), [], []
    for row in rows:
        seen = step({} if row is None else named(row), seen)
        sent.append([seen[key] for key in KEYS])
        reports.append(step.report)
    return np.array(sent), reports


def wave(count=60):
    share = 1 - np.cos(np.arange(count) / 10)
    return np.round(([10, -20, 30] + share[:, None] * [[15, 10, 20]]) * 4095 / 360) * 360 / 4095


@pytest.fixture(scope="module")
def so101():
    path = installed_file("example-robot-data:so_arm_description/urdf/so101.urdf")
    robot = cj.systems.from_urdf(path, dynamics=False)
    narrower = cj.Region.box([-1] * 5 + [0], [1] * 6)
    return cj.SafetyFilter(robot, cj.SafeSet(narrower), cj.Box(-9, 9), dt=0.01)


@pytest.fixture(scope="module")
def compiled():
    guard = cj.SetpointFilter(designed(1 / 30), tracking_error=ERROR)
    return ActionGuard(guard, fps=30, units="degrees", joints=NAMES, realtime=False)


@pytest.fixture
def step(compiled):
    compiled.reset()
    return compiled


@pytest.fixture(scope="module")
def compiled_chunks():
    follower = cj.ChunkFilter(designed(1 / 60), 30, clip=[False, False, True], longest=64)
    joints = {name: {} for name in NAMES} | {"head": {"guarded": False}}
    return ActionGuard(follower, fps=30, units="degrees", joints=joints, realtime=False)


@pytest.fixture
def chunks(compiled_chunks):
    compiled_chunks.reset()
    return compiled_chunks


def test_each_unit_gives_the_angle_that_it_means(so101):
    values = np.array([90, -45, 0, 100, -100, 100.0])
    degrees = motors_of(so101, "degrees", None, None)
    np.testing.assert_allclose(degrees.to_axes(values), [*np.radians(values[:5]), 1.74533])
    assert degrees.to_axes(0 * values)[5] == pytest.approx(
        -0.174533
    )  # The file's, not the region's.
    np.testing.assert_allclose(
        motors_of(so101, "radians", None, None).to_axes(values)[:5], values[:5]
    )
    with pytest.warns(UserWarning, match="no calibration.*shoulder_pan"):
        assumed = motors_of(so101, "percent", None, None)
    np.testing.assert_allclose(assumed.to_axes(values)[3:5], [1.65806, -2.74385])
    np.testing.assert_allclose(assumed.from_axes(assumed.to_axes(values)), values, atol=1e-12)


def test_percent_spans_the_calibrated_range(so101, tmp_path):
    counts = {name: {"range_min": 500, "range_max": 1865} for name in so101.system.joint_names}
    (path := tmp_path / "arm.json").write_text(json.dumps(counts))
    objects = {name: types.SimpleNamespace(**one) for name, one in counts.items()}
    for calibration in counts, path, objects:  # 1365 counts are a third of a turn.
        q = motors_of(so101, "percent", None, calibration).to_axes(np.full(6, 50.0))
        np.testing.assert_allclose(np.degrees(q), [30] * 5 + [45], rtol=1e-5)
    del counts["elbow_flex"]
    with pytest.raises(ValueError, match="lacks elbow_flex"):
        motors_of(so101, "percent", None, counts)


def test_a_mapping_renames_turns_and_shifts(so101):
    joints = {
        "base.pos": {"joint": "shoulder_pan", "sign": -1, "offset": 0.25},
        "wrist_roll": {"units": "percent", "range": np.array([-1, 3])},
        "gripper": {"sign": -1},
    }
    motors = motors_of(so101, "degrees", joints, None)
    assert motors.keys[0] == "base.pos" and json.dumps(motors.joints)
    q = motors.to_axes(np.array([90, 0, 0, 0, 50, 100.0]))
    np.testing.assert_allclose(q, [0.25 - np.pi / 2, 0, 0, 0, 2, -0.174533], atol=1e-12)


@pytest.mark.parametrize(
    ("joints", "message"),
    [
        ({"pan": {"joint": "sholder_pan"}}, "Did you mean 'shoulder_pan'"),
        ({"gripper": {"sgn": 1}}, "Did you mean 'sign'"),
        ({"gripper": {"sign": 2}}, "1 or -1"),
        ({"gripper": {"offset": np.nan}}, "finite"),
        ({"gripper": {"range": [1, 0]}}, "least and greatest"),
        ({"elbow_flex": {"range": [0, 1]}}, "not for degrees"),
        ({"gripper": {"guarded": False}}, "Lock it"),
        ({"a": {"joint": "gripper"}, "b": {"joint": "gripper"}}, "Both a and b"),
        ({"gripper": {"joint": "wrist_roll"}}, "two joints"),
        ({"gripper": "Jaw"}, "its options"),
    ],
)
def test_a_wrong_mapping_is_refused(so101, joints, message):
    with pytest.raises(ValueError, match=message):
        motors_of(so101, "degrees", joints, None)


@pytest.mark.parametrize(
    ("units", "values", "advice"),
    [
        ("radians", [10, -60, 40, 20, 150, 50], "would fit the units 'degrees'."),
        ("radians", [10, -60, 40, 20, 50, 50], "'degrees' or 'percent'"),
        ("degrees", [2048, 1000, 3000, 2000, 2048, 2500], "encoder counts"),
        ("degrees", [-900, 0, 0, 0, 0, 50], "sign and offset"),
    ],
)
def test_a_mistake_of_units_names_those_that_fit(so101, units, values, advice):
    motors = motors_of(so101, units, None, None)
    assert advice in motors.mistake(np.array(values, float), "It")
    assert not motors.mistake(motors.from_axes(motors.limits * 1.2), "It")


def test_a_safe_stream_passes_and_so_do_other_keys(step):
    sent, reports = run(step, rows := wave())
    assert np.abs(sent - rows).max() < 0.3
    assert all(one.ok and not one.reasons for one in reports)
    np.testing.assert_allclose(
        [list(one.change.values()) for one in reports], sent - rows, atol=1e-9
    )
    out = step(named(rows[-1]) | {"x.vel": 0.2}, named(sent[-1]) | {"camera": None})
    assert out["x.vel"] == 0.2 and all(type(out[key]) is float for key in KEYS)
    with pytest.warns(UserWarning, match="pan.vel is passed on"):
        step(named(rows[-1]) | {"pan.vel": 9.0}, out)


def test_it_starts_from_the_observation_and_says_what_holds_it_back(step):
    sent, reports = run(step, [[100, 0, 50]] * 60, start=[20, 0, 50])
    assert 20 < sent[0, 0] < 21 and np.radians(np.diff(sent[:, 0])).max() * 30 <= SPEED + 1e-9
    assert 1.5 - ERROR - 0.02 < np.radians(sent[-1, 0]) < 1.5 - ERROR
    assert reports[0].reasons == {"pan.pos": "acceleration limit"}
    assert reports[8].reasons == {"pan.pos": "speed limit"}
    assert reports[-1].reasons == {"pan.pos": "limit of pan"}
    step.reset()
    assert step.report is None and run(step, [[-40, 0, 50]])[0][0, 0] == pytest.approx(-40)


def test_no_joint_is_dropped_in_silence(step):
    rest = named([0, 0, 50])
    for action, seen, message in (
        (rest | {"elbow.pos": 1}, rest, r"elbow.pos, which the filter does not guard"),
        ({"pan.pos": 0, "gripper.pos": 1}, rest, "action lacks lift.pos"),
        (rest, {"pan.pos": 0}, "observation lacks lift.pos"),
        (rest, None, "needs the robot's observation"),
        (rest | {"pan.pos": [1, 2]}, rest, "use a ChunkFilter"),
        (rest | {"pan.pos": None}, rest, "made of numbers"),
        (rest, rest | {"pan.pos": np.nan}, "pan.pos is not finite"),
        (rest, rest | {"pan.pos": 2048}, "mistake of units"),
    ):
        with pytest.raises(ValueError, match=message):
            step(action, seen)


@pytest.mark.parametrize(("value", "message"), [(np.nan, "NaN"), (2048, "mistake of units")])
def test_a_bad_target_brakes_and_is_reported_once(step, value, message):
    rows = wave()
    rows[20:30, 0] = value
    with pytest.warns(UserWarning, match=message) as said:
        sent, reports = run(step, rows)
    assert len(said) == 1 and [one.ok for one in reports] == [not 20 <= k < 30 for k in range(60)]
    assert (
        np.ptp(sent[25:30, 0]) < np.ptp(wave()[25:30, 0]) / 10
        and np.abs(sent[-1] - rows[-1]).max() < 0.3
    )


def test_the_set_point_waits_for_a_stalled_arm_and_may_retreat(step):
    stalled = named([0, 0, 50])
    with pytest.warns(UserWarning, match="pan.pos is .* from its set-point"):
        sent = [step(named([60, 0, 50]), stalled)["pan.pos"] for _ in range(30)]
    assert not step.report.ok and 0 < sent[-1] == sent[10] < 3 * np.degrees(ERROR)
    back = [step(named([0, 0, 0]), stalled) for _ in range(30)][-1]
    assert step.report.ok and abs(back["pan.pos"]) < 0.1 and back["gripper.pos"] < 10


def test_after_a_pause_it_starts_where_the_arm_is(step, monkeypatch):
    clock = types.SimpleNamespace(now=0.0, monotonic=lambda: clock.now)
    monkeypatch.setattr(actions, "time", clock)
    monkeypatch.setattr(step, "realtime", True)

    def after(seconds, action, seen):
        clock.now += seconds
        return list(step(named(action), named(seen)).values())

    after(0, [0, 0, 20], [0, 0, 20])
    # It has sagged, and its gripper holds something. Then it is carried elsewhere.
    np.testing.assert_allclose(after(2, [0, 0, 20], [0, -2, 40]), [0, 0, 20], atol=1e-6)
    assert 49 < after(2, [0, 0, 20], [50, 0, 20])[0] < 50 and step.report.ok
    with pytest.warns(UserWarning, match="more often than its fps"):
        for _ in range(31):
            after(1 / 60, [50, 0, 20], [50, 0, 20])


def test_holds_that_do_not_divide_a_tick_keep_time():
    pace, times = Pace.of(30, 0.01), []
    for tick in range(7):  # Under an acceleration of 2, q = t².
        states = [np.array([t * t, 2 * t]) for t in 0.01 * (pace.ends(tick)[-1] - np.r_[1, 0])]
        times.append(np.sqrt(pace.sent(tick, *states)[0]))
    np.testing.assert_allclose(times, np.arange(1, 8) / 30 - 0.01)
    assert [end for tick in range(3) for end in pace.ends(tick)] == list(range(1, 11))
    assert Pace.of(30, 0.0333).tick == 1 and not Pace.of(30, 1 / 120).lag
    with pytest.raises(ValueError, match=r"dt = 0\.0333333"):
        Pace.of(30, 0.05)


@pytest.mark.slow
def test_obstacles_are_sensed_in_each_tick_and_aged_within_it(monkeypatch):
    ball = {"centres": [[0.6, 0, 0.5]], "radii": 0.2, "speed": 0.03, "mask": True}
    guard = cj.SetpointFilter(designed(0.01, constraints=[cj.constraints.Avoid(cj.Body.ball(0.1))]))
    options = dict(fps=30, units="degrees", joints=NAMES, realtime=False)
    step = ActionGuard(guard, **options, sense=lambda seen: {"obstacles": ball})
    sent, reports = run(step, [[60, 0, 50]] * 45, start=[0, 0, 50])
    assert (
        0.25 < np.radians(sent[:, 0].max()) < 0.3
        and reports[-1].reasons["pan.pos"] == "Avoid: ball"
    )
    relay, radii = step.prepare({}), []

    def noting(*arguments, obstacles, inner=relay.step, **options):
        radii.append(float(obstacles.radii[0]) if isinstance(obstacles, cj.Obstacles) else 0.2)
        return inner(*arguments, obstacles=obstacles, **options)

    monkeypatch.setattr(relay, "step", noting)
    ball["mask"] = False
    assert run(step, [[60, 0, 50]] * 45, start=sent[-1])[0][-1, 0] == pytest.approx(60)
    np.testing.assert_allclose(radii[:3], 0.2 + 0.03 * np.array([0.01, 0.02, 0.03]))
    step.sense = lambda seen: None
    with pytest.raises(ValueError, match="sense must return"):
        run(step, sent)


def test_a_chunk_is_played_with_its_other_joints_in_step(chunks):
    rows, seen, sent = wave(), named(wave()[0]), []
    chunks.submit(named(rows.T) | {"head.pos": rows[:, 0]})
    for _ in range(70):
        sent.append(seen := chunks({"x.vel": 1.0}, seen))
        assert chunks.report.ok and not chunks.report.reasons
    assert max(abs(one["head.pos"] - one["pan.pos"]) for one in sent) < 2.5
    np.testing.assert_allclose([seen[key] for key in KEYS], rows[-1], atol=1e-6)
    assert seen["x.vel"] == 1 and chunks.report.remaining == 0


def test_a_chunk_in_the_action_stops_at_a_limit_on_its_own_path(chunks):
    line = np.linspace([60, 0, 50], [100, 40, 50], 40)
    sent, reports = run(chunks, [line.T, *[None] * 50], start=line[0])
    assert 84 < sent[-1, 0] < np.degrees(1.5) and reports[-1].reasons["lift.pos"] == "limit of pan"
    np.testing.assert_allclose(sent[:, 0] - 60, sent[:, 1], atol=1e-6)
    with pytest.warns(UserWarning, match="chunk has pan.pos.*units"):
        reports = run(chunks, [30 * line.T, None], start=sent[-1])[1]
    assert not reports[-1].ok and "units" in reports[-1].problem


def test_a_wrong_chunk_is_refused(chunks, step):
    column = np.zeros(5)
    for chunk, age, message in (
        (named([0, 0, 0]), 0, "use a SetpointFilter"),
        (named([column, column, column[1:]]), 0, "one length"),
        (named([np.zeros(65)] * 3), 0, "longest"),
        (np.zeros((5, 3)), 0, "dict with a column"),
        (named([column] * 3), -1, "age"),
    ):
        with pytest.raises(ValueError, match=message):
            chunks.submit(chunk, age)
    with pytest.raises(ValueError, match="Use a ChunkFilter"):
        step.submit(named([column] * 3))


def test_a_filter_that_takes_no_plain_positions_is_refused():
    options = dict(fps=30, units="degrees", joints=NAMES)
    with pytest.raises(ValueError, match="continuous=False"):
        ActionGuard(cj.SetpointFilter(designed(0.01), continuous=True), **options)
    with pytest.raises(ValueError, match="list their motors in order"):
        ActionGuard(designed(0.01), fps=30, units="degrees")


def test_without_lerobot_the_error_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "lerobot.processor", None)
    for name in "cbfjax.lerobot", "cbfjax._lerobot.step":
        monkeypatch.delitem(sys.modules, name, raising=False)
    with pytest.raises(ImportError, match=r"\.\[lerobot\]"):
        importlib.import_module("cbfjax.lerobot")
