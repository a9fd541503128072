"""An arm's monitor, with a controller that takes trajectories as ros2_control's does."""

import functools

import numpy as np
import pytest
from scipy.interpolate import CubicHermiteSpline

import cbfjax as cj
from cbfjax._ros.arm import ArmMonitor

DT, NAMES = 0.05, ["shoulder", "finger"]


@functools.cache
def design(rule="bounded"):
    limits = dict(inputs=cj.Box(-4, 4), velocity=cj.Box(-1.6, 1.6), dt=DT, rule=rule)
    return cj.design(cj.systems.DoubleIntegrator(2), cj.Region.box([-1, -1], [3.2, 1]), **limits)


class Controller:
    def __init__(self):
        self.path, self.end = lambda time, order=0: np.zeros(2), np.inf

    def at(self, time, order=0):
        return self.path(min(time, self.end), order)

    def take(self, now, rows):
        assert not rows[-1, 3:].any() and np.all(np.diff(rows[:, 0], prepend=0) > 0)
        rows = np.vstack([np.r_[0, self.at(now), self.at(now, 1)], rows])
        self.path = CubicHermiteSpline(now + rows[:, 0], rows[:, 1:3], rows[:, 3:])
        self.end = now + rows[-1, 0]


def run(guard, target, steps, measured=lambda q, k: q, ticks=lambda k: True, names=NAMES, **own):
    """The arm's positions and accelerations, ten to a hold, and what was said at each tick."""
    arm, controller, motion, said = ArmMonitor(guard, joints=names, **own), Controller(), [], []
    for k in range(steps):
        now = k * DT
        arm.hear("joint_states", now, names[::-1], measured(controller.at(now), k)[::-1])
        arm.hear("joint_states", now, ["wheel"], [0.0])
        arm.hear("joint_targets", now, names, target)
        if ticks(k):
            rows, problem = arm.tick(now)
            said.append(problem)
            if rows is not None:
                controller.take(now, rows)
        times = now + DT * (np.arange(10) + 0.5) / 10
        motion += [(controller.at(t), controller.at(t, 2) * (t < controller.end)) for t in times]
    return *np.swapaxes(motion, 0, 1), said


def test_an_arm_goes_to_its_limit_and_says_that_it_is_held():
    q, accelerations, said = run(cj.SetpointFilter(design(), 0.06), [5.0, 0.5], 90)
    assert 3.1 < q[-1, 0] <= q[:, 0].max() < 3.14 and q[-1, 1] == pytest.approx(0.5)
    assert not any(said[:45]) and "Holding" in said[-1] and np.abs(accelerations).max() < 4.001
    assert not any(run(cj.SetpointFilter(design(), 0.06), [1.0, 0.5], 60)[2])


@pytest.mark.parametrize(
    "guard",
    [
        lambda: cj.SetpointFilter(design()),
        lambda: cj.SetpointFilter(design(), jerk=30.0),
        lambda: cj.SetpointFilter(design("paper")),
    ],
    ids=["bounded", "jerk", "paper"],
)
@pytest.mark.parametrize("last", [9, 38, 43])
def test_the_tail_stops_the_arm_within_its_limits_if_the_node_dies(guard, last):
    q, accelerations, _ = run(guard(), [9.0, 0.5], 110, ticks=lambda k: k <= last)
    assert 0.05 < q[10 * last + 9, 0] <= q[-1, 0] == q[-20, 0] < 3.2
    assert np.abs(accelerations).max() < 4.001


@pytest.mark.parametrize("period", [2, 5])
def test_after_a_late_tick_the_set_point_goes_on_from_the_tail(period):
    guard = cj.SetpointFilter(design(), 0.01)
    q, accelerations, said = run(
        guard, [3.0, 0], 110, ticks=lambda k: k % 20 not in range(1, period)
    )
    assert q[-1, 0] == pytest.approx(3) and np.abs(accelerations).max() < 4.001
    assert any("max_lateness" in one for one in said) and not any("tracking" in one for one in said)


@pytest.mark.parametrize(("error", "name"), [(0.06, "filter.tracking_"), (0, "max_tracking_error")])
def test_an_arm_that_does_not_follow_is_not_left_behind(error, name):
    q, _, said = run(cj.SetpointFilter(design(), error), [3.0, 0], 14, lambda q, k: 0 * q)
    assert q[:, 0].max() < 0.4 and any("shoulder" in one and name in one for one in said)


def test_a_gripper_that_holds_something_is_no_fault():
    def gripping(q, k):
        return np.minimum(q, [np.inf, 0.2])

    guard = cj.SetpointFilter(design(), 0.06)
    for own in {}, dict(names=["a", "b"], grippers=["b"]):
        q, _, said = run(guard, [3.0, 0.8], 48, gripping, **own)
        assert q[-1, 0] == pytest.approx(3, abs=0.01) and not any(said)
    assert any("finger" in one for one in run(guard, [3.0, 0.8], 48, gripping, grippers=[""])[2])
    with pytest.raises(ValueError, match="'thumb'"):
        ArmMonitor(guard, joints=NAMES, grippers=["thumb"])


def test_joint_states_are_judged_by_the_set_point_of_their_own_time():
    arm, controller = ArmMonitor(cj.SetpointFilter(design(), 0.01), joints=NAMES), Controller()
    past = [np.zeros(2)] * 3
    for k in range(40):
        past.append(controller.at(k * DT))
        arm.hear("joint_states", (k - 3) * DT, NAMES, past[-4])
        arm.hear("joint_targets", k * DT, NAMES, [3.0, 0])
        rows, problem = arm.tick(k * DT)
        controller.take(k * DT, rows)
        assert not problem
    arm.hear("joint_targets", 2.0, NAMES[:1], [0.0])
    assert past[-1][0] > 2 and "no position for finger" in arm.tick(2.0).problem
