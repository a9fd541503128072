"""A base's monitor, with a plant and lidars that share no code with it."""

import jax
import numpy as np
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

import cbfjax as cj
from benchmarks.hunt.node import search
from benchmarks.hunt.node.bases import DT, FOOTPRINT, Floor, guard_of, turn
from benchmarks.hunt.node.faults import FAULTS, Rig
from cbfjax._ros.base import BaseMonitor

ROOM, AHEAD = shapely.box(-2, -2, 2, 2).exterior, [1.0, 0.0, 0.0]
EAST = [[2, -2], [2, 2]]


def run(
    things=(ROOM,), command=AHEAD, faults=(), *, steps=90, base="drive", pose=(0, 0, 0), **options
):
    """`spoil` and `prepare(monitor)` may be among the options, and the rest are settings."""
    spoil, prepare = (options.pop(name, lambda *_: None) for name in ("spoil", "prepare"))
    rig, floor = Rig(faults, dark=EAST, spoil=spoil), Floor(things, pose, base)
    monitor = BaseMonitor(guard_of(base, "lag" in faults), **rig.settings | options)
    prepare(monitor)
    return rig.run(monitor, floor, command if callable(command) else lambda *_: command, steps)


def each_scan(change):
    def spoil(k, messages):
        messages["scan"] = [
            (t, change(r.copy(), a), a, *rest) for t, r, a, *rest in messages["scan"]
        ]

    return spoil


def stops_at_the_wall(log):
    return 0.03 < log.gaps.min() <= log.gaps[-1] < 0.16 and log.twists[:, 0].max() > 0.8


@pytest.mark.parametrize("fault", [None, *(f for f in FAULTS if f not in ("lag", "dark wall"))])
def test_a_base_drives_up_to_a_wall_and_says_why_it_stands(fault):
    log = run(faults=[fault] * bool(fault), steps=130)
    assert stops_at_the_wall(log)
    assert any("Holding" in one and "obstacle_error" in one for one in log.problems[-9:])
    assert fault or not any(log.problems[:20])


@pytest.mark.slow
@pytest.mark.parametrize("base", ["drive", "round"])
def test_a_base_that_lags_drives_up_to_a_wall(base):
    log = run(faults=["lag"], base=base, steps=130)
    assert 0.03 < log.gaps.min() < 0.2 and log.twists[:, 0].max() > 0.8


def test_a_crate_is_seen_in_a_scan_of_a_new_length_and_nothing_compiles(caplog):
    rig, floor = Rig(), Floor([shapely.box(-2, -2, 7, 2).exterior], base="round")
    monitor = BaseMonitor(guard_of("round"), **rig.settings)

    def pilot(pose, k):
        if k == 30:
            floor.add(shapely.box(pose[0] + 0.9, -1, pose[0] + 1.2, 1))
        angles = np.linspace(-np.pi, np.pi, 455 + (k >= 30) * k, endpoint=False)
        rig.lidars[0] = rig.lidars[0]._replace(angles=angles)
        return AHEAD

    with jax.log_compiles():
        log = rig.run(monitor, floor, pilot, 80)
    assert stops_at_the_wall(log) and "Compiling" not in caplog.text


def test_a_dark_wall_is_not_driven_at_until_it_is_taken_for_a_wall():
    default = run(faults=["dark wall"], inf_means="checked")
    assert not default.twists.any() and "inf_means" in default.problems[-1]
    assert stops_at_the_wall(run(faults=["dark wall"]))
    assert run(faults=["dark wall"], lidar="simulated", inf_means="free").gaps.min() == 0
    assert run(command=[-0.3, 0, 0], faults=["dark wall"], inf_means="checked").poses[-1, 0] < -1


def test_open_space_is_driven_into_by_default():
    for walls in [[[2, -30], [2, 30]]], [[[-30, side], [30, side]] for side in (-0.4, 0.6)]:
        assert run(list(map(shapely.LineString, walls))).poses[-1, 0] > 1.6


def test_a_scan_with_no_return_is_suspect():
    blank = each_scan(lambda ranges, angles: ranges + np.inf)
    for lidar in "default", "simulated":
        log = run(spoil=blank, lidar=lidar, steps=5)
        assert not log.twists.any() and "allow_empty_scans" in log.problems[-1]
    assert run(spoil=blank, allow_empty_scans=True, steps=20).twists[-1, 0] == pytest.approx(1)


@pytest.mark.parametrize(
    ("reading", "name", "lidar"),
    [(0, "zero", "turtlebot3"), (np.nan, "nan", "ldlidar"), (65.5, "beyond", "hokuyo")],
)
def test_what_a_driver_writes_for_open_space_is_a_setting(reading, name, lidar):
    spoil = each_scan(lambda ranges, angles: np.where(ranges == np.inf, reading, ranges))
    hall = [shapely.box(-2, -1, 40, 1).exterior]
    log = run(hall, spoil=spoil, steps=5)
    assert not log.twists.any() and f"{name}_means" in log.problems[-1]
    for setting in {f"{name}_means": "free"}, {"lidar": lidar}:
        assert run(hall, spoil=spoil, steps=20, **setting).twists[-1, 0] == pytest.approx(1)


def test_a_shadow_of_the_robot_is_not_taken_for_open_space():
    def mast(width):
        return each_scan(lambda ranges, angles: np.where(abs(angles) < width / 2, 0.1, ranges))

    assert 0.03 < run(spoil=mast(0.25)).gaps[-1] < 0.2
    wide = run(spoil=mast(1.0), steps=5)
    assert not wide.twists.any() and "blind" in wide.problems[-1]
    assert run(command=[-0.3, 0, 0], spoil=mast(1.0)).poses[-1, 0] < -1


def test_posts_that_a_driver_masks_are_bridged():
    masked = each_scan(lambda ranges, angles: np.where(ranges < 0.22, np.nan, ranges))
    assert "bridge" in run(faults=["posts"], spoil=masked, steps=5).problems[-1]
    assert run(faults=["posts"], spoil=masked, bridge=9).poses[-1, 0] > 1.5


def named_frames(k, messages):
    messages["odometry"] = [(*one, "base", "odom") for one in messages["odometry"]]


UNSET = dict(scan_frames=[], scan_poses=[], upside_down=[], spoil=named_frames)
TWO = ["two lidars", "half views", "upside down"]


def publish_tf(monitor, pitch=0.0):
    monitor.frames.add("base", "deck", [0, 0, 0.2], Rotation.from_euler("z", np.pi).as_quat())
    monitor.frames.add("/deck", "rear", [0.1, 0, 0], [1, 0, 0, 0])
    monitor.frames.add("base", "front", [0.04, 0, 0], Rotation.from_euler("y", pitch).as_quat())


@pytest.mark.parametrize("options", [{}, UNSET | dict(prepare=publish_tf)], ids=["stated", "tf"])
@pytest.mark.parametrize("side", [1, -1])
def test_two_lidars_on_one_topic_guard_both_ends(options, side):
    pole = shapely.Point(side * 1.2, 0.15).buffer(0.04)
    beside = shapely.Point(side * 0.7, -0.45).buffer(0.1)  # in the way, if it is mirrored wrongly
    log = run([ROOM, pole, beside], [side, 0, 0], TWO, keep_curvature=True, **options)
    assert 0.03 < log.gaps[-1] < 0.16 and abs(log.poses[-1, 0]) > 0.7


def test_a_lidar_that_cannot_be_placed_or_is_silent_stops_the_base():
    def rear_fails(k, messages):
        messages["scan"] = messages["scan"][: 1 + (k < 4)]

    for options, cause in [
        (UNSET | dict(scan_pose=[0.04, 0, 0]), "scan_poses"),
        (UNSET | dict(prepare=lambda monitor: publish_tf(monitor, 0.3)), "not level"),
        (dict(spoil=rear_fails), "'rear' is stale"),
    ]:
        log = run(faults=TWO, steps=30, **options)
        assert cause in log.problems[-1] and not log.twists[-1].any()
    assert "scan_pose." in run(steps=2, **UNSET).problems[-1]
    assert stops_at_the_wall(run(**UNSET, scan_pose=[0.04, 0, 0]))


@pytest.mark.parametrize("base", ["drive", "round"])
def test_a_front_lidar_does_not_reverse_unless_it_is_blind(base):
    options = dict(faults=["half views"], steps=5, base=base, pose=(0, 0, 2.5))
    log = run(command=[-0.3, 0, 0], **options)
    assert not log.twists.any() and "blind" in log.problems[-1]
    assert run(command=[-0.3, 0, 0], blind=True, **options).twists.any()
    assert run(**options).twists.any()


class Slow:
    """A monitor whose timer fires only every so many steps."""

    def __init__(self, monitor, period):
        self.monitor, self.period, self.count = monitor, period, -1

    def __getattr__(self, name):
        return getattr(self.monitor, name)

    def tick(self, now):
        self.count += 1
        return self.monitor.decision if self.count % self.period else self.monitor.tick(now)


@pytest.mark.parametrize(("period", "lateness"), [(2, 0.06), (4, 0.15), (4, 0.06)])
@pytest.mark.parametrize("start", [0.0, 0.04, 0.11])
def test_late_ticks_warn_and_brake_in_time(period, lateness, start):
    rig, floor = Rig(), Floor([shapely.box(-2, -2, 4, 2).exterior], (start, 0, 0))
    monitor = BaseMonitor(guard_of("drive"), max_lateness=lateness, **rig.settings)
    log = rig.run(Slow(monitor, period), floor, lambda *_: AHEAD, 200)
    assert all("max_lateness" in problem for problem in log.problems[period:])
    assert (
        stops_at_the_wall(log) if (period - 1) * DT <= lateness + 1e-9 else log.poses[-1, 0] < 0.2
    )


@given(st.lists(st.floats(0.03, 0.11), min_size=40, max_size=40), st.floats(0.01, 1))
def test_a_brake_at_any_ticks_stays_on_the_way_that_was_tested(holds, speed):
    monitor = BaseMonitor(guard_of("drive"))
    v, travel = np.array([speed, 0]), 0.0
    tested = monitor.drive.way(monitor.state, v).travel[0]
    for hold in holds:
        travel, v = travel + hold * v[0], monitor.drive.braked(v, hold)
    assert not v.any() and travel <= tested < speed**2 / 2.7 + 0.13 * speed


@pytest.mark.parametrize("jump", [[-3.3, 0, 0], [-0.15, 0, 0], [0, 0, 2.0]])
@pytest.mark.parametrize("base", ["drive", "round"])
def test_a_jump_of_the_odometry_brakes_until_the_next_scan(jump, base):
    def spoil(k, messages):
        messages["scan"] = messages["scan"] if k % 8 == 0 else []
        if k > 32:
            ((now, pose, twist),) = messages["odometry"]
            messages["odometry"] = [(now, np.append(turn(jump[2]) @ pose[:2], 0) + jump, twist)]

    log = run(spoil=spoil, base=base)
    assert stops_at_the_wall(log) and np.abs(log.poses[:40, 1]).max() < 0.01
    assert all("max_jump" in one for one in log.problems[33:40]) and "jump" not in log.problems[40]
    assert np.all(np.diff(log.twists[32:40, 0]) < 0)


@pytest.mark.parametrize("base", ["drive", "round"])
def test_outside_its_region_a_base_stands_and_may_be_driven_back(base):
    room = [shapely.box(147, -2, 153, 2).exterior]
    for command in [0, 0, 0], AHEAD:
        log = run(room, command, base=base, pose=(150, 0, 0), steps=9)
        assert not log.twists.any() and "region" in log.problems[-1]
    back = run(room, [-0.3, 0, 0], base=base, pose=(150, 0, 0), steps=120)
    assert back.twists[20] == pytest.approx([-0.3, 0, 0]) and "region" in back.problems[20]


def test_the_edge_of_the_region_holds_a_base_and_is_named():
    log = run([shapely.box(95, -2, 105, 2).exterior], pose=(98.5, 0, 0))
    assert 99.95 < log.poses[:, 0].max() < 100 and "region" in log.problems[-1]


@pytest.mark.parametrize(("off", "turns"), [(0.26, False), (0.5, True)])
def test_a_spin_beside_a_pole_is_never_turned_into_travel(off, turns):
    log = run([ROOM, shapely.Point(0, off + 0.03).buffer(0.03)], [0, 0, 1], ["noise"])
    assert not log.poses[:, :2].any() and log.gaps.min() > 0.03
    assert (log.poses[-1, 2] > 4) == turns and bool(log.problems[-1]) != turns


@pytest.mark.parametrize("base", ["drive", "round"])
def test_a_base_slides_along_a_wall_unless_it_keeps_its_curvature(base):
    hall, options = [shapely.box(-2, -2, 6, 0.7).exterior], dict(base=base, pose=(0, 0, 0.3))
    slid = run(hall, faults=["noise"], **options)
    assert slid.poses[-1, 0] > 3.5 and slid.gaps.min() > 0.03
    kept = run(hall, [0.6, 0, 0.12 * (base == "drive")], ["noise"], keep_curvature=True, **options)
    assert kept.twists[:, 2] == pytest.approx(0.2 * kept.twists[:, 0] * (base == "drive"))
    assert np.abs(kept.twists[:, 1]).max() < 1e-9 and 0.03 < kept.gaps[-1] < 0.1


@pytest.mark.parametrize(
    ("lower", "upper", "command", "faults"),
    [
        (-0.3, 0.3, [0.5, 0, 0], ["noise"]),
        (-0.25, 3, [0.5, 0, 0], ["noise"]),
        (-0.22, 3, [0.5, 0, 0], []),
        (-0.22, 3, [0.4, 0, 0.1], []),
    ],
)
def test_a_base_keeps_its_speed_in_a_tight_place(lower, upper, command, faults):
    log = run([shapely.box(-2, lower, 6, upper).exterior], command, faults)
    assert log.twists[10:, 0].mean() > 0.8 * command[0] and log.gaps.min() > 0.03


def test_a_base_backs_away_from_within_its_margin_and_comes_no_nearer():
    near = [shapely.box(-2, -2, 0.28, 2).exterior]
    assert run(near, [-0.3, 0, 0], steps=40).poses[-1, 0] < -0.5
    assert not any(run(near, command, steps=9).twists.any() for command in (AHEAD, [0, 0, 1]))


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
def test_a_base_with_a_notch_and_no_reverse_takes_a_pole():
    fork = [*FOOTPRINT, [0.25, -0.1], [0.08, -0.1], [0.08, 0.1], [0.25, 0.1]]
    filt = cj.design(
        cj.systems.DifferentialDrive(),
        cj.Region.box([-5, -5], [5, 5]),
        inputs=cj.Box(-1.5, 1.5),
        velocity=cj.Box([0, -1], [1, 1]),
        dt=DT,
        constraints=[cj.constraints.Avoid(cj.Body.footprint(fork, 0.05))],
    )
    rig, floor = Rig(), Floor([ROOM, shapely.Point(1.03, 0).buffer(0.03)])
    monitor = BaseMonitor(cj.SetpointFilter(filt, slide=False), **rig.settings)
    commands = [[0, 0, 1], [0, 0, -1], [-1, 0, 0]]
    log = rig.run(monitor, floor, lambda pose, k: AHEAD if k < 90 else commands[k % 3], 99)
    assert 0.85 < log.poses[89, 0] == log.poses[-1, 0] < 0.92 and log.twists[:, 0].min() == 0


def test_a_noisy_curved_wall_is_followed_smoothly():
    def outward(pose, k):
        return [*turn(np.arctan2(pose[1], pose[0])) @ [0.5, 0.5], 0]

    ring = [shapely.Point(0, 0).buffer(2, quad_segs=64).exterior]
    twists = run(ring, outward, ["noise"], base="round", pose=(1.6, 0, 0)).twists[30:]
    changes = np.linalg.norm(np.diff(twists, 2, axis=0), axis=1) / DT
    assert np.sqrt(np.mean(changes**2)) < 0.1 * 2.0 and np.hypot(*twists.T[:2]).min() > 0.4


@pytest.mark.parametrize(("cell", "percent"), [(30, True), (-1, True), (30, False)])
def test_a_speed_mask_is_kept_from_the_first_cell_of_its_zone(cell, percent):
    def prepare(monitor):
        # The map's y is the odometry's x, and the grid is turned back from that.
        monitor.frames.add("map", "odom", [5, 5, 0], Rotation.from_euler("z", np.pi / 2).as_quat())
        cells = np.zeros((20, 60), np.int8)
        cells[:, 30:40], cells[0, 0] = cell, 30
        monitor.speed_mask(cells, 0.05, [5.5, 5, np.pi / 2], "map")

    mask = dict(speed_mask_topic="mask", speed_mask_in_percent=percent, spoil=named_frames)
    mask |= dict(speed_mask_multiplier=1 if percent else 0.01)
    hall = [shapely.box(-2, -2, 7, 2).exterior]
    log = run(hall, steps=110, prepare=prepare, **mask)
    x, speeds = log.poses[:, 0], log.twists[:, 0]
    inside = (x > 1.5) & (x < 2)
    assert 0.25 < speeds[inside].mean() <= speeds[inside].max() <= 0.3 + 1e-9
    assert speeds[x < 1.5].max() == pytest.approx(1) == speeds[-1]
    assert "speed_mask_topic" in log.problems[inside][3]
    assert "speed mask has not been heard" in run(hall, steps=2, **mask).problems[-1]


NOT_FINITE = {
    "command": ([np.nan, 0, 0],),
    "odometry": ([0, 0, np.inf], [0, 0, 0]),
    "scan": (np.full(360, np.nan), np.linspace(-3, 3, 360), (0.1, 8.0), "front"),
}


@pytest.mark.parametrize("topic", NOT_FINITE)
@pytest.mark.parametrize("fault", ["stale", "finite", "heard"])
@pytest.mark.parametrize("base", ["drive", "round"])
def test_a_bad_input_brakes_within_the_limits_and_says_why(topic, fault, base):
    def spoil(k, messages):
        if fault == "heard" or (fault == "stale" and k >= 16):
            del messages[topic]
        elif k >= 16:
            messages[topic] = [(1 + k * DT, *NOT_FINITE[topic])]

    log = run(spoil=spoil, base=base, source_timeout=0.12, steps=36)
    assert topic in log.problems[-1] and fault in log.problems[-1] and not log.twists[-1].any()
    assert np.abs(np.diff(log.twists, axis=0)).max() <= 2.0 * DT + 1e-9
    assert log.twists[:, 0].max() == pytest.approx(0 if fault == "heard" else 1, abs=0.01)


def test_a_stuck_base_is_stopped():
    def stuck(k, messages):
        messages["odometry"] = [(1 + k * DT, np.zeros(3), np.zeros(3))]

    log = run(spoil=stuck, max_lag=0.1, steps=20)
    assert log.twists.max() < 0.31 and any("max_lag" in problem for problem in log.problems)


def test_zeros_stop_once_the_base_is_left_alone_and_not_while_it_is_held():
    def sent_last(command, **settings):
        kept = []
        run(command=command, prepare=kept.append, steps=150, **settings)
        return kept[0].decision.send

    def pause(pose, k):
        return [0.2 * (k < 30), 0, 0]

    assert sent_last(pause) is None
    assert not sent_last(pause, stop_pub_timeout=9).any() and not sent_last(AHEAD).any()
    assert sent_last(lambda pose, k: [0.2 * (k > 140), 0, 0])[0] == pytest.approx(0.2)


def test_the_markers_are_the_way_to_a_stop_and_the_nearest_point():
    kept = []
    log = run([ROOM, shapely.box(0.6, 0.6, 0.9, 0.9)], prepare=kept.append, steps=15)
    (outline, nearest), x = kept[0].markers(), log.poses[-2, 0]
    assert shapely.Polygon(outline).bounds == pytest.approx(
        [x - 0.25, -0.17, x + 0.65, 0.17], abs=0.03
    )
    assert 0.58 < nearest[0] < x + 0.26 and nearest[1] == pytest.approx(0.6, abs=0.02)


@pytest.mark.parametrize(
    ("settings", "advice"),
    [
        (dict(max_lagg=1), "max_lag'"),
        (dict(lidar="rplidr"), "rplidar"),
        (dict(inf_means="open"), "inf_means must be one of"),
        (dict(max_jump=-1), "at least 0"),
        (dict(source_timeout=np.nan), "finite"),
        (dict(bridge=1.5), "whole number"),
        (dict(blind=1), "true or false"),
        (dict(scan_topics="scan"), "a list"),
        (dict(scan_pose=[0, 0]), "x, y, yaw"),
        (dict(scan_frames=["a", "b"], scan_poses=[0, 0, 0]), "each of scan_frames"),
    ],
)
def test_a_wrong_parameter_is_named(settings, advice):
    with pytest.raises(ValueError, match=advice):
        BaseMonitor(guard_of("drive"), **settings)


WITHOUT_LAG = tuple(fault for fault in FAULTS if fault not in ("lag", "dark wall"))
SLICE = [
    search.Case(1, "drive", WITHOUT_LAG),
    search.Case(2, "drive", ("dark wall", "noise", "late ticks"), keep_curvature=True),
    search.Case(3, "round", WITHOUT_LAG),
    pytest.param(search.Case(4, "drive", ("lag", *WITHOUT_LAG)), marks=pytest.mark.slow),
    pytest.param(search.Case(5, "omni", WITHOUT_LAG), marks=pytest.mark.slow),
]


@pytest.mark.parametrize("case", SLICE, ids=lambda case: f"{case.seed}-{case.base}")
def test_the_hunt_finds_nothing_and_the_base_moves(case):
    log = search.driven(case)
    assert not search.failures(log) and log.twists.any(axis=1).mean() > 0.3


@pytest.mark.parametrize(
    ("method", "kind"), [("objection", "contact"), ("_unseen", "contact"), ("_said", "silent")]
)
def test_the_hunt_notices_a_monitor_that_lacks_a_part(monkeypatch, method, kind):
    where = "base" if method == "_said" else "lidars.Lidars"
    monkeypatch.setattr(f"cbfjax._ros.{where}.{method}", lambda *_: "")
    cases = (search.Case(seed, "drive", ("half views",), True) for seed in range(12))
    assert any(kind in search.failures(search.driven(case)) for case in cases)
