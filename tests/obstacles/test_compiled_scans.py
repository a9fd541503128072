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
