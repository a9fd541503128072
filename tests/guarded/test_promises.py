"""Whatever is called "proved" holds in the worst worlds, for a judge that shares no code."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.studies.promises import PAIRS, trial
from benchmarks.worlds import drawn, filter_for, hostile, margins


def check(features, seed):
    verdict, found, not_ok = trial(features, seed, runs=16, holds=200)
    assert verdict != "refuted" and not not_ok and all(one >= 0 for one in found.values()), found
    return verdict


def test_a_pair_that_is_proved():
    assert check(("function", "boxes"), 0) == "proved"


@pytest.mark.slow
def test_a_blend_holds_against_a_disturbance():
    features = "blend", "disturbance"
    verdict, found, not_ok = trial(features, PAIRS.index(features))
    assert verdict == "proved" and not not_ok and min(found.values()) >= 0


@pytest.mark.slow
def test_a_users_constraint_holds_against_a_disturbance():
    world = drawn(["own", "disturbance"], 0)
    record = hostile(world, filter_for(world), 0, 16, 300)
    assert record.ok.all() and min(margins(world, record).values()) >= 0


@pytest.mark.slow
@settings(max_examples=4)
@given(features=st.sampled_from(PAIRS), seed=st.integers(0, 10**6))
def test_drawn_pairs(features, seed):
    check(features, seed)
