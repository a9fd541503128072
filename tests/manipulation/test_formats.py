"""A saved filter of version 4, with all that manipulation added to the format."""

import json
from pathlib import Path

import numpy as np
import pytest

import cbfjax as cj

SAVED = Path(__file__).parents[1] / "formats/version_4/two_arms.json"


def test_it_opens_whole_and_is_saved_the_same(tmp_path):
    follower = cj.load_filter(SAVED)
    robot, safe_set = follower.filter.system, follower.filter.safe_set
    assert (follower.rate, follower.longest, follower.clip) == (15, 32, (False, True) * 2)
    assert follower.tracking_error == pytest.approx([0.002] * 4)
    assert robot.joint_names == ("left/swing", "left/finger", "right/swing", "right/finger")
    assert robot.pose(np.zeros(4), "right/tip")[:3, 3] == pytest.approx([0.7, 0, 0.1])
    contact, apart, tilt, speed = safe_set.constraints
    assert contact.things.pose("cube", np.zeros(4))[:3, 3] == pytest.approx([0.5, 0.3, 0.02])
    assert len(apart.body.pairs) and safe_set.stand_offs["Contact: left/tip and table"] == 0.004
    assert (tilt.most, speed.speed, speed.within) == (0.5, 0.25, 0.4)
    cj.save_filter(follower, tmp_path / "again.json")
    again, first = (json.loads(path.read_text()) for path in (tmp_path / "again.json", SAVED))
    assert again.keys() == first.keys() and again["version"] == 4
    assert again["wrapper"] == first["wrapper"] and again["constraints"] == first["constraints"]
