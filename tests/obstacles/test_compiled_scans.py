"""A step that was compiled with a scan as its example."""

import numpy as np
import pytest

import cbfjax as cj
from cbfjax._compile.sightings import Sightings


@pytest.mark.slow
def test_a_padded_scan_has_room_for_a_box_and_a_bare_one_has_not():
    avoid = cj.constraints.Avoid(cj.Body.ball(0.1))
    safe_set = cj.SafeSet(cj.Region.box([-3, -3], [3, 3]), 2.0, 0.05, constraints=[avoid])
    filt = cj.SafetyFilter(cj.systems.DoubleIntegrator(2), safe_set, cj.Box(-9, 9), dt=0.05)
    scan = cj.Obstacles.scan(np.full(8, 2.8), np.arange(8) * np.pi / 4, 5.0)
    crate = cj.Obstacles.boxes([[1.0, 0.3]], [0.2, 0.7], [0.4])
    step, rng = cj.compile(filt, obstacles=scan.padded(len(scan) + 1)), np.random.default_rng(5)
    changed = 0
    for x in rng.uniform([0, -0.4, 0, -1], [0.4, 1, 1, 1], (30, 4)):
        out = step(x, [2.0, 0], obstacles=scan | crate)
        for ours, theirs in zip(out, filt(x, [2.0, 0], scan | crate), strict=True):
            np.testing.assert_allclose(ours, theirs, atol=1e-9)
        changed += not np.allclose(out.u, step(x, [2.0, 0], obstacles=scan).u)
    assert changed > 4

    bare = Sightings(filt, scan, np.dtype(float))
    with pytest.raises(ValueError, match="for a scan alone"):
        bare.arrays(crate)
    # What exported C makes of a box: the capsule around it.
    taken = bare.rebuilt(Sightings(filt, scan.padded(len(scan) + 1), bare.dtype).arrays(crate))
    assert [taken.radii[0], *taken.half_sizes[0]] == [0.7, 0.2, 0]


def test_a_step_reads_ranges_as_the_scan_does():
    avoid = cj.constraints.Avoid(cj.Body.ball(0.1))
    safe_set = cj.SafeSet(cj.Region.box([-3, -3], [3, 3]), 2.0, 0.05, constraints=[avoid])
    filt = cj.SafetyFilter(cj.systems.DoubleIntegrator(2), safe_set, cj.Box(-9, 9), dt=0.05)
    rng, angles = np.random.default_rng(0), np.linspace(-np.pi, np.pi, 400, endpoint=False)
    lidar = dict(angles=angles, max_range=4.0, min_range=0.05, nan="checked", bridge=1)
    step = cj.compile(filt, obstacles=lidar | dict(ranges=np.ones(400), pose=(0, 0, 0)))
    statuses, changed = set(), 0
    for x in rng.uniform(-0.4, 0.4, (40, 4)):
        ranges, pose = rng.uniform(0.4, 0.5, 400).astype("f4"), (*x[:2], rng.normal())
        ranges[rng.integers(400) :][: rng.integers(8)] = rng.choice([np.nan, 0, np.inf, -np.inf])
        out = step(x, 9 * x[2:], dict(ranges=ranges, pose=pose))
        expected = filt(x, 9 * x[2:], cj.Obstacles.scan(ranges, pose=pose, **lidar))
        for ours, theirs in zip(out, expected, strict=True):
            np.testing.assert_allclose(ours, theirs, atol=1e-7)
        statuses.add(out.status)
        changed += not np.allclose(out.u, 9 * x[2:])
    assert statuses == {cj.Status.SOLVED, cj.Status.OBSTRUCTED} and changed > 10

    seen = dict(ranges=ranges, pose=pose)
    assert step(x, x[2:], seen | lidar).status == step(x, x[2:], seen).status
    assert step(x, x[2:], seen | dict(pose=(np.nan, 0, 0))).status == cj.Status.NOT_FINITE
    for wrong, words in [
        (None, "reads a scan"),
        (dict(ranges=ranges), "needs its own"),
        (seen | dict(ranges=ranges[1:]), "any_length"),
        (seen | dict(angles=-angles), "angles is not the example's"),
    ]:
        with pytest.raises(ValueError, match=words):
            step(x, x[2:], wrong)
    with pytest.raises(ValueError, match="angles"):
        cj.compile(filt, obstacles=seen)
    with pytest.raises(ValueError, match="a scan's edges"):
        cj.export_c(filt, "unused", obstacles=seen | lidar)
