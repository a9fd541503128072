"""An SO-101 in MuJoCo, with real contacts and servos. The study has many more episodes."""

import pytest

pytest.importorskip("mujoco")

from benchmarks.manipulation import episodes, guards
from benchmarks.manipulation.worlds import SO101, world

pytestmark = pytest.mark.slow


def both(seed, **options):
    drivers = episodes.Unfiltered, guards.AlongThePath
    return [episodes.run(driver(world(SO101)), seed, **options) for driver in drivers]


def test_the_filter_spoils_nothing():
    free, guarded = both(0)
    assert free.success and guarded.success and not guarded.forbidden and not guarded.not_ok
    assert guarded.seconds < 1.1 * free.seconds
    assert episodes.off_chunks(world(SO101), guarded, guarded.sent) < 0.002


def test_it_waits_for_a_person_whom_the_bare_arm_hits():
    free, guarded = both(1, person=True)
    assert any("person" in kind for kind in free.forbidden)
    assert guarded.success and not guarded.forbidden and not guarded.not_ok
