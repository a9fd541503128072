"""A set-point filter for a footprint on wheels, given noisy scans with no ROS node between."""

import jax
import numpy as np
import pytest
import shapely

import cbfjax as cj
from benchmarks.hunt.node.bases import Floor, guard_of, turn
from benchmarks.hunt.node.faults import Rig

pytestmark = pytest.mark.slow


@jax.jit
def call(guard, x, wanted, scan):
    return guard(x, velocity=wanted, obstacles=scan)


def drive(things, wanted, faults, steps=80):
    """Rows of (x, y, θ, v, ω, gap). Every call is ok."""
    floor, rig, v, log = Floor(things), Rig(faults), np.zeros(2), []
    for _ in range(steps):
        ranges, angles, limits, _ = rig.scan(lidar := rig.lidars[0], floor)
        sensor = floor.pose + np.append(turn(floor.pose[2]) @ lidar.pose[:2], 0)
        scan = cj.Obstacles.scan(ranges, angles, limits[1], sensor)
        out = call(guard_of("drive"), np.r_[floor.pose, v], np.array(wanted, float), scan)
        assert out.ok
        v = np.array(out.x[3:])
        log.append([*floor.pose, *v, floor.step(np.insert(v, 1, 0))])
    return np.array(log)


@pytest.mark.parametrize(("faults", "share"), [([], 0.9), (["noise"], 0.7)])
def test_it_does_not_crawl_in_a_corridor_and_still_stops_at_its_end(faults, share):
    log = drive([shapely.box(-2, -0.3, 2.4, 0.3).exterior], [0.5, 0], faults, 160)
    assert log[25:65, 3].mean() > share * 0.5 and log[:, 5].min() > 0.08 and log[-1, 0] > 2


@pytest.mark.parametrize("wanted", [[0, 1], [0, 0]])
@pytest.mark.parametrize(("off", "is_clear"), [(0.26, False), (0.5, True)])
def test_a_spin_or_a_stop_is_not_turned_into_travel(wanted, off, is_clear):
    things = [shapely.box(-2, -2, 2, 2).exterior, shapely.Point(0, off + 0.03).buffer(0.03)]
    log = drive(things, wanted, ["noise"])
    assert np.abs(log[:, :2]).max() < 1e-6 and log[:, 5].min() > 0.05
    assert (log[-1, 2] > 3.5) == (is_clear and wanted[1] > 0)
