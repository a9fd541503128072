"""A continuous joint and a payload, in a whole filter."""

import jax
import numpy as np
import pytest
from robot_files import ARM, written

import cbfjax as cj


def full_effort(_t, x):
    return np.array([40, 20], x.dtype)


def test_a_continuous_joint_spins_on_at_its_speed_limit_in_float32(tmp_path):
    with jax.enable_x64(False):
        robot = cj.systems.from_urdf(written(tmp_path, ARM))
        safe_set = cj.SafeSet(robot.region, 10.0, 0.3, robot.velocity)
        filt = cj.SafetyFilter(robot, safe_set, robot.inputs, 0.005, speed_reserve=0.9)
        xs = np.asarray(cj.simulate(filt, full_effort, [5000.0, 0, 0, 0], 10.0).xs)
    assert xs.dtype == np.float32 and xs[-1, 0] > 5015 and xs[:, 2].max() <= 2
    assert np.abs(xs[:, 1]).max() <= 2


@pytest.mark.slow
def test_a_continuous_joint_is_designed_certified_and_evaluated(tmp_path):
    robot = cj.systems.from_urdf(written(tmp_path, ARM), payload=0.2)
    filt = cj.design(robot, robot.region, inputs=robot.inputs, velocity=robot.velocity, dt=0.005)
    assert filt.safe_set.gamma > 5 and cj.certify(filt).verdict != "refuted"
    worlds = [cj.Uncertainty(spread={"masses": s, "payload": s}) for s in (1e-4, 0.9)]
    near, far = (cj.evaluate(filt, full_effort, runs=16, t1=2.0, uncertainty=w) for w in worlds)
    assert near.unsafe == 0 < far.unsafe
